"""Read an OpenDSS circuit, in the state that its script leaves it, as a `Grid`."""

from collections import defaultdict
from collections.abc import Collection

from dssrecon.backends.opendss.convert.circuit import Circuit
from dssrecon.backends.opendss.convert.injections import read_injections
from dssrecon.backends.opendss.convert.lines import read_line, read_shunt, read_sources
from dssrecon.backends.opendss.convert.transformers import read_transformers, split_banks
from dssrecon.backends.opendss.engine.elements import INJECTORS, Element, read_elements
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.model.bases import ROOT_3, voltage_bases, windings
from dssrecon.backends.opendss.model.topology import survey
from dssrecon.core.graph import Graph
from dssrecon.core.grid import Bus, Grid, Notes

_PASSIVE = ("line", "reactor", "capacitor", "fault")
_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher")


def read_opendss(script: Script, *, balanced: bool, without: Collection[str] = (), load_scaling: bool = True) -> Grid:
    """Raises `UnsupportedError` for what sequence quantities cannot hold, unless `balanced` settles it."""
    with open_engine(script) as engine:
        notes = Notes()
        _hold_still(engine, notes, load_scaling=load_scaling)
        elements = read_elements(engine)
        topology = survey(engine, elements)
        bases_volt, base_warnings = voltage_bases(engine, elements, topology)
        circuit = Circuit(
            engine,
            balanced,
            notes,
            script.spellings,
            topology,
            {element.name: element for element in elements},
            {bus: float(f"{volt * ROOT_3 / 1e3:.12g}") for bus, volt in bases_volt.items()},
        )
        for element in elements:
            if element.kind not in (*_PASSIVE, *INJECTORS, "transformer", "vsource"):
                notes.refuse("The converter has no model of these elements", circuit.label(element))
        places = _coordinates(engine)
        injections = read_injections(circuit, without)
        elements = _with_known_buses(circuit, _all_closed(engine, elements))
        _check_buses(circuit, elements)

        banks, others = split_banks(elements)
        passive = [element for element in others if element.kind in _PASSIVE]
        lines = [read_line(circuit, element) for element in passive if len(set(element.buses)) == 2]
        shunts = [read_shunt(circuit, element) for element in passive if len(set(element.buses)) == 1]
        return Grid(
            name=script.spellings.get(f"circuit.{engine.Circuit.Name()}", engine.Circuit.Name()),
            frequency_hz=engine.Solution.Frequency(),
            buses={
                bus: Bus(bus, script.spellings.get(bus, bus), kv, bus in topology.live, places.get(bus))
                for bus, kv in circuit.kv.items()
            },
            sources=read_sources(circuit),
            lines=tuple(filter(None, lines)),
            transformers=read_transformers(circuit, banks, passive),
            shunts=tuple(filter(None, shunts)),
            injections=injections,
            warnings=(*base_warnings, *notes.close()),
        )


def _hold_still(engine: Engine, notes: Notes, *, load_scaling: bool) -> None:
    """One snapshot, with taps, capacitors and inverters where the model leaves them."""
    if engine.Solution.Mode():
        notes.warn("Load shapes are left out, and the model is taken as a snapshot", f"mode {engine.Solution.ModeID()}")
    for name in engine.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in _CONTROLS:
            notes.warn("Controls are left out, so taps and set points stay where the model leaves them", name)
    engine.Text.Command("set mode=snapshot controlmode=off")
    if not load_scaling:
        engine.Text.Command("set loadmult=1 genmult=1 year=0 loadmodel=powerflow")


def _coordinates(engine: Engine) -> dict[str, tuple[float, float]]:
    places = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        if engine.Bus.Coorddefined():
            places[bus.lower()] = engine.Bus.X(), engine.Bus.Y()
    return places


def _all_closed(engine: Engine, elements: list[Element]) -> list[Element]:
    """With every branch closed and enabled, since the engine gives no impedance for one that is not."""
    enabled = {element.name for element in elements}
    names = map(str.lower, engine.Circuit.AllElementNames())
    idle = [name for name in names if name.startswith(("line.", "transformer.")) and name not in enabled]
    idle += [e.name for e in elements if e.opened and e.kind != "vsource" and len(set(e.buses)) > 1]
    for name in idle:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(True)
        for terminal in range(engine.CktElement.NumTerminals()):
            for conductor in range(engine.CktElement.NumConductors()):
                engine.CktElement.Close(terminal + 1, conductor + 1)
    return read_elements(engine) if idle else elements


def _with_known_buses(circuit: Circuit, elements: list[Element]) -> list[Element]:
    """Give dead buses the base of their level. What is on a level that has none is left out."""
    graph = Graph(element.buses for element in elements if element.kind in _PASSIVE)
    ratings = dict(circuit.kv)
    for element in elements:
        if element.kind == "transformer" and not circuit.kv.keys() >= set(element.buses):
            for bus, winding in zip(element.buses, windings(circuit.engine, element), strict=True):
                ratings.setdefault(bus, winding.kv * (1 if element.phases > 1 else ROOT_3))
    seen: set[str] = set()
    for start, kv in ratings.items():
        if start not in seen:
            level = graph.reach([start])
            seen |= level
            circuit.kv.update({bus: kv for bus in sorted(level) if bus not in circuit.kv})
    known = defaultdict(list)
    for element in elements:
        if element.kind not in INJECTORS:
            known[circuit.kv.keys() >= set(element.buses)].append(element)
    for element in known[False]:
        circuit.notes.warn(
            "Elements on islands with no source and no voltage base are left out", circuit.label(element)
        )
    return known[True]


def _check_buses(circuit: Circuit, elements: list[Element]) -> None:
    for element in elements:
        if element.kind in _PASSIVE and circuit.conducts(element) and len({circuit.kv[b] for b in element.buses}) > 1:
            circuit.notes.refuse(
                "These join buses that the model gives different voltage bases", circuit.label(element)
            )
    for bus, numbers in circuit.topology.live.items():
        sizes = [abs(circuit.topology.phasors_volt[bus, number]) for number in numbers]
        if min(sizes) < 0.7 * max(sizes):
            circuit.notes.refuse(
                "Even with no load, the phases of these buses differ too much to be taken as one",
                circuit.spellings.get(bus, bus),
            )
