"""The network as the estimator sees it: AC solutions, and sensitivities about a usual operating point."""

from collections.abc import Callable, Iterator

import numpy as np

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Complexes, Floats, Ints

_CHUNK_VALUES = 300_000


def powers_kva(states: Floats) -> Complexes:
    ports = states.shape[1] // 2
    return np.asarray(states[:, :ports] + 1j * states[:, ports:-1])


class Sensitivities:
    def __init__(self, batch: BatchBackend, usual: Floats) -> None:
        """`usual` is the state to linearise about."""
        self._batch = batch
        self._linear = linear = batch.linear
        self._readout = readout = linear.model.readout
        self._ports = len(usual) // 2
        self._to_kva = readout.phases / 1e3

        drives = batch.settle(powers_kva(usual[None]), usual[-1:])
        if not np.isfinite(drives).all():
            usual = np.append(np.zeros(len(usual) - 1), usual[-1])
            drives[:-2], drives[-2], drives[-1] = 0, usual[-1], 1
        self.usual = usual
        self._node_volt = linear.to_nodes @ linear.state(drives)[:, 0]
        # A port's current changes by this times the conjugate of the change in its power.
        self._amp_per_kva = 1 / (self._to_kva * (readout.ports.volt @ self._node_volt).conj())
        point_volt = readout.points @ self._node_volt
        self.usual_volt: Floats = np.abs(point_volt)
        self._unturn = point_volt.conj() / self.usual_volt

    @property
    def head_rows(self) -> int:
        """One for each phase, or a single one in a balanced run."""
        return int(self._readout.head.volt.shape[0])

    def solver(self, points: Ints) -> Callable[[Floats], tuple[Complexes, Floats]]:
        """A function from states to the head's complex power and these points' volts; NaN where none solves."""
        reader = self._linear.reader(self._readout.points[points])

        def solve(states: Floats) -> tuple[Complexes, Floats]:
            s_kva = powers_kva(states)
            solved = self._linear.state(self._batch.settle(s_kva, states[:, -1]))
            head_kva = self._batch.head_kva(solved).T
            vm_volt = np.abs(reader @ solved).T
            hard = np.isnan(head_kva[:, 0])
            # Only loads outside the zone can have laws that the native engine knows better.
            if self._linear.model.outside and hard.any():
                solution = self._batch.native.solve(s_kva[hard], states[hard, -1])
                head_kva[hard], vm_volt[hard] = solution.head_kva, np.abs(solution.v_volt[:, points])
            return head_kva, vm_volt

        return solve

    def volt_jacobian(self, points: Ints) -> Floats:
        """Points x state."""
        change = self._per_state(self._linear.sensitivity(self._readout.points[points]))
        return np.asarray((change * self._unturn[points, None]).real)

    def head_jacobian(self) -> Complexes:
        """The head's rows x state, in kVA."""
        head = self._readout.head
        volt, amp = ((rows @ self._node_volt)[:, None] for rows in (head.volt, head.amp))
        d_volt, d_amp = (self._per_state(self._linear.sensitivity(rows)) for rows in (head.volt, head.amp))
        jacobian = (d_volt * amp.conj() + volt * d_amp.conj()) * self._to_kva
        jacobian[:, -1] = 0  # constant powers do not follow the source
        return np.asarray(jacobian)

    def volt_changes(self, changes: Matrix) -> Iterator[Floats]:
        """Every point's change in volts for each row of `changes`, dense or sparse, a chunk of rows at a time."""
        size = max(_CHUNK_VALUES // len(self._node_volt), 16)
        for start in range(0, changes.shape[0], size):
            chunk = changes[start : start + size]
            chunk = chunk if isinstance(chunk, np.ndarray) else chunk.toarray()
            drives = np.zeros((self._linear.drive_count, len(chunk)), complex)
            drives[: self._ports], drives[-2] = (powers_kva(chunk).conj() * self._amp_per_kva).T, chunk[:, -1]
            yield ((self._batch.points @ self._linear.state(drives)).T * self._unturn).real

    def _per_state(self, per_drive: Complexes) -> Complexes:
        per_kw = per_drive[:, : self._ports] * self._amp_per_kva
        return np.column_stack([per_kw, -1j * per_kw, per_drive[:, -2]])
