"""Solve blocks of snapshots together, and leave the hard ones to the native engine."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dssrecon.arrays import Complexes, Floats
from dssrecon.backends.base import TOLERANCE_PU, Solution
from dssrecon.backends.batch.fixed_point import FixedPoint
from dssrecon.backends.batch.linear import LinearNetwork
from dssrecon.backends.nodal import Gauge
from dssrecon.backends.registry import open_native
from dssrecon.circuit import Circuit
from dssrecon.network.model import Network
from dssrecon.threads import thread_count

# Drives x snapshots in one piece of work: its arrays should stay in the core's own cache.
_PIECE_VALUES = 12_000


class BatchBackend:
    def __init__(self, network: Network, circuit: Circuit, *, tolerance_pu: float = TOLERANCE_PU) -> None:
        self.native = open_native(network, circuit)
        try:
            self.linear = LinearNetwork(self.native.nodal_model())
        except BaseException:
            self.native.close()
            raise
        self.warnings = self.native.warnings
        self._fixed_point = FixedPoint(self.linear, tolerance_pu)
        own, read = self.linear.model.readout, self.linear.reader
        self.readout = replace(
            own,
            points=read(own.points),
            ports=Gauge(read(own.ports.volt), read(own.ports.amp)),
            head=Gauge(read(own.head.volt), read(own.head.amp)),
        )

    def solve(self, s_kva: Complexes, source_pu: Floats) -> Solution:
        drives = self.settle(s_kva, source_pu)
        state = self.linear.state(drives)
        response, readout = self.linear.response, self.readout
        solution = replace(
            readout.solution(state),
            flows=lambda: readout.branches.flows(state if response is None else response @ state, readout.phases),
        )
        hard = np.flatnonzero(~solution.converged)
        if not hard.size:
            return solution
        return solution.with_rows(hard, self.native.solve(s_kva[hard], source_pu[hard]))

    def settle(self, s_kva: Complexes, source_pu: Floats) -> Complexes:
        """The linear network's drives x snapshots."""
        size = max(_PIECE_VALUES // self.linear.drive_count, 32)
        drives = np.empty((self.linear.drive_count, len(s_kva)), complex)

        def settle_piece(start: int) -> None:
            piece = slice(start, start + size)
            drives[:, piece] = self._fixed_point.settle(s_kva[piece], source_pu[piece])

        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(settle_piece, range(0, len(s_kva), size)))
        return drives

    def close(self) -> None:
        self.native.close()
