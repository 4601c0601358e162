"""Which nodes of an open circuit are live, which are neutrals, and which are dead."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse.linalg import splu

from dssrecon.backends.opendss.engine.elements import (
    INJECTORS,
    Element,
    Node,
    admittance,
    node_order,
    source_currents_amp,
)
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.core.graph import Graph
from dssrecon.errors import InputError

TRANSFORMERS = frozenset({"transformer", "autotrans"})
# With no load, a neutral stands far under this share of its bus's phases, and no supply is under 10 V.
_LIVE_SHARE = 0.25
_LIVE_VOLT = 10.0
_POSITIVE_SEQUENCE = 1
_LOPSIDED_RATIO = 1.4


@dataclass(frozen=True)
class Topology:
    """By the engine's bus names, in its order. A bus with no live node is only in `dead_buses`."""

    live: dict[str, tuple[int, ...]]
    neutral: dict[str, int]  # only where there is an explicit one
    no_load_volt: dict[str, float]  # to earth, the mean of the live nodes
    phasors_volt: dict[Node, complex]  # with no load
    dead_buses: tuple[str, ...]
    dead_nodes: dict[Node, None]  # in order; on buses that are otherwise live

    def is_live(self, node: Node) -> bool:
        return node[1] in self.live.get(node[0], ())

    def is_split_phase(self, bus: str) -> bool:
        volts = [self.phasors_volt[bus, number] for number in self.live[bus]]
        return len(volts) == 2 and abs(sum(volts)) < _LIVE_SHARE * abs(volts[0])

    def is_lopsided(self, bus: str) -> bool:
        """Whether its phases stand at very different voltages to earth, as on a high-leg delta."""
        sizes = [abs(self.phasors_volt[bus, number]) for number in self.live[bus]]
        return max(sizes) > _LOPSIDED_RATIO * min(sizes)

    def conducts(self, element: Element) -> bool:
        """Whether it carries a live conductor from one bus to another."""
        if len(set(element.buses)) == 1:
            return False
        for path in conducting_paths(element):
            if len({bus for bus, number in path if number in self.live.get(bus, ())}) > 1:
                return True
        return False


def conducting_paths(element: Element) -> Iterator[list[Node]]:
    """The groups of nodes that an element joins: a group for each conductor, or one for a transformer."""
    if element.kind in TRANSFORMERS:
        yield [
            node
            for terminal in range(len(element.buses))
            if not element.opened.issuperset(terminal * element.conductors + k for k in range(element.phases))
            for node in element.terminal(terminal)
        ]
    elif len(element.buses) == 2 and element.kind != "vsource" and element.kind not in INJECTORS:
        size = element.conductors
        for near in range(size):
            if near not in element.opened and near + size not in element.opened:
                yield [element.nodes[near], element.nodes[near + size]]


def survey(engine: Engine, elements: Sequence[Element]) -> Topology:
    """Trace the conductors from the sources, and solve with no load. The circuit is left as it was."""
    if engine.Settings.CktModel() == _POSITIVE_SEQUENCE:
        raise InputError(
            "The model is a positive-sequence one, in which one phase stands for three (MakePosSeq, or "
            "CktModel=Positive). Give the three-phase model without those commands, and use --balanced."
        )
    sources = [element for element in elements if element.kind == "vsource" and not element.is_switched_off]
    paths = [path for element in elements for path in conducting_paths(element)]
    reached = Graph([node for node in path if node[1]] for path in paths).reach(
        node for source in sources for node in source.nodes if node[1]
    )
    order = node_order(engine)
    volt = _no_load_volt(engine, elements, order, reached)
    returns = _return_nodes(elements)

    by_bus = defaultdict(list)
    for bus, number in order:
        by_bus[bus].append(number)
    live, neutral, no_load_volt, dead_buses, dead_nodes = {}, {}, {}, [], []
    for bus, numbers in by_bus.items():
        sizes = {number: abs(volt.get((bus, number), 0.0)) for number in sorted(numbers)}
        floor_volt = max(_LIVE_SHARE * max(sizes.values()), _LIVE_VOLT)
        phases = tuple(number for number, size in sizes.items() if size > floor_volt)
        if not phases:
            dead_buses.append(bus)
            continue
        live[bus] = phases
        no_load_volt[bus] = sum(sizes[number] for number in phases) / len(phases)
        idle = [number for number in sizes if number not in phases]
        if neutrals := [number for number in idle if (bus, number) in returns]:
            neutral[bus] = min(neutrals, key=lambda number: (number < 4, number))
        dead_nodes += [(bus, number) for number in idle if number not in neutrals]
    if not live:
        raise InputError(
            "No bus of the network has a voltage. Its source is disabled, is set to zero, or has another "
            "frequency than the circuit."
        )
    return Topology(live, neutral, no_load_volt, volt, tuple(dead_buses), dict.fromkeys(dead_nodes))


def _no_load_volt(
    engine: Engine, elements: Sequence[Element], order: list[Node], reached: set[Node]
) -> dict[Node, complex]:
    kept = [index for index, node in enumerate(order) if node in reached]
    if not kept:
        return {}
    place = {order[index]: row for row, index in enumerate(kept)}
    y_siemens = admittance([element for element in elements if element.kind not in INJECTORS], place)
    try:
        volt = splu(y_siemens.tocsc()).solve(source_currents_amp(engine)[kept])
    except RuntimeError as error:
        if "singular" not in str(error):  # out of memory
            raise
        raise InputError(
            "The network cannot be solved even with no load: an element has no impedance, or a part of it "
            "has no path to earth."
        ) from error
    return dict(zip(place, volt.tolist(), strict=True))


def _return_nodes(elements: Sequence[Element]) -> set[Node]:
    """Nodes with a metallic path to earth, or to the star point of a transformer or source."""
    metal = [e for e in elements if e.kind == "line" or (e.kind == "reactor" and not _is_three_phase_shunt(e))]
    wires = [path for element in metal for path in conducting_paths(element)]
    earths = [node for path in wires for node in path if node[1] == 0]
    stars = [
        element.terminal(terminal)[-1]
        for element in elements
        if element.kind in TRANSFORMERS
        for terminal in range(len(element.buses))
    ]
    stars += [node for element in elements if element.kind == "vsource" for node in element.terminal(1)]
    return Graph(wires).reach(earths + stars)


def _is_three_phase_shunt(element: Element) -> bool:
    return element.phases == 3 and len(set(element.buses)) == 1


def levels(elements: Sequence[Element], topology: Topology) -> list[set[str]]:
    """The live buses, grouped into the parts that lie between transformers."""
    graph = Graph(
        element.buses for element in elements if element.kind not in TRANSFORMERS and topology.conducts(element)
    )
    found, seen = [], set[str]()
    for bus in topology.live:
        if bus not in seen:
            found.append(graph.reach([bus]))
            seen |= found[-1]
    return found


def three_wire_buses(elements: Sequence[Element], topology: Topology) -> set[str]:
    """Those on a level where no source or winding gives a return path, as behind a delta winding."""
    earthed = {element.buses[0] for element in elements if element.kind == "vsource"}
    for element in elements:
        if element.kind in TRANSFORMERS:
            # A delta winding has a spare conductor, with next to no admittance.
            sizes = abs(element.y_siemens.diagonal()).reshape(len(element.buses), -1)
            used = (sizes > 1e-3 * sizes.max(axis=1, keepdims=True)).ravel()
            earthed |= {
                node[0]
                for node, in_use in zip(element.nodes, used, strict=True)
                if in_use and not topology.is_live(node)
            }
    return {bus for level in levels(elements, topology) if not level & earthed for bus in level}


_ROUND_OFF = 1e-11


def is_symmetric(elements: Sequence[Element], replaced: Collection[str]) -> bool:
    """Whether nothing changes when every phase takes the next one's place.

    The loads and generators on the buses in `replaced` do not count.
    """
    kept = [e for e in elements if e.kind not in INJECTORS or e.buses[0] not in replaced]
    for element in kept:
        if element.phases != 3 or element.opened or any(number > 3 for _, number in element.nodes):
            return False
        if element.kind == "isource" or [number for _, number in element.nodes[:3]] != [1, 2, 3]:
            return False
    buses = dict.fromkeys(bus for element in kept for bus in element.buses)
    y_siemens = admittance(kept, {node: row for row, node in enumerate(product(buses, (1, 2, 3)))}).tocsr()
    turned = np.roll(np.arange(3 * len(buses)).reshape(-1, 3), 1, axis=1).ravel()
    changes = abs(y_siemens[turned][:, turned] - y_siemens).sum(axis=1)
    return bool((changes <= _ROUND_OFF * abs(y_siemens).sum(axis=1)).all())


# A leak this small is lost in the round-off of the series admittances, and earthing it moves no live voltage.
_LEAST_LEAK_SIEMENS = 1e-7
_LEAST_LEAK_SHARE = 1e-11


def floating_nodes(elements: Sequence[Element], in_use: Collection[Node]) -> list[Node]:
    """One node of each such group of conductors. A tie to earth there carries no current."""
    idle = {node: None for element in elements for node in element.nodes if node[1] and node not in in_use}
    if not idle:
        return []
    near = [element for element in elements if not idle.keys().isdisjoint(element.nodes)]
    place = {node: row for row, node in enumerate(idle)}
    y_siemens = admittance(near, place).tocsr()
    graph = Graph(path for element in near if element.kind not in TRANSFORMERS for path in conducting_paths(element))
    found, seen = [], set[Node]()
    for node in idle:
        if node in seen:
            continue
        seen |= (group := graph.reach([node]))
        if group <= idle.keys():
            rows = np.array([place[member] for member in group])
            own_siemens = y_siemens[rows][:, rows]
            if abs(own_siemens.sum()) < max(_LEAST_LEAK_SIEMENS, _LEAST_LEAK_SHARE * abs(own_siemens).max()):
                found.append(node)
    return found
