"""The augmentation as OpenDSS commands, to follow the user's own."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from dssrecon.backends.base import TOLERANCE_PU
from dssrecon.backends.opendss.engine.elements import INJECTORS, Element, Node
from dssrecon.backends.opendss.model.topology import floating_nodes
from dssrecon.backends.opendss.solve.unbalance import norton_currents
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.circuit import Circuit, Port
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Feeder

# Setting the mode switches the controls back on, so it comes first.
SETTINGS = (
    "Set Mode=Snapshot",
    "Set ControlMode=Off",
    "Set LoadMult=1 GenMult=1 Year=0 LoadModel=PowerFlow Algorithm=Normal",
    f"Set Tolerance={TOLERANCE_PU:g} MaxIterations=500",
)
# On a virtual bus, the return of the port on node n is node n + this.
_RETURN_OFFSET = 100


@dataclass(frozen=True)
class VirtualElement:
    """A port as OpenDSS has it. Names are "class.name" in lower case."""

    name: str
    coupler: str
    live: tuple[Node, ...]  # on the virtual bus: one, or three in a balanced run
    back: Node | None  # on the virtual bus; None where the return is earth


@dataclass(frozen=True)
class NegativeSource:
    """A current source at a fixed angle. Its size follows the real or imaginary part of the negative sequence."""

    name: str
    part: str  # "real" or "imag"
    amp_per_pu: float


@dataclass(frozen=True)
class Overlay:
    additions: tuple[str, ...]  # the commands, once `disabled` are off
    virtual: tuple[VirtualElement, ...]  # by port
    disabled: tuple[str, ...]  # the user's injections
    sources: tuple[str, ...]  # that were moved behind the boundary
    boundary: str
    prefix: str  # of every name that it adds; no name in the model holds it
    negative: tuple[NegativeSource, ...] = ()
    controls: tuple[Control, ...] = ()  # of the circuit, with the keys that they have in this model

    @property
    def commands(self) -> tuple[str, ...]:
        """Without `SETTINGS`."""
        return (*(f"Edit {quoted(name)} Enabled=No" for name in self.disabled), *self.additions)


def build_overlay(
    feeder: Feeder,
    circuit: Circuit,
    buses: Mapping[str, str],
    elements: Sequence[Element],
    taken: Iterable[str],
    *,
    unbalanced_source: bool = False,
) -> Overlay:
    """`buses` is the model's name for each of the feeder's. `taken` has the names of all the model's elements."""
    prefix = _free_prefix([*taken, *(bus for element in elements for bus in element.buses)])
    live = {buses[bus.name] for bus in feeder.buses}
    fed = {buses[bus.name] for bus in feeder.buses if bus.fed}
    disabled = tuple(
        element.name
        for element in elements
        if (element.kind in INJECTORS and (element.buses[0] in fed or element.buses[0] not in live))
        or (element.kind in (*INJECTORS, "vsource") and element.is_switched_off)  # the engine may inject through it
    )
    commands = []
    in_use = {(buses[bus.name], number) for bus in feeder.buses for number in (*bus.phases, bus.neutral)}
    gone = set(disabled)
    for index, (dead, number) in enumerate(floating_nodes([e for e in elements if e.name not in gone], in_use), 1):
        commands.append(_line(f"line.{prefix}_0{index}", _terminal(dead, [number]), _terminal(dead, [0]), 1, 1 + 1j))

    sources = _head_sources([e for e in elements if e.name not in gone], buses[feeder.source_bus], live)
    boundary, reference = f"line.{prefix}_boundary", f"{prefix}_reference"
    commands += _move_sources(sources, boundary, reference, circuit.boundary_ohm)
    negative = dict(_negative_sources(sources, prefix, reference) if unbalanced_source and not circuit.balanced else ())
    commands += negative.values()
    bases_volt = {buses[bus.name]: bus.base_volt for bus in feeder.buses}
    bases_volt[reference] = feeder.bus[feeder.source_bus].base_volt

    virtual = []
    numbers: dict[tuple[str, str], int] = {}
    used: Counter[str] = Counter()
    for index, (port, z_ohm) in enumerate(zip(circuit.ports, circuit.coupler_ohm, strict=True), 1):
        bus = feeder.bus[port.bus]
        virtual_bus = f"{prefix}_{port.kind}_{numbers.setdefault((port.bus, port.kind), len(numbers) + 1)}"
        used[virtual_bus] += 1
        bases_volt[virtual_bus] = bus.base_volt
        phase, other = port.connection
        if circuit.balanced:
            near, far = [1, 2, 3], [1, 2, 3]
        elif back := other or bus.neutral:
            near, far, z_ohm = (
                [phase, back],
                [used[virtual_bus], used[virtual_bus] + _RETURN_OFFSET],
                z_ohm / 2,
            )
        else:
            near, far = [phase], [used[virtual_bus]]
        nodes = [(virtual_bus, number) for number in far]
        element = VirtualElement(
            name=f"{'load' if port.kind == 'load' else 'generator'}.{prefix}_{index}",
            coupler=f"line.{prefix}_{index}",
            live=tuple(nodes[:1] if len(nodes) == 2 else nodes),
            back=nodes[1] if len(nodes) == 2 else None,
        )
        commands.append(
            _line(
                element.coupler,
                _terminal(buses[port.bus], near),
                _terminal(virtual_bus, far),
                len(far),
                z_ohm,
            )
        )
        commands.append(_constant_power(element, port, _terminal(virtual_bus, far), bus.base_volt))
        virtual.append(element)
    commands.append("MakeBusList")
    commands += [f"SetkVBase Bus={quoted(bus)} kVLN={volt / 1e3!r}" for bus, volt in bases_volt.items()]
    moved = tuple(source.name for source in sources)
    return Overlay(
        tuple(commands), tuple(virtual), disabled, moved, boundary, prefix, tuple(negative), circuit.controls
    )


def _free_prefix(names: Iterable[str]) -> str:
    text = " ".join(names).lower()
    prefix = "dssrecon"
    while f"{prefix}_" in text:
        prefix += "x"
    return prefix


def _head_sources(elements: Sequence[Element], source_bus: str, live: set[str]) -> list[Element]:
    """Those on the source bus. A conversion may have put one behind a bus of its own, for its impedance."""
    sources = [element for element in elements if element.kind == "vsource"]
    beside = {bus for element in elements if source_bus in element.buses for bus in element.buses} - live
    return [s for s in sources if s.buses[0] == source_bus] or [s for s in sources if s.buses[0] in beside]


def _move_sources(sources: Sequence[Element], boundary: str, reference: str, z_ohm: complex) -> Iterator[str]:
    for source in sources:
        yield f"Edit {quoted(source.name)} Bus1={_terminal(reference, [n for _, n in source.terminal(0)])}"
        # Setting Bus1 earths the other end, which may have been on a neutral.
        if any(number for _, number in source.terminal(1)):
            yield f"Edit {quoted(source.name)} Bus2={_terminal(source.buses[1], [n for _, n in source.terminal(1)])}"
    numbers = sorted({number for source in sources for _, number in source.terminal(0) if number})
    yield _line(boundary, _terminal(reference, numbers), _terminal(sources[0].buses[0], numbers), len(numbers), z_ohm)


def _negative_sources(sources: Sequence[Element], prefix: str, reference: str) -> Iterator[tuple[NegativeSource, str]]:
    """Two in quadrature for each phase, since a load shape can change a current's size but not its angle."""
    for index, (number, (bus, back), amp) in enumerate(norton_currents(sources), 1):
        ends = f"Bus1={_terminal(reference, [number])} Bus2={_terminal(bus if back else reference, [back])}"
        for part, turn in (("real", 1), ("imag", 1j)):
            source = NegativeSource(f"isource.{prefix}_{part}_{index}", part, abs(amp))
            yield source, f"New {source.name} Phases=1 {ends} Amps=0 Angle={math.degrees(cmath.phase(amp * turn))!r}"


def _terminal(bus: str, numbers: Sequence[int]) -> str:
    return quoted(".".join([bus, *map(str, numbers)]))


def _line(name: str, bus1: str, bus2: str, phases: int, z_ohm: complex) -> str:
    # All six, or the engine keeps its default zero sequence and capacitance.
    r, x = repr(z_ohm.real), repr(z_ohm.imag)
    impedance = f"R1={r} X1={x} R0={r} X0={x} C1=0 C0=0 Length=1"
    return f"New {name} Phases={phases} Bus1={bus1} Bus2={bus2} {impedance} NormAmps=0 EmergAmps=0"


def _constant_power(element: VirtualElement, port: Port, terminal: str, base_volt: float) -> str:
    line_to_line = len(element.live) == 3 or port.connection.other
    kv = base_volt / 1e3 * (3**0.5 if line_to_line else 1)
    limits = "Vminpu=0 Vmaxpu=10" + (" Vlowpu=0" if port.kind == "load" else "")
    return f"New {element.name} Phases={len(element.live)} Bus1={terminal} kV={kv!r} kW=0 kvar=0 Model=1 {limits}"
