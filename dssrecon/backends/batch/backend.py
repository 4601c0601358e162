"""Solve blocks of snapshots together, and leave the hard ones to the native engine."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.backends.base import TOLERANCE_PU, Flows, Network, Solution
from dssrecon.backends.batch.fixed_point import FixedPoint
from dssrecon.backends.batch.linear import LinearNetwork
from dssrecon.backends.registry import open_native
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.circuit import Circuit
from dssrecon.runtime import thread_count

# Drives x snapshots in one piece of work. More would leave the cache, and fewer would wait for Python's lock.
_PIECE_VALUES = 70_000
# Below this many values to compute, waking the threads costs more than it saves.
_LEAST_SHARED_VALUES = 100_000


class BatchBackend:
    def __init__(self, network: Network, circuit: Circuit, *, tolerance_pu: float = TOLERANCE_PU) -> None:
        self.native = open_native(network, circuit)
        try:
            self.linear = LinearNetwork(self.native.nodal_model())
        except BaseException:
            self.native.close()
            raise
        self.warnings = self.native.warnings
        self.has_negative_sequence = self.linear.model.negative is not None
        self.handed_over = 0  # snapshots that went to the native solver
        self._fixed_point = FixedPoint(self.linear, tolerance_pu)
        self._readout = readout = self.linear.model.readout
        self.points = self.linear.reader(readout.points)
        self._head = self.linear.reader(sparse.vstack([readout.head.volt, readout.head.amp], format="csr"))
        self._pool = ThreadPoolExecutor(thread_count())

    def solve(self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None) -> Solution:
        count, ports = s_kva.shape
        readout, negative = self._readout, self._negative(negative_pu, count)
        sizes = (self.linear.drive_count, readout.points.shape[0], readout.head.volt.shape[0], ports, ports)
        drives, v_volt, head_kva, port_volt, port_kva = (np.empty((size, count), complex) for size in sizes)

        def solve_piece(piece: slice) -> None:
            own, volt = self._fixed_point.settle(s_kva[piece], source_pu[piece], negative[piece])
            state = self.linear.state(own)
            drives[:, piece], port_volt[:, piece] = own, volt[:ports]
            v_volt[:, piece], head_kva[:, piece] = self.points @ state, self.head_kva(state)
            np.multiply(volt[:ports], own[:ports].conj() * (readout.phases / 1e3), out=port_kva[:, piece])

        def flows() -> Flows:
            return readout.branches.flows(self._nodes @ self.linear.state(drives), readout.phases)

        self._in_pieces(count, sum(sizes), solve_piece)
        solution = Solution(np.isfinite(drives[-1]), v_volt.T, head_kva.T, port_volt.T, port_kva.T, flows)
        hard = np.flatnonzero(~solution.converged)
        if not hard.size:
            return solution
        self.handed_over += hard.size
        return solution.with_rows(hard, self.native.solve(s_kva[hard], source_pu[hard], negative[hard]))

    def settle(self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None) -> Complexes:
        """The linear network's drives x snapshots."""
        drives = np.empty((self.linear.drive_count, len(s_kva)), complex)
        negative = self._negative(negative_pu, len(s_kva))

        def settle_piece(piece: slice) -> None:
            drives[:, piece] = self._fixed_point.settle(s_kva[piece], source_pu[piece], negative[piece])[0]

        self._in_pieces(len(s_kva), len(drives), settle_piece)
        return drives

    def head_kva(self, state: Complexes) -> Complexes:
        """Phases x snapshots, from the linear network's state."""
        volt, amp = np.split(self._head @ state, 2)
        return np.asarray(volt * amp.conj() * (self._readout.phases / 1e3))

    def close(self) -> None:
        self._pool.shutdown()
        self.native.close()

    @cached_property
    def _nodes(self) -> Any:
        return self.linear.reader(sparse.eye_array(self.linear.model.y.shape[0], format="csr"))

    def _negative(self, negative_pu: Complexes | None, count: int) -> Complexes:
        return negative_pu if negative_pu is not None and self.has_negative_sequence else np.zeros(count, complex)

    def _in_pieces(self, count: int, values_each: int, work: Callable[[slice], None]) -> None:
        """The pieces do not depend on the number of threads, so neither do the last digits of the answer."""
        pieces = -(-count // max(_PIECE_VALUES // self.linear.drive_count, 16))
        if count > 1 and count * values_each >= _LEAST_SHARED_VALUES:
            pieces += pieces % 2  # or one of two threads would wait
        slices = [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]
        list((self._pool.map if pieces > 1 and thread_count() > 1 else map)(work, slices))
