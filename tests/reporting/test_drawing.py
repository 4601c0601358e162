"""Layouts, distances and thinning."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from dssrecon.reporting.geometry import geometry
from dssrecon.reporting.thinning import peak_rows


def feeder(count, edges, places=(), length_km=0.1):
    places = dict(places)
    return {
        "head": {"bus": "0"},
        "buses": [
            dict(zip(("name", "x", "y"), (str(k), *places.get(k, (None, None))), strict=True)) for k in range(count)
        ],
        "branches": [
            {"kind": "line", "buses": list(map(str, edge)), "length_km": length_km, "r_ohm": 0.02} for edge in edges
        ],
        "links": [],
    }


def chain(count):
    return [(k, k + 1) for k in range(count - 1)]


@pytest.mark.parametrize("seed", range(8))
def test_no_lines_of_a_tree_cross(seed):
    random = np.random.default_rng(seed)
    edges = [(int(random.integers(max(k - 1 - 3 * seed, 0), k)), k) for k in range(1, 70)]
    xy = geometry(feeder(70, edges)).xy
    assert pdist(xy).min() >= 0.5

    def boxes(parent, child):
        corner = (xy[parent, 0], xy[child, 1])
        return [np.sort([end, corner], axis=0) for end in (xy[parent], xy[child])]

    drawn = {edge: boxes(*edge) for edge in edges}
    for one, other in combinations(edges, 2):
        if not set(one) & set(other):
            assert not any((a[0] <= b[1]).all() and (b[0] <= a[1]).all() for a in drawn[one] for b in drawn[other])


def test_a_grid_is_drawn_as_a_grid():
    edges = [(k, k + 1) for k in range(36) if k % 6 < 5] + [(k, k + 6) for k in range(30)]
    shape = geometry(feeder(36, edges))
    true = np.array([divmod(k, 6) for k in range(36)])
    assert np.corrcoef(pdist(shape.xy), pdist(true))[0, 1] > 0.99
    assert shape.distance == pytest.approx(100 * true.sum(axis=1))


def test_a_ring_and_an_island():
    shape = geometry(feeder(8, [*chain(6), (0, 5), (6, 7)]))
    assert shape.elbows.count(False) == 1
    assert pdist(shape.xy).min() >= 0.5
    assert shape.distance.tolist() == [0, 100, 200, 300, 200, 100, np.inf, np.inf]


def test_a_lone_bus():
    assert np.isfinite(geometry(feeder(1, [])).xy).all()


def test_buses_without_coordinates_go_beside_a_neighbour():
    shape = geometry(feeder(12, chain(12), {k: (1000 + 10 * k, 500) for k in range(10)}))
    assert shape.guessed == 2
    assert np.diff(shape.xy[:10], axis=0) == pytest.approx(np.tile([1 / 9, 0], (9, 1)))
    assert 0 < np.linalg.norm(shape.xy[10] - shape.xy[9]) < 1 / 9


@pytest.mark.parametrize("places", [{0: (1, 1), 5: (2, 2)}, dict.fromkeys(range(12), (0, 0))])
def test_too_few_places_give_a_schematic(places):
    assert geometry(feeder(12, chain(12), places)).guessed is None


def test_degrees_of_longitude_shrink_with_latitude():
    xy = geometry(feeder(3, chain(3), enumerate([(10, 60), (10.002, 60), (10.002, 60.001)]))).xy
    assert np.linalg.norm(xy[1] - xy[0]) == pytest.approx(np.linalg.norm(xy[2] - xy[1]), rel=1e-3)


def test_resistance_stands_in_for_unknown_lengths():
    shape = geometry(feeder(3, chain(3), length_km=None))
    assert shape.distance_title.endswith("(mΩ)")
    assert shape.distance == pytest.approx([0, 20, 40])


def test_thinning_keeps_spikes_and_gaps():
    values = np.random.default_rng(0).normal(size=10_007)
    spikes = np.array([0, 1234, 7777, 10_006])
    values[spikes] = [9, -9, 8, -8]
    values[4000:4500] = np.nan
    rows = peak_rows(values, 200)
    assert len(rows) <= 200
    assert set(spikes) <= set(rows)
    assert np.isnan(values[rows]).any()
