"""AC power flow on the plain network: powers sit on the physical buses, with no couplers and no boundary."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dssrecon.backends.base import Network
from dssrecon.core.arrays import Bools, Complexes, Floats
from dssrecon.core.circuit import Port


@dataclass(frozen=True)
class State:
    """By snapshot. One that has no solution is NaN throughout."""

    vm_pu: Floats  # snapshots x `Feeder.points`
    head_kva: Complexes  # all phases together

    @property
    def solved(self) -> Bools:
        return np.asarray(np.isfinite(self.vm_pu).all(axis=1))


class Solver(Protocol):
    def __call__(self, s_kva: Complexes, source_pu: float) -> tuple[Floats, complex] | None:
        """For one snapshot's power drawn by port: the volts by point and the head's kVA, if it converges."""


def solve_plain(network: Network, ports: Sequence[Port], s_kva: Complexes, source_pu: Floats) -> State:
    """Solve snapshots x ports of power drawn. Ports on phase 0 make it a balanced flow."""
    feeder = network.feeder
    balanced = not ports[0].connection.phase
    base_volt = np.array([feeder.bus[bus].base_volt for bus, _ in feeder.points(balanced=balanced)])
    state = State(np.full((len(s_kva), len(base_volt)), np.nan), np.full(len(s_kva), complex(np.nan, np.nan)))
    with _open_solver(network, ports, balanced) as solve:
        for row, (powers, pu) in enumerate(zip(s_kva, source_pu, strict=True)):
            if found := solve(powers, pu):
                state.vm_pu[row], state.head_kva[row] = found[0] / base_volt, found[1]
    return state


@contextmanager
def _open_solver(network: Network, ports: Sequence[Port], balanced: bool) -> Iterator[Solver]:
    if balanced and network.format == "pandapower":
        from dssrecon.backends.pandapower.solve.direct import PlainPandapower

        yield PlainPandapower(network, ports)
        return
    from dssrecon.backends.opendss.engine.pool import open_engine
    from dssrecon.backends.opendss.solve.direct import PlainOpenDss

    model = network.for_opendss(balanced=balanced)
    with open_engine(model.native) as engine:
        yield PlainOpenDss(engine, network.feeder, model, ports, balanced=balanced)
