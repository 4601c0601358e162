"""The network as the estimator sees it: AC solutions, and sensitivities about a usual operating point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.batch.tiles import tiled
from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.methods.refined.state import SOURCE, StateLayout

# A dense product does about this many multiplications in the time that the parts do one.
_DENSE_ADVANTAGE = 6
# Up to this many nodes x state, SciPy takes longer to set up the sparse factors than they save.
_SMALL_VALUES = 100_000
# So that the tiles' copies of their columns stay in the cache.
_CHUNK_SAMPLES = 192


def times(values: Any, matrix: Any) -> Any:
    """The product over the last axis, for a sparse matrix too."""
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], matrix.shape[1])


class Sensitivities:
    def __init__(self, batch: BatchBackend, layout: StateLayout, usual: Floats) -> None:
        """`usual` is the state to linearise about."""
        self.layout, self._batch = layout, batch
        self.linear = linear = batch.linear
        self.readout = readout = linear.model.readout
        self.has_negative_sequence, self.switching = batch.has_negative_sequence, batch.switching
        self._to_kva = readout.phases / 1e3
        self.is_small = layout.size * linear.to_nodes.shape[0] <= _SMALL_VALUES

        drives = self._settle(usual[None])
        self.settles = bool(np.isfinite(drives).all())
        if not self.settles:
            usual = np.append(np.zeros(len(usual) - 1), usual[-1])
            drives[:-2], drives[-2], drives[-1] = 0, usual[-1], 1
        self.usual = usual
        self.node_volt: Complexes = linear.to_nodes @ linear.state(drives)[:, 0]

        # Drives x state. A port's current changes with the conjugate of its power.
        amp_per_kva = 1 / (self._to_kva * (readout.ports.volt @ self.node_volt).conj())
        per_kw = sparse.diags_array(amp_per_kva) @ layout.to_ports.T
        self.drives = sparse.hstack([per_kw, -1j * per_kw], format="csr")
        self.drives.resize(linear.drive_count, layout.size)
        if self.switching:
            self.drives += self._per_step(drives)
        of_source = np.zeros((linear.drive_count, 3), complex)
        of_source[-3, :2], of_source[-2, 2] = (1, 1j), 1
        self.per_source: Complexes = linear.to_nodes @ linear.state(of_source)

        # The small network between the parts, in real numbers: `cut_y` times its voltages is `into_cuts` times x.
        y, into = linear.cut_y, linear.into_cuts @ self.drives
        self.cut_y = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]], format="csc")
        self.into_cuts = sparse.vstack([into.real, into.imag], format="csr")
        self.cut_factors = splu(self.cut_y)

    def _settle(self, states: Floats) -> Complexes:
        return self._batch.settle(*self.layout.drives(states), self.layout.steps_of(states) if self.switching else None)

    def _per_step(self, drives: Complexes) -> Matrix:
        """Drives x state: the change in the AC solution for each control's next step."""
        assert self.switching
        unit = np.eye(len(self.switching.controls), self.layout.size, self.layout.steps.start)
        steps = zip(self.switching.controls, self.layout.steps_of(self.usual[None])[0], strict=True)
        unit *= np.array([1 if one.position(own) < one.positions[-1] else -1 for one, own in steps])[:, None]
        return sparse.csr_array(np.nan_to_num(self._settle(self.usual + unit) - drives)) @ sparse.csr_array(unit)

    def solved(self, states: Floats) -> Complexes:
        """The linear network's state x snapshots, in the AC solution. NaN where there is none."""
        return np.asarray(self.linear.state(self._settle(states)))

    def magnitudes(self, rows: Matrix) -> Matrix:
        """For phasors that `rows` take from the node voltages, the rows whose real part is the change in their size."""
        return sparse.diags_array(np.exp(-1j * np.angle(rows @ self.node_volt))) @ rows

    @cached_property
    def per_state(self) -> Complexes:
        """Nodes x state, but for the source. Only for a network that `is_small`."""
        return np.asarray(self.linear.to_nodes @ self.linear.state(self.drives.toarray()))

    @cached_property
    def _to_cuts(self) -> dict[Any, Any]:
        to_cuts = np.ascontiguousarray(self.cut_factors.solve(self.into_cuts.toarray()))
        return {np.float64: to_cuts, np.float32: to_cuts.astype(np.float32)}

    def at_cuts(self, changes: Any) -> Any:
        """The change in the cuts' voltages, as cuts x all the leading axes."""
        changes = changes.reshape(-1, changes.shape[-1]).T
        if self.linear.is_dense:
            return self._to_cuts[changes.dtype.type] @ changes
        return self.cut_factors.solve(self.into_cuts @ changes)

    def head_powers(self, parts: Complexes) -> Matrix:
        """The rows whose real part is the change in Re(`parts` @ the head's complex power by phase), in kVA."""
        head = self.readout.head
        volt, amp = ((rows @ self.node_volt).conj() * self._to_kva for rows in (head.volt, head.amp))
        return sparse.csr_array(parts * amp) @ head.volt + sparse.csr_array(parts.conj() * volt) @ head.amp

    def solver(self, across: Matrix) -> Callable[[Floats], tuple[Complexes, Floats]]:
        """From states to the head's complex power, and the volts `across` the points; NaN where none solves."""
        reader = self.linear.reader(across @ self.readout.points)

        def solve(states: Floats) -> tuple[Complexes, Floats]:
            solved = self.solved(states)
            head_kva = self._batch.head_kva(solved).T
            vm_volt = np.abs(reader @ solved).T
            hard = np.isnan(head_kva[:, 0])
            # Only loads outside the zone can have laws that the native engine knows better.
            if self.linear.model.outside and hard.any():
                steps = self.layout.steps_of(states[hard]) if self.switching else None
                solution = self._batch.solve(*self.layout.drives(states[hard]), steps)
                head_kva[hard], vm_volt[hard] = solution.head_kva, np.abs(solution.v_volt @ across.T)
            return head_kva, vm_volt

        return solve


class Jacobian:
    """H, from changes in the state to the real part of `rows` times the node voltages, plus `direct` times the state.

    Each output depends on the customers in its own part of the network, and on the rest only through the voltages
    at the cuts. So H = local + of_cuts cut_y^-1 into_cuts, with every factor sparse, and three columns for the source.
    """

    def __init__(self, network: Sensitivities, rows: Matrix, direct: Any = None) -> None:
        self.network, self.rows, self._direct = network, rows, direct
        self.count: int = rows.shape[0]
        self.of_source: Floats = (rows @ network.per_source).real
        self._is_dense = network.is_small or self.count * network.layout.size <= _DENSE_ADVANTAGE * (
            self.local.nnz + self.of_cuts.nnz + network.into_cuts.nnz + 2 * network.cut_factors.nnz
        )
        self._dense: dict[Any, Any] = {}

    @cached_property
    def _of_state(self) -> Matrix:
        return sparse.csc_array(self.rows @ self.network.linear.to_nodes)

    @cached_property
    def local(self) -> Any:
        local = sparse.csr_array((self._of_state[:, : self.network.linear.drive_count] @ self.network.drives).real)
        return local if self._direct is None else local + self._direct

    @cached_property
    def of_cuts(self) -> Any:
        of_cuts = self._of_state[:, self.network.linear.drive_count :]
        return sparse.hstack([of_cuts.real, -of_cuts.imag], format="csr")

    def only(self, outputs: Ints) -> "Jacobian":
        """For one with no `direct` part."""
        return Jacobian(self.network, sparse.csr_array(self.rows)[outputs])

    def dense(self, dtype: Any = np.float64) -> Any:
        """Outputs x state."""
        if not self._dense:
            network = self.network
            if network.is_small:
                whole = (self.rows @ network.per_state).real + (0 if self._direct is None else self._direct.toarray())
            else:
                through = network.cut_factors.solve(self.of_cuts.T.toarray(), trans="T").T @ network.into_cuts
                whole = self.local.toarray() + through
            whole = np.ascontiguousarray(whole)
            whole[:, SOURCE] = self.of_source
            self._dense = {np.float64: whole, np.float32: whole.astype(np.float32)}
        return self._dense[dtype]

    @cached_property
    def _tiled(self) -> dict[Any, Any]:
        """From the state, and then the cuts' voltages. Dense tiles are several times as fast as the sparse factors."""
        parts = self.local[:, : SOURCE.start], sparse.csr_array(self.of_source), self.of_cuts
        tiles = tiled(sparse.hstack(parts, format="csr"), self.network.linear.groups(self.rows))
        return {np.float64: tiles, np.float32: tiles.astype(np.float32)}

    def __call__(self, changes: Any, at_cuts: Any = None) -> Any:
        """H x, over the last axis and in the precision given. In memory, the outputs come first.

        `at_cuts` saves working that out again for the same changes.
        """
        columns, dtype = changes.reshape(-1, changes.shape[-1]).T, changes.dtype.type
        if self._is_dense:
            outputs = self.dense(dtype) @ columns
        else:
            at_cuts = self.network.at_cuts(changes) if at_cuts is None else at_cuts
            outputs = np.empty((self.count, columns.shape[1]), dtype)
            for own in (slice(start, start + _CHUNK_SAMPLES) for start in range(0, columns.shape[1], _CHUNK_SAMPLES)):
                outputs[:, own] = self._tiled[dtype] @ np.concatenate([columns[:, own], at_cuts[:, own]], dtype=dtype)
        return outputs.T.reshape(*changes.shape[:-1], self.count)

    def transposed(self, weights: Any) -> Any:
        """H' w."""
        if self._is_dense:
            return times(weights, self.dense(weights.dtype.type))
        columns = np.ascontiguousarray(weights.reshape(-1, self.count).T)
        at_cuts = self.network.cut_factors.solve(self.of_cuts.T @ columns, trans="T")
        states = self.local.T.astype(weights.dtype, copy=False) @ columns
        states += self.network.into_cuts.T @ at_cuts
        states[SOURCE] = self.of_source.T @ columns
        return states.T.reshape(*weights.shape[:-1], len(states))
