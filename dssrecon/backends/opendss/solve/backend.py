"""Solve snapshot after snapshot in an OpenDSS engine."""

from contextlib import ExitStack

import numpy as np
from scipy import sparse

from dssrecon.backends.base import Network, Solution
from dssrecon.backends.nodal import NodalModel
from dssrecon.backends.opendss.engine.elements import (
    INJECTORS,
    admittance,
    node_order,
    read_elements,
    source_currents_amp,
)
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.solve.outside import read_outside
from dssrecon.backends.opendss.solve.overlay import SETTINGS, Overlay, build_overlay
from dssrecon.backends.opendss.solve.readout import ReadoutBuilder
from dssrecon.backends.opendss.solve.sequence import positive_sequence
from dssrecon.backends.opendss.solve.stepper import Stepper
from dssrecon.backends.switching import Switching
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Circuit
from dssrecon.errors import UnsupportedError
from dssrecon.runtime import paused_collector


def _augment(engine: Engine, overlay: Overlay, names: list[str]) -> None:
    """As `Overlay.commands` do, but with no search by name, which slows as the circuit grows."""
    disabled = set(overlay.disabled)
    for index, name in enumerate(names):
        if name.lower() in disabled:
            engine.dss_lib.Circuit_SetCktElementIndex(index)
            engine.dss_lib.CktElement_Set_Enabled(False)
    for command in ("Set AllowDuplicates=Yes", *overlay.additions, *SETTINGS):
        engine.Text.Command(command)


class OpenDssBackend:
    @paused_collector()
    def __init__(self, network: Network, circuit: Circuit) -> None:
        model = network.for_opendss(balanced=circuit.balanced)
        self.warnings = model.warnings
        self.moves_controls = not model.native.is_converted  # a conversion depends on their positions
        with ExitStack() as stack:
            self._engine = engine = stack.enter_context(open_engine(model.native))
            taken = engine.Circuit.AllElementNames()
            own = model.native.elements or read_elements(engine)
            overlay = build_overlay(network.feeder, circuit, model.buses, own, taken, unbalanced_source=True)
            _augment(engine, overlay, taken)

            elements = {one.name: one for one in own if one.kind not in INJECTORS and one.kind != "vsource"}
            elements |= {one.name: one for one in read_elements(engine, without=elements)}
            virtual = {element.name for element in overlay.virtual} | {source.name for source in overlay.negative}
            self._injectors = [element for element in elements.values() if element.kind in INJECTORS]
            self._outside = [element for element in self._injectors if element.name not in virtual]
            self._place = {node: row for row, node in enumerate(node_order(engine))}
            builder = ReadoutBuilder(network.feeder, model, elements, self._place, balanced=circuit.balanced)
            self._readout = builder.build(overlay)
            moves = circuit.controls and self.moves_controls
            self._switching = Switching(self._readout, network.feeder, circuit.controls) if moves else None
            self._stepper = Stepper(engine, overlay)
            self._can_unbalance = bool(overlay.negative)
            self._no_load = np.zeros(len(circuit.ports), complex), network.feeder.source_pu
            # Read now, while the virtual elements are at zero and add nothing to it.
            values, rows, starts = engine.YMatrix.getYsparse()
            self._y_siemens = sparse.csc_array((values, rows, starts)).tocsr()
            self._exit = stack.pop_all()

    def solve(
        self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None, steps: Ints | None = None
    ) -> Solution:
        node_volt = np.full((len(s_kva), len(self._place)), np.nan, complex)
        if negative_pu is None or not self._can_unbalance:
            negative_pu = np.zeros(len(s_kva), complex)
        for row, given in enumerate(zip(s_kva, source_pu, negative_pu, strict=True)):
            if self._stepper.solve(*given, None if steps is None else steps[row]):
                node_volt[row] = self._stepper.node_volt()
        if self._switching and steps is not None:
            return self._switching.readout.solution(self._switching.with_currents(node_volt.T, steps))
        return self._readout.solution(np.ascontiguousarray(node_volt.T))

    def nodal_model(self) -> NodalModel:
        self._stepper.set_source(1.0)
        at_one_amp = source_currents_amp(self._engine)
        self._stepper.set_source(1.0, 1.0)
        negative_amp = source_currents_amp(self._engine) - at_one_amp
        self._stepper.set_source(2.0)
        source_amp = source_currents_amp(self._engine) - at_one_amp
        if self._outside and not self._stepper.solve(*self._no_load):
            raise UnsupportedError("The loads outside the head's zone do not solve by themselves.")
        model = NodalModel(
            y=self._y_siemens - admittance(self._injectors, self._place),
            source=source_amp,
            fixed=at_one_amp - source_amp,
            readout=self._readout,
            outside=read_outside(self._engine, self._outside, self._place),
            negative=negative_amp if self._can_unbalance else None,
        )
        return positive_sequence(model, list(self._place)) if self._readout.phases == 3 else model

    def close(self) -> None:
        self._exit.close()
