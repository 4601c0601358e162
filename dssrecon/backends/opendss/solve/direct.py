"""Direct injection in OpenDSS, with the head's power as the engine itself reports it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dssrecon.backends.opendss.engine.elements import as_complex, node_order, read_elements, selection
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.solve.overlay import SETTINGS, VirtualElement, build_overlay
from dssrecon.backends.opendss.solve.stepper import Stepper
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.circuit import Circuit, Port
from dssrecon.core.feeder import Feeder
from dssrecon.core.model import Model

_DELIVERY_SHARE = 1e-4


class PlainOpenDss:
    def __init__(
        self, engine: Engine, feeder: Feeder, model: Model[Script], ports: Sequence[Port], *, balanced: bool
    ) -> None:
        self._engine = engine
        # None of its commands is run: it only tells which sources feed the head, and which loads give way.
        empty = Circuit((), (), 0j, balanced)
        overlay = build_overlay(feeder, empty, model.buses, read_elements(engine), engine.Circuit.AllElementNames())
        self._loads = [f"load.{overlay.prefix}_{number}" for number in range(len(ports))]
        for command in (
            *(f"Edit {quoted(name)} Enabled=No" for name in overlay.disabled),
            *(_load(name, port, feeder, model) for name, port in zip(self._loads, ports, strict=True)),
            *SETTINGS,
        ):
            engine.Text.Command(command)

        elements = {element.name: element for element in read_elements(engine)}
        place = {node: row for row, node in enumerate(node_order(engine))}
        points = [(model.buses[bus], phase, feeder.bus[bus].neutral) for bus, phase in feeder.points(balanced=balanced)]
        live = selection([(bus, phase or 1) for bus, phase, _ in points], place)
        self._points = live - selection([(bus, 0 if balanced else neutral) for bus, _, neutral in points], place)

        head = feeder.head
        self._meter = {
            name: np.array([bus == model.buses[head.bus] for bus, _ in elements[name].nodes])
            for branch in head.branches
            for name in model.branches[branch]
        } or {name: np.full(len(elements[name].nodes), True) for name in overlay.sources}
        self._sign = 1 if head.sending else -1
        loads = tuple(VirtualElement(name, "", (), None) for name in self._loads)
        self._stepper = Stepper(engine, replace(overlay, virtual=loads))

    def __call__(self, s_kva: Complexes, source_pu: float) -> tuple[Floats, complex] | None:
        if not self._stepper.solve(s_kva, source_pu):
            return None
        # The engine also "converges" on a collapsed feeder, whose loads do not draw their power.
        drawn_kva = np.array([self._powers_kva(name).sum() for name in self._loads])
        if not np.allclose(drawn_kva, s_kva, rtol=_DELIVERY_SHARE, atol=_DELIVERY_SHARE):
            return None
        head_kva = sum(self._powers_kva(name)[at_meter].sum() for name, at_meter in self._meter.items())
        return np.abs(self._points @ self._stepper.node_volt()), self._sign * complex(head_kva)

    def _powers_kva(self, name: str) -> Complexes:
        """Into an element, by conductor."""
        self._engine.Circuit.SetActiveElement(name)
        return as_complex(self._engine.CktElement.Powers())


def _load(name: str, port: Port, feeder: Feeder, model: Model[Script]) -> str:
    """PV is a load too, of negative power."""
    bus, (phase, other) = feeder.bus[port.bus], port.connection
    nodes = f"{phase}.{other or bus.neutral}" if phase else "1.2.3"
    kv = bus.base_volt / 1e3 * (3**0.5 if other or not phase else 1)
    return (
        f"New {name} Phases={1 if phase else 3} Bus1={quoted(f'{model.buses[port.bus]}.{nodes}')} kV={kv!r} "
        "kW=0 kvar=0 Model=1 Vminpu=0 Vmaxpu=10 Vlowpu=0"
    )
