"""Sparse matrices from the elements' primitive admittances."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.network.opendss.elements import Element, Node


def selection(nodes: Sequence[Node], place: Mapping[Node, int]) -> Any:
    """Picks the voltages of `nodes` from a vector ordered by `place`. Nodes that it lacks are at earth."""
    columns = np.array([place.get(node, -1) for node in nodes], dtype=int)
    (rows,) = np.nonzero(columns >= 0)
    return sparse.csr_array((np.ones(len(rows), complex), (rows, columns[rows])), (len(nodes), len(place)))


def conductor_matrices(elements: Sequence[Element], place: Mapping[Node, int]) -> tuple[Any, Any]:
    """The voltage of each conductor of the elements, and its current into them, from the node voltages."""
    volt = selection([node for element in elements for node in element.nodes], place)
    starts = np.cumsum([0, *(len(element.nodes) for element in elements)])
    by_size = defaultdict(list)
    for index, element in enumerate(elements):
        by_size[len(element.nodes)].append(index)
    primitive = sparse.csr_array((starts[-1], starts[-1]), dtype=complex)
    for size, indices in by_size.items():
        rows, columns = (starts[indices][:, None, None] + grid for grid in np.indices((size, size)))
        values = np.array([elements[index].y_siemens for index in indices])
        primitive += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), primitive.shape)
    return volt, primitive @ volt


def admittance(elements: Sequence[Element], place: Mapping[Node, int]) -> Any:
    """The nodal admittance matrix of these elements alone."""
    volt, amp = conductor_matrices(elements, place)
    return volt.T @ amp
