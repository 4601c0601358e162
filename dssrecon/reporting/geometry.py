"""Where to draw each bus, and how far it is from the head."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from dssrecon.core.arrays import Floats, Ints
from dssrecon.reporting.columns import numbers
from dssrecon.reporting.layout import mesh_layout, schematic
from dssrecon.results.geojson import looks_like_degrees

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_MESHED = 0.08  # loops for each bus, beyond which a single-line diagram is a tangle
_TINY = 1e-9  # in a sparse graph, a weight of zero is no edge
# Switches and jumpers often have no length. Beyond this share of the resistance, real lines lack one too.
_MOST_UNMEASURED = 0.05


@dataclass(frozen=True)
class Geometry:
    edges: list[tuple[int, int]]  # buses by their place in feeder.json
    elbows: list[bool] | None  # in a single-line diagram, whether each edge turns a corner; a loop's last does not
    xy: Floats
    guessed: int | None  # buses that were put beside a neighbour; None if the whole layout is ours
    parent: Ints  # the next bus towards the head, or -1
    distance: Floats
    distance_title: str

    @property
    def outline(self) -> dict[str, Any]:
        """As `feederLines` in plot.js takes it."""
        x, y = (numbers(values, 5) for values in self.xy.T)
        return {"x": x, "y": y, "edges": self.edges, "elbows": self.elbows}

    @property
    def outward(self) -> list[int]:
        """The buses depth first from the head, so that lines drawn in this order run on from each other."""
        children: dict[int, list[int]] = defaultdict(list)
        for bus, parent in enumerate(self.parent.tolist()):
            children[parent].append(bus)
        order, waiting = [], children[-1]
        while waiting:
            order.append(waiting.pop())
            waiting += children[order[-1]]
        return order


def geometry(feeder: Mapping[str, Any]) -> Geometry:
    index = {bus["name"]: place for place, bus in enumerate(feeder["buses"])}
    joins = [*feeder["branches"], *({"buses": pair, "kind": "link"} for pair in feeder["links"])]
    title, weight = _measure([one for one in joins if one["kind"] == "line"])
    lengths: dict[tuple[int, int], float] = {}
    for join in joins:
        first, *others = (index[name] for name in join["buses"])
        for edge in ((min(first, other), max(first, other)) for other in others if other != first):
            lengths[edge] = min(lengths.get(edge, np.inf), max(weight(join), _TINY))
    ends = np.array(list(lengths), int).reshape(-1, 2).T
    graph = coo_array((list(lengths.values()), tuple(ends)), shape=(len(index),) * 2).tocsr()
    head = index[feeder["head"]["bus"]]
    distance, parent = dijkstra(graph, directed=False, indices=head, return_predecessors=True)
    parent = np.maximum(parent, -1)

    xy = np.array([(bus["x"], bus["y"]) for bus in feeder["buses"]], float)
    placed = np.isfinite(xy).all(axis=1)
    edges = list(lengths)
    # Exports often fill in one point, such as (0, 0), for every bus that they cannot place.
    if len(np.unique(xy[placed], axis=0)) >= max(len(xy) / 3, 2) and (filled := _filled(xy, graph)) is not None:
        return Geometry(edges, None, filled, int((~placed).sum()), parent, distance, title)
    if np.isfinite(distance).all() and len(edges) - len(xy) >= max(_MESHED * len(xy), 2):
        xy = mesh_layout(graph)
        return Geometry(edges, None, xy / np.ptp(xy, axis=0).max(), None, parent, distance, title)
    xy, tree = schematic(graph, head)
    elbows = [bool(tree[one] == other or tree[other] == one) for one, other in edges]
    return Geometry(edges, elbows, xy, None, parent, distance, title)


def _measure(lines: list[Mapping[str, Any]]) -> tuple[str, Callable[[Mapping[str, Any]], float]]:
    """The axis title, and a function that gives a branch's length in its unit."""
    total_ohm = sum(line["r_ohm"] for line in lines)
    unmeasured_ohm = sum(line["r_ohm"] for line in lines if line["length_km"] is None)
    if unmeasured_ohm <= _MOST_UNMEASURED * total_ohm:
        return "Distance from the head (m)", lambda join: 1000 * (join.get("length_km") or 0.0)
    return "Line resistance from the head (mΩ)", lambda join: 1000 * join.get("r_ohm", 0.0)


def _filled(xy: Floats, graph: Any) -> Floats | None:
    """Scaled to a unit square, with each unplaced bus beside a neighbour. None if some have no placed one."""
    placed = np.isfinite(xy).all(axis=1)
    middle, span = np.median(xy[placed], axis=0), np.ptp(xy[placed], axis=0).max()
    in_degrees = looks_like_degrees(xy[placed])
    xy = np.asarray((xy - middle) / span)
    if in_degrees:
        xy[:, 0] *= np.cos(np.radians(middle[1]))
    steps, parent, _ = dijkstra(
        graph, False, np.flatnonzero(placed), unweighted=True, min_only=True, return_predecessors=True
    )
    if np.isinf(steps).any():
        return None
    reach = min(0.15 / np.sqrt(len(xy)), 0.2 / max(steps.max(), 1))
    angle = _GOLDEN_ANGLE * np.arange(len(xy))
    for bus in np.argsort(steps, kind="stable")[placed.sum() :]:
        if steps[bus] > 1:  # go on in much the same direction, so that a chain does not coil up
            angle[bus] = angle[parent[bus]] + 0.5 * np.sin(angle[bus])
        xy[bus] = xy[parent[bus]] + reach * np.array([np.cos(angle[bus]), np.sin(angle[bus])])
    return xy
