"""The model's lines, transformers, loads and generators, as solver-neutral data."""

from typing import Literal

import numpy as np

from dssrecon.backends.opendss.engine.elements import Element, Node
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.bases import ROOT_3, windings
from dssrecon.backends.opendss.model.topology import Topology
from dssrecon.core.feeder import Branch, Connection, Injection
from dssrecon.errors import UnsupportedError

# By the engine's code for a unit of length; 0 is "none".
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 0.0254e-3, 7: 1e-5, 8: 1e-6}


def read_line(engine: Engine, line: Element, topology: Topology, *, name: str, buses: tuple[str, ...]) -> Branch:
    interface = engine.dss_lib
    interface.Lines_Set_idx(line.class_index)
    unit_km = _KM.get(interface.Lines_Get_Units())
    z_ohm = _series_ohm(line, topology)
    return Branch(
        name,
        "switch" if interface.Lines_Get_IsSwitch() else "line",
        buses,
        (line.rated_amp if line.rated_amp > 0 else np.nan,) * 2,
        z_ohm.real,
        z_ohm.imag,
        unit_km and interface.Lines_Get_Length() * unit_km,
    )


def read_transformer(
    engine: Engine, transformer: Element, *, name: str, buses: tuple[str, ...]
) -> tuple[Branch, float]:
    """The branch, and its rating in kVA."""
    rated = windings(engine, transformer)
    factor = 1.0 if transformer.phases == 1 else transformer.phases / ROOT_3
    amps = [winding.kva / winding.kv / factor for winding in rated]
    if transformer.phases == 1 and len(rated) == 3 and buses[1] == buses[2]:
        # Each half of a centre-tapped secondary is modelled at the full kVA, and carries half.
        amps[1:] = [min(amp, rated[0].kva / (rated[1].kv + rated[2].kv)) for amp in amps[1:]]
    return Branch(name, "transformer", buses, tuple(amps)), rated[0].kva


def _series_ohm(line: Element, topology: Topology) -> complex:
    """Self less mutual impedance of the phases, which is the positive sequence."""
    size = line.conductors
    closed = [k for k in range(size) if k not in line.opened and k + size not in line.opened]
    y_siemens = -line.y_siemens[:size, size:]
    z_ohm = np.linalg.inv(y_siemens if len(closed) == size else y_siemens[np.ix_(closed, closed)])
    live = [row for row, k in enumerate(closed) if topology.is_live(line.nodes[k])]
    rows, cells = live if len(live) > 1 else range(len(closed)), z_ohm.tolist()
    count, own_ohm = len(rows), complex(sum(cells[row][row] for row in rows))
    whole_ohm = complex(sum(cells[row][column] for row in rows for column in rows))
    return own_ohm if count == 1 else (own_ohm * count - whole_ohm) / (count * (count - 1))


_SIZES: dict[str, tuple[Literal["load", "pv", "storage"], tuple[str, ...]]] = {
    "load": ("load", ("kw",)),
    "indmach012": ("load", ("kw",)),
    "generator": ("pv", ("kw",)),
    "pvsystem": ("pv", ("pmpp", "kva")),  # the smaller of array and inverter
    "storage": ("storage", ("kwrated",)),
}


def is_delta(engine: Engine, element: Element) -> bool:
    if element.kind == "load":
        engine.dss_lib.Loads_Set_idx(element.class_index)
        return bool(engine.dss_lib.Loads_Get_IsDelta())
    engine.Circuit.SetActiveElement(element.name)
    return bool(engine.Properties.Value("conn").lower() in ("delta", "ll"))


def node_pairs(element: Element, *, delta: bool) -> list[tuple[Node, Node]]:
    """The two nodes that each single-phase share sits across."""
    nodes = element.nodes
    if delta:
        return [(nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(element.phases)]
    star = nodes[element.phases] if len(nodes) > element.phases else (element.buses[0], 0)
    return [(node, star) for node in nodes[: element.phases]]


def read_injection(engine: Engine, element: Element, topology: Topology, *, name: str, bus: str) -> Injection | None:
    """With only its live connections. None for a class that has no size in kW, and for one that is switched open."""
    if element.kind not in _SIZES or element.is_switched_off:
        return None
    connections = []
    cut = {node for place, node in enumerate(element.nodes) if place in element.opened or node in topology.dead_nodes}
    for pair in node_pairs(element, delta=is_delta(engine, element)):
        live = [node[1] for node in pair if topology.is_live(node)]
        if any(number > 3 for number in live):
            raise UnsupportedError(f'{name} is on a live node above 3 at bus "{bus}". Phases must be nodes 1 to 3.')
        if live and not any(node in cut and node[1] <= 3 for node in pair):
            connections.append(Connection(*dict.fromkeys(live)))
    kind, properties = _SIZES[element.kind]
    if element.kind == "load":
        capacity_kw = float(engine.dss_lib.Loads_Get_kW())
    else:
        capacity_kw = min(float(engine.Properties.Value(size)) for size in properties)
    capacity_kw *= (len(connections) or element.phases) / element.phases
    return Injection(name, bus, kind, capacity_kw, tuple(connections))
