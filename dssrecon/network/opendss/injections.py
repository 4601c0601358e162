"""The model's own loads, generators and stores: how they are connected, and how large they are."""

from typing import Literal

from dssrecon.errors import UnsupportedError
from dssrecon.network.feeder import Connection, Injection
from dssrecon.network.opendss.elements import Element, Node
from dssrecon.network.opendss.engine import Engine
from dssrecon.network.opendss.topology import Topology

_SIZES: dict[str, tuple[Literal["load", "pv", "storage"], tuple[str, ...]]] = {
    "load": ("load", ("kw",)),
    "indmach012": ("load", ("kw",)),
    "generator": ("pv", ("kw",)),
    "pvsystem": ("pv", ("pmpp", "kva")),  # the smaller of array and inverter
    "storage": ("storage", ("kwrated",)),
}


def is_delta(engine: Engine, element: Element) -> bool:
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
    cut = {*topology.dead_nodes, *(element.nodes[place] for place in element.opened)}
    for pair in node_pairs(element, delta=is_delta(engine, element)):
        live = [node[1] for node in pair if topology.is_live(node)]
        if any(number > 3 for number in live):
            raise UnsupportedError(f'{name} is on a live node above 3 at bus "{bus}". Phases must be nodes 1 to 3.')
        if live and not any(node in cut and node[1] <= 3 for node in pair):
            connections.append(Connection(*dict.fromkeys(live)))
    kind, properties = _SIZES[element.kind]
    capacity_kw = min(float(engine.Properties.Value(size)) for size in properties)
    capacity_kw *= (len(connections) or element.phases) / element.phases
    return Injection(name, bus, kind, capacity_kw, tuple(connections))
