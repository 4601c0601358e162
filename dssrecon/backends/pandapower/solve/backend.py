"""The augmented circuit, solved by `runpp` or `runpp_3ph`."""

from functools import partial

import numpy as np
from pandapower.pypower.idx_bus import BUS_TYPE, REF, VA, VM

from dssrecon.backends.base import Network, Solution
from dssrecon.backends.nodal import NodalModel, left_to_the_engine
from dssrecon.backends.pandapower.model.tables import in_service, labels, quiet
from dssrecon.backends.pandapower.solve.flow import FAILURES, BalancedFlow, ThreePhaseFlow
from dssrecon.backends.pandapower.solve.matrices import Matrices
from dssrecon.backends.pandapower.solve.outside import outside_loads
from dssrecon.backends.pandapower.solve.overlay import add_overlay
from dssrecon.backends.pandapower.solve.prepare import CONTROLLED, prepare, three_phase_warnings
from dssrecon.backends.pandapower.solve.readout import build_readout
from dssrecon.backends.pandapower.solve.unbalance import NegativeSequence, add_stand_in
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.circuit import Circuit
from dssrecon.errors import InputError, UnsupportedError, listing

# The error in a voltage is about this share of the drop that the customers cause.
_DELIVERY_SHARE = 3e-7


class PandapowerBackend:
    """A `NativeBackend` that works on its own copy of the net."""

    def __init__(self, network: Network, circuit: Circuit) -> None:
        feeder = network.feeder
        model = network.for_pandapower(balanced=circuit.balanced)
        buses = {name: int(index) for name, index in model.buses.items()}
        self.warnings = model.warnings + (() if circuit.balanced else three_phase_warnings(model.native))
        with quiet():
            fed = {buses[bus.name] for bus in feeder.buses if bus.fed}
            net = prepare(model.native, fed, balanced=circuit.balanced)
            self._overlay = add_overlay(net, circuit, buses, buses[feeder.source_bus])
            stand_in = None if circuit.balanced else add_stand_in(net, net.ext_grid.bus[self._overlay.ext_grids[0]])
            try:
                self._flow = (BalancedFlow if circuit.balanced else ThreePhaseFlow)(net, self._overlay.ext_grids)
            except FAILURES as error:
                raise InputError(
                    "pandapower finds no solution even with no customers behind the head. Check the "
                    "transformer ratings and phase shifts, and the loads that the head does not feed."
                ) from error
            except (UserWarning, NotImplementedError, ValueError) as error:  # how pandapower refuses a net
                raise UnsupportedError(f"pandapower refuses this network: {error}") from error
            self._matrices = Matrices(net, self._flow.ppcs)
            self._negative = None if stand_in is None else NegativeSequence(self._matrices, stand_in)
            self._readout = build_readout(self._matrices, feeder, model, circuit, self._overlay)
        self._net = net
        self._ports = len(circuit.ports)

    def solve(self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None) -> Solution:
        matrices = self._matrices
        node_volt = np.full((len(matrices.bus) * matrices.phases, len(s_kva)), np.nan, dtype=complex)
        if negative_pu is None or not self._negative:
            negative_pu = np.zeros(len(s_kva), complex)
        known = np.isfinite(s_kva).all(axis=1) & np.isfinite(source_pu + negative_pu) & (source_pu > 0)
        with quiet(), np.errstate(all="ignore"):
            for snapshot in np.flatnonzero(known):
                if self._negative:
                    self._negative.set(source_pu[snapshot], negative_pu[snapshot])
                self._overlay.set_powers(self._net, s_kva[snapshot])
                v_pu = self._flow.solve(source_pu[snapshot], partial(self._delivers, s_kva[snapshot]))
                if v_pu is not None:
                    node_volt[:, snapshot] = matrices.node_volt(v_pu)
        return self._readout.solution(node_volt)

    def _delivers(self, s_kva: Complexes, v_pu: Complexes) -> bool:
        node_volt, ports = self._matrices.node_volt(v_pu), self._readout.ports
        port_kva = (ports.volt @ node_volt) * (ports.amp @ node_volt).conj() * (self._readout.phases / 1e3)
        return bool(np.abs(port_kva - s_kva).sum() < _DELIVERY_SHARE * np.abs(s_kva).sum())

    def nodal_model(self) -> NodalModel:
        net, matrices = self._net, self._matrices
        if found := [label for table in CONTROLLED for label in labels(net, table, in_service(net, table))]:
            raise UnsupportedError(
                f"Only pandapower itself can solve {listing(found)}, which control a voltage or flow."
            )
        self._overlay.set_powers(net, np.zeros(self._ports, dtype=complex))
        if self._negative:
            self._negative.set(1.0, 0j)
        held_pu = np.zeros((matrices.phases, len(matrices.bus)), dtype=complex)
        held_pu[matrices.phases // 2] = (
            (matrices.bus[:, BUS_TYPE] == REF) * matrices.bus[:, VM] * np.exp(1j * np.radians(matrices.bus[:, VA]))
        )
        ours = np.arange(len(matrices.bus)) == matrices.place(net.ext_grid.bus[self._overlay.ext_grids])[0]
        source = matrices.node_volt(held_pu * ours) / np.abs(held_pu[:, ours]).max()
        outside = left_to_the_engine(len(source)) if len(in_service(net, "gen")) else outside_loads(matrices)
        fixed, negative = matrices.node_volt(held_pu * ~ours), self._negative.drive() if self._negative else None
        return NodalModel(matrices.y(), source, fixed, self._readout, outside, negative)

    def close(self) -> None:
        """It holds nothing but memory."""
