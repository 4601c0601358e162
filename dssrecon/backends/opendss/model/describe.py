"""Describe an open OpenDSS circuit as a `Feeder`."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from dssrecon.backends.opendss.engine.controls import CONTROLS_OFF
from dssrecon.backends.opendss.engine.elements import INJECTORS, Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.bases import voltage_bases
from dssrecon.backends.opendss.model.equipment import read_injection, read_line, read_transformer
from dssrecon.backends.opendss.model.inverters import InverterReader
from dssrecon.backends.opendss.model.supply import supply_warnings
from dssrecon.backends.opendss.model.topology import TRANSFORMERS, Topology, survey, three_wire_buses
from dssrecon.core.feeder import Branch, Bus, Feeder
from dssrecon.core.head_point import place_head
from dssrecon.errors import InputError, listing

_CLASS_NAMES = {"pvsystem": "PVSystem", "autotrans": "AutoTrans"}
_CONTROLS = ("InvControl", "ExpControl", "StorageController")
_VOLTAGE_MODEL = 3
_DEFAULT_RATING_AMP = 400.0


class _Names:
    """The user's spelling of the engine's lower-case names."""

    def __init__(self, spellings: Mapping[str, str]) -> None:
        self._spellings = spellings

    def bus(self, name: str) -> str:
        return self._spellings.get(name, name)

    def buses(self, element: Element) -> tuple[str, ...]:
        return tuple(map(self.bus, element.buses))

    def element(self, element: Element) -> str:
        kind = _CLASS_NAMES.get(element.kind, element.kind.capitalize())
        return f"{kind}.{self._spellings.get(element.name, element.short_name)}"


def describe(engine: Engine, elements: Sequence[Element], spellings: Mapping[str, str], head_at: str | None) -> Feeder:
    """The circuit is left as it was."""
    names = _Names(spellings)
    topology = survey(engine, elements)
    bases_volt, warnings = voltage_bases(engine, elements, topology)
    branches, links, rated_kva = _connections(engine, elements, topology, names)
    sources = [e for e in elements if e.kind == "vsource" and e.buses[0] in topology.live and not e.is_switched_off]
    source_buses = {names.element(source): names.bus(source.buses[0]) for source in sources}
    carrying = (e for e in elements if e.kind in INJECTORS or len(set(e.buses)) > 1)
    counts = Counter(bus for element in carrying for bus in set(names.buses(element)))
    bare = {bus for bus, count in counts.items() if count == 1}
    load_buses = [names.bus(e.buses[0]) for e in elements if e.kind == "load" and e.buses[0] in topology.live]
    causes = _dead_warnings(elements, topology, names, source_buses)
    try:
        head, fed, source_bus, placing, outside = place_head(
            head_at, branches, links, source_buses, rated_kva, bare, load_buses
        )
    except InputError as error:
        raise InputError([*error.faults, *causes]) from error
    causes += [*outside, *supply_warnings(engine, elements, topology, sources[0], names.element)]
    warnings += [*placing, *causes]

    three_wire = three_wire_buses(elements, topology)
    buses = []
    for bus, live in topology.live.items():
        engine.Circuit.SetActiveBus(bus)
        x, y = (engine.Bus.X(), engine.Bus.Y()) if engine.Bus.Coorddefined() else (None, None)
        phases = tuple(number for number in live if number <= 3)
        name = names.bus(bus)
        neutral = topology.neutral.get(bus, 0)
        wires, split = bus in three_wire, topology.is_split_phase(bus)
        no_load = tuple(topology.phasors_volt[bus, phase] for phase in phases)
        buses.append(Bus(name, bases_volt[bus], phases, name in fed, neutral, x, y, None, wires, split, no_load))
    injections, inverters, by_name = [], InverterReader(engine, elements), {bus.name: bus for bus in buses}
    for element in (one for one in elements if one.kind in INJECTORS and names.bus(one.buses[0]) in fed):
        at = by_name[names.bus(element.buses[0])]
        if injection := read_injection(engine, element, topology, name=names.element(element), bus=at.name):
            injections.append(inverters.fitted(injection, element, at))
    engine.Vsources.Name(next(s.short_name for s in sources if names.bus(s.buses[0]) == source_bus))
    source_pu = engine.Vsources.PU()
    warnings += _topology_warnings(elements, topology, names) + _state_warnings(engine, inverters.followed)
    warnings += _injector_warnings(engine, elements, topology, names, fed)
    if unrated := [branch.name for branch in branches if branch.rated_amp[0] == _DEFAULT_RATING_AMP]:
        warnings.append(
            f"{len(unrated)} of the lines have the rating that OpenDSS assumes when none is given, "
            f"{_DEFAULT_RATING_AMP:g} A, so their loading may be understated ({listing(unrated, 3)})."
        )
    return Feeder(
        buses=tuple(buses),
        branches=tuple(branches),
        injections=tuple(injections),
        head=head,
        source_bus=source_bus,
        source_pu=source_pu,
        links=tuple(links),
        dead_buses=tuple(map(names.bus, topology.dead_buses)),
        warnings=tuple(warnings),
        causes=tuple(causes),
        sources=tuple(source_buses.items()),
        load_buses=tuple(load_buses),
        dead_loads=sum(element.kind == "load" for element in elements) - len(load_buses),
    )


def _injector_warnings(
    engine: Engine, elements: Sequence[Element], topology: Topology, names: _Names, fed: set[str]
) -> list[str]:
    warnings = []
    if earthed := [names.element(e) for e in elements if _skips_neutral(e, topology) and names.bus(e.buses[0]) in fed]:
        warnings.append(
            f"The model's loads and generators return through earth at buses that have a neutral ({len(earthed)}: "
            f"{listing(earthed, 3)}). The customers there are put across phase and neutral."
        )
    if currents := [names.element(e) for e in elements if e.kind == "isource" and names.bus(e.buses[0]) in fed]:
        warnings.append(f"Current sources behind the head are switched off, and are no customers: {listing(currents)}.")
    if held := [names.element(e) for e in elements if names.bus(e.buses[0]) not in fed and _holds_voltage(engine, e)]:
        warnings.append(
            "OpenDSS solves generators that hold a voltage only loosely, so the results, and those of an export, can "
            f"be off by a per cent: {listing(held)}. Give them Model=1 and a fixed kvar."
        )
    return warnings


def _skips_neutral(element: Element, topology: Topology) -> bool:
    bus = element.buses[0]
    return element.kind in INJECTORS and element.phases < 3 and bus in topology.neutral and (bus, 0) in element.nodes


def _holds_voltage(engine: Engine, element: Element) -> bool:
    if element.kind != "generator":
        return False
    engine.Generators.Name(element.short_name)
    return bool(engine.Generators.Model() == _VOLTAGE_MODEL)


def _connections(
    engine: Engine, elements: Sequence[Element], topology: Topology, names: _Names
) -> tuple[list[Branch], list[tuple[str, str]], dict[str, float]]:
    branches, links, rated_kva = [], [], {}
    for element in filter(topology.conducts, elements):
        name, buses = names.element(element), names.buses(element)
        if element.kind == "line":
            branches.append(read_line(engine, element, topology, name=name, buses=buses))
        elif element.kind in TRANSFORMERS:
            branch, rated_kva[name] = read_transformer(engine, element, name=name, buses=buses)
            branches.append(branch)
        else:
            links.append((buses[0], buses[1]))
    return branches, links, rated_kva


def _dead_warnings(
    elements: Sequence[Element], topology: Topology, names: _Names, sources: Mapping[str, str]
) -> list[str]:
    dead = set(topology.dead_buses)
    found = {
        "Buses with no path to a source are left out": list(map(names.bus, topology.dead_buses)),
        "Loads and generators on dead buses are left out": [
            names.element(element) for element in elements if element.kind in INJECTORS and element.buses[0] in dead
        ],
        "Open, between a live bus and a dead one, are": [
            names.element(e) for e in elements if e.opened and dead & set(e.buses) and set(e.buses) - dead
        ],
    }
    warnings = _listed(found)
    touched = {bus for e in elements if e.kind != "vsource" and len(set(e.buses)) > 1 for bus in names.buses(e)}
    if dead and touched.isdisjoint(sources.values()):
        name, bus = next(iter(sources.items()))
        warnings.append(
            f'{name} is at bus "{bus}", which no line or transformer touches. Give it the feeder\'s first bus, with '
            "Bus1= on the New Circuit line."
        )
    return warnings


def _topology_warnings(elements: Sequence[Element], topology: Topology, names: _Names) -> list[str]:
    found = {
        "Dead nodes on live buses are left out": [f"{names.bus(bus)}.{n}" for bus, n in topology.dead_nodes],
        "Live nodes above 3 are solved, but not reported": [
            f"{names.bus(bus)}.{n}" for bus, live in topology.live.items() for n in live if n > 3
        ],
        "Phases stand at unequal voltages to earth, as on a high-leg delta, so p.u. and limits mislead at buses": [
            names.bus(bus) for bus in topology.live if topology.is_lopsided(bus)
        ],
        "The model has faults switched on, and they stay on": [
            names.element(element) for element in elements if element.kind == "fault"
        ],
    }
    return _listed(found)


def _listed(found: Mapping[str, list[str]]) -> list[str]:
    return [f"{what} ({len(which)}): {listing(which, 5)}." for what, which in found.items() if which]


def _state_warnings(engine: Engine, followed: Collection[str]) -> list[str]:
    """What a run resets or holds still."""
    solution = engine.Solution
    leftovers = {
        f"LoadMult={solution.LoadMult():g}": solution.LoadMult() != 1,
        f"GenMult={solution.GenMult():g}": solution.GenMult() != 1,
        f"Year={solution.Year()}": solution.Year() != 0,
        "LoadModel=Admittance": solution.LoadModel() != 1,
    }
    warnings = []
    if settings := [setting for setting, is_left in leftovers.items() if is_left]:
        warnings.append(f"The model leaves {', '.join(settings)} set. This is reset for the run.")
    if solution.ControlMode() == CONTROLS_OFF and (count := engine.RegControls.Count() + engine.CapControls.Count()):
        warnings.append(
            f"The script leaves ControlMode=Off, so its regulator and capacitor controls ({count}) do not act. To have "
            'them followed, end it with "Set ControlMode=Static".'
        )
    counts = Counter(name.partition(".")[0] for name in engine.Circuit.AllElementNames() if name not in followed)
    if controls := [f"{counts[kind]} {kind}" for kind in _CONTROLS if counts[kind]]:
        warnings.append(
            f"The model has controls that a run does not follow ({', '.join(controls)}). What they act on keeps its "
            "set points, or behind the head is estimated as if it had no control."
        )
    return warnings
