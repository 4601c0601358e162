"""Dead conductors with no path to earth, which make the network's matrix singular."""

from collections.abc import Collection, Sequence

import numpy as np

from dssrecon.network.graph import Graph
from dssrecon.network.opendss.elements import Element, Node
from dssrecon.network.opendss.stamps import admittance
from dssrecon.network.opendss.topology import TRANSFORMERS, conducting_paths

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
