"""Lay out a meshed network so that distances on the page follow distances along its lines."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from dssrecon.arrays import Floats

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
