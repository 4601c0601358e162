"""Lay out a feeder with no coordinates: like a single-line diagram, or by distance along its lines if it is meshed."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, shortest_path
from scipy.spatial.distance import cdist

from dssrecon.core.arrays import Floats, Ints


def schematic(graph: Any, head: int) -> tuple[Floats, Ints]:
    """The places, and each bus's parent, which is to its left. Only lines that close a loop can cross."""
    xy, parents = np.zeros((graph.shape[0], 2)), np.full(graph.shape[0], -1)
    _, island = connected_components(graph, directed=False)
    firsts = np.unique(island, return_index=True)[1]
    floor = 0.0
    for root in (head, *(bus for bus in firsts if island[bus] != island[head])):
        order, parent = breadth_first_order(graph, root, directed=False)
        own = _tree(order.tolist(), parent.tolist())
        own[:, 1] += floor - own[:, 1].max()
        xy[order], floor = own, own[:, 1].min() - 2
        parents[order[1:]] = parent[order[1:]]
    return xy, parents


def _tree(order: list[int], parent: list[int]) -> Floats:
    children: dict[int, list[int]] = {bus: [] for bus in order}
    column, height = dict.fromkeys(order, 0), dict.fromkeys(order, 0)
    for bus in order[1:]:
        children[parent[bus]].append(bus)
        column[bus] = column[parent[bus]] + 1
    for bus in reversed(order[1:]):
        height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)

    row: dict[int, int] = {}
    taken = np.zeros((2, height[order[0]] + 1), int)  # the outermost row in use in each column, above and below
    waiting: list[tuple[int, int | None]] = [(order[0], None)]
    while waiting:
        bus, side = waiting.pop()
        level = 0
        if bus != order[0]:
            span = slice(column[bus] - 1, column[bus] + height[bus])
            side = int(taken[:, span].max(axis=1).argmin()) if side is None else side
            taken[side, span] = level = taken[side, span].max() + 1
        # Laterals further along are taken first, so that the earlier ones pass outside them.
        while True:
            row[bus] = -level if side else level
            if not children[bus]:
                break
            bus, *laterals = sorted(children[bus], key=height.__getitem__, reverse=True)
            waiting += [(lateral, side) for lateral in laterals]
    # A last bus stops short of its column, so that stubs on neighbouring buses can share a row.
    return np.array([(column[bus] - (0 if children[bus] else 0.4), row[bus]) for bus in order], float)


_PIVOTS = 50
_ROUNDS = 80
_MOST_RELAXED = 1000  # buses: the work grows with their square


def mesh_layout(graph: Any) -> Floats:
    """For a connected graph. Pivot MDS (Brandes and Pich) gives the outline, and stress majorisation opens it up."""
    count = graph.shape[0]
    pivots = np.linspace(0, count - 1, min(count, _PIVOTS)).astype(int)
    squares = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    xy = vectors[:, :2] * np.sqrt(sizes[:2])
    # Buses that hang from the same bus would otherwise share a point.
    xy = xy * np.sqrt(squares.max()) / np.ptp(xy) + np.random.default_rng(0).normal(0, 0.1, xy.shape)
    return _relaxed(xy, graph) if count <= _MOST_RELAXED else np.asarray(xy)


def _relaxed(xy: Floats, graph: Any) -> Floats:
    steps = shortest_path(graph, directed=False, unweighted=True)
    np.fill_diagonal(steps, np.inf)
    weight = steps**-2.0
    for _ in range(_ROUNDS):
        push = 1 / (steps * np.maximum(cdist(xy, xy), 1e-9))
        xy = ((weight - push) @ xy + push.sum(axis=1, keepdims=True) * xy) / weight.sum(axis=1, keepdims=True)
    return xy
