"""Solve blocks of snapshots together, and leave the hard ones to the native engine."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.backends.base import TOLERANCE_PU, Flows, NativeBackend, Network, Solution, optional
from dssrecon.backends.batch.fixed_point import FixedPoint
from dssrecon.backends.batch.kernel import Kernel, compiled
from dssrecon.backends.batch.linear import LinearNetwork
from dssrecon.backends.batch.switched import Switched
from dssrecon.backends.nodal import Matrix, NodalModel
from dssrecon.backends.registry import open_native
from dssrecon.backends.switching import Switching
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Circuit
from dssrecon.runtime import thread_count

# Drives x snapshots in one piece of work. More would leave the cache, and fewer would wait for Python's lock.
_PIECE_VALUES = 70_000
# Below this many values to compute, waking the threads costs more than it saves.
_LEAST_SHARED_VALUES = 100_000


class BatchBackend:
    def __init__(
        self,
        network: Network,
        circuit: Circuit,
        *,
        tolerance_pu: float = TOLERANCE_PU,
        known: tuple[NodalModel, tuple[str, ...]] | None = None,
    ) -> None:
        """Given the `plain_model` and `warnings` of an earlier one, it opens the native engine only if it needs it."""
        self._network, self._circuit, self._native = network, circuit, ExitStack()
        try:
            model, self.warnings = known or (self.native.nodal_model(), self.native.warnings)
            self.plain_model, self._controls = model, len(circuit.controls)
            self.switching = Switching(model.readout, network.feeder, circuit.controls) if self._controls else None
            self.model = model = self.switching.extended(model) if self.switching else model
            self._readout = readout = model.readout
            self._readings = readout.points, sparse.vstack([readout.head.volt, readout.head.amp], format="csr")
            self._solver: FixedPoint | Kernel
            if self.switching:
                self._solver = Switched(self.linear, self._readings, tolerance_pu, self.switching)
            elif compiled() and not model.outside:
                self._solver = Kernel(model, self._readings, tolerance_pu)
            else:
                self._solver = FixedPoint(self.linear, self._readings, tolerance_pu)
        except BaseException:
            self._native.close()
            raise
        self.has_negative_sequence = model.negative is not None
        self.handed_over = 0  # snapshots that went to the native solver
        self._pool = ThreadPoolExecutor(thread_count())

    @cached_property
    def native(self) -> NativeBackend:
        return self._native.enter_context(closing(open_native(self._network, self._circuit)))

    @cached_property
    def linear(self) -> LinearNetwork:
        return LinearNetwork(self.model)

    def solve(
        self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None, steps: Ints | None = None
    ) -> Solution:
        readout, negative = self._readout, self._negative(negative_pu, len(s_kva))
        drives, port_volt, v_volt, head = self._iterate(s_kva, source_pu, negative, steps, self._readings)
        port_kva = drives[:, : s_kva.shape[1]].conj()
        port_kva *= port_volt
        port_kva *= readout.phases / 1e3

        def flows() -> Flows:
            return readout.branches.flows(self._nodes @ self.linear.state(drives.T), readout.phases)

        solution = Solution(np.isfinite(drives[:, -1]), v_volt, self._head_kva(head.T).T, port_volt, port_kva, flows)
        hard = np.flatnonzero(~solution.converged)
        if not hard.size:
            return solution
        self.handed_over += hard.size
        options = optional(hard, negative_pu=negative, steps=steps)
        return solution.with_rows(hard, self.native.solve(s_kva[hard], source_pu[hard], **options))

    def settle(
        self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None, steps: Ints | None = None
    ) -> Complexes:
        """The linear network's drives x snapshots."""
        return self._iterate(s_kva, source_pu, self._negative(negative_pu, len(s_kva)), steps, ())[0].T

    def head_kva(self, state: Complexes) -> Complexes:
        """Phases x snapshots, from the linear network's state."""
        return self._head_kva(self._head @ state)

    def close(self) -> None:
        self._pool.shutdown()
        self._native.close()

    @cached_property
    def _nodes(self) -> Any:
        return self.linear.reader(sparse.eye_array(self.linear.model.y.shape[0], format="csr"))

    def _negative(self, negative_pu: Complexes | None, count: int) -> Complexes:
        return negative_pu if negative_pu is not None and self.has_negative_sequence else np.zeros(count, complex)

    @cached_property
    def _head(self) -> Any:
        return self.linear.reader(self._readings[1])

    def _head_kva(self, volt_and_amp: Complexes) -> Complexes:
        volt, amp = np.split(volt_and_amp, 2)
        return np.asarray(volt * amp.conj() * (self._readout.phases / 1e3))

    def _iterate(
        self,
        s_kva: Complexes,
        source_pu: Floats,
        negative_pu: Complexes,
        steps: Ints | None,
        readings: Sequence[Matrix],
    ) -> list[Complexes]:
        """Snapshots x the drives, the ports' voltages, and each of the readings."""
        count, ports = s_kva.shape
        drive_count = ports + (len(self.model.outside.s_kva) if self.model.outside else 0) + self.model.switched + 3
        sizes = (drive_count, ports, *(rows.shape[0] for rows in readings))
        drives, volt, *read = found = [np.empty((count, size), complex, self._solver.order) for size in sizes]
        drives[:, -3], drives[:, -2], drives[:, -1] = negative_pu, source_pu, 1

        def work(piece: slice) -> None:
            given = s_kva[piece], drives[piece], volt[piece], [one[piece] for one in read]
            if isinstance(self._solver, Switched):
                own = np.zeros((len(given[0]), self._controls), int) if steps is None else steps[piece]
                self._solver.solve_at(own, *given)
            else:
                self._solver.solve(*given)

        # The pieces do not depend on the number of threads, so neither do the last digits of the answer.
        pieces = -(-count // max(_PIECE_VALUES // drive_count, 16))
        if count > 1 and count * sum(sizes) >= _LEAST_SHARED_VALUES:
            pieces += pieces % 2  # or one of two threads would wait
        slices = [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]
        list((self._pool.map if pieces > 1 and thread_count() > 1 else map)(work, slices))
        return found
