"""Direct injection in pandapower's balanced power flow, read from its own result tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandapower as pp

from dssrecon.backends.base import Network
from dssrecon.backends.pandapower.model.tables import TERMINALS, in_service, quiet
from dssrecon.backends.pandapower.solve.flow import FAILURES, solve_from_no_load
from dssrecon.backends.pandapower.solve.prepare import prepare
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.circuit import Port

_TOLERANCE_MVA = 1e-7


class Terminal(NamedTuple):
    table: str
    element: int
    side: str


class PlainPandapower:
    """It works on `net`, its own copy of the balanced network."""

    def __init__(self, network: Network, ports: Sequence[Port]) -> None:
        feeder, model = network.feeder, network.for_pandapower(balanced=True)
        self.bus = {bus.name: int(model.buses[bus.name]) for bus in feeder.buses}
        with quiet():
            self.net = net = prepare(model.native, {self.bus[b.name] for b in feeder.buses if b.fed}, balanced=True)
            self._loads = pp.create_loads(net, [self.bus[port.bus] for port in ports], p_mw=0.0)
        # A conversion keeps the source one step away, behind its impedance.
        grids = in_service(net, "ext_grid")
        steps = pp.topology.calc_distance_to_bus(net, self.bus[feeder.source_bus], weight=None)
        away = grids.bus.map(steps)
        self.grids = grids.index[away == away.min()]
        self.source_scale = float(grids.vm_pu[self.grids[0]]) / feeder.source_pu

        head = feeder.head
        elements = [model.branches[branch][0].split(".") for branch in head.branches]
        self.meter = [
            Terminal(table, int(index), column.removesuffix("_bus"))
            for table, index in elements
            for column in TERMINALS.get(table, ())
            if net[table].at[int(index), column] == self.bus[head.bus]
        ]
        if not head.branches and away.min() > 0:
            impedance = net.line.index[net.line.from_bus.isin(grids.bus[self.grids])]
            self.meter = [Terminal("line", index, "to") for index in impedance]
        self.sign = 1 if head.sending else -1  # of the head's power, seen from a terminal
        self._base_volt = np.array([bus.base_volt for bus in feeder.buses])
        self._warm = False

    def __call__(self, s_kva: Complexes, source_pu: float) -> tuple[Floats, complex] | None:
        net = self.net
        net.load.loc[self._loads, ["p_mw", "q_mvar"]] = np.c_[s_kva.real, s_kva.imag] / 1e3
        net.ext_grid.loc[self.grids, "vm_pu"] = source_pu * self.source_scale
        warm, self._warm = self._warm, False
        try:
            with quiet(), np.errstate(all="ignore"):
                if warm:
                    pp.runpp(net, recycle={"bus_pq": True, "gen": True, "trafo": False})
                else:
                    solve_from_no_load(net, tolerance_mva=_TOLERANCE_MVA / net.sn_mva, max_iteration=30)
        except FAILURES:
            return None
        self._warm = True
        if self.meter:
            head_kva = sum(self.meter_kva(terminal) for terminal in self.meter)
        else:
            head_kva = 1e3 * complex(*net.res_ext_grid.loc[self.grids, ["p_mw", "q_mvar"]].sum())
        return net.res_bus.vm_pu[list(self.bus.values())].to_numpy() * self._base_volt, head_kva

    def meter_kva(self, terminal: Terminal) -> complex:
        """One terminal's part of the head's power, in the last solution."""
        row = self.net[f"res_{terminal.table}"].loc[terminal.element]
        return 1e3 * self.sign * complex(row[f"p_{terminal.side}_mw"], row[f"q_{terminal.side}_mvar"])
