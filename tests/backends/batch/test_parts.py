"""The batch backend's parts and tiles, against one plain solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dssrecon.backends.batch import linear
from dssrecon.backends.batch.partition import CUT
from dssrecon.backends.batch.tiles import Tiles, tiled
from tests.backends.circuits import opened, some_powers
from tests.support import MASTER


def random_network(seed, buses=150):
    """A seeded tree of cables with a few loops, and a home on every other bus."""
    random = np.random.default_rng(seed)
    ends = [(f"n{random.integers(max(k - 6, 0), k)}" if k else "Busbar", f"n{k}") for k in range(buses)]
    ends += [(f"n{a}", f"n{b}") for a, b in random.choice(buses, (seed, 2), replace=False)]
    lines = [f"New Line.x{k} bus1={a} bus2={b} linecode=cable length=4 units=m\n" for k, (a, b) in enumerate(ends)]
    homes = [f"n{k},load,5,{random.choice(['1', '2', '3', '123'])}\n" for k in range(0, buses, 2)]
    return MASTER + "".join(lines), "bus,kind,capacity_kw,phases\n" + "".join(homes)


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("seed", [0, 3, 20])
def test_a_network_in_parts_has_the_engines_voltages(tmp_path, monkeypatch, seed, balanced):
    monkeypatch.setattr(linear, "_DENSE_ADVANTAGE", 0 if seed == 3 else 100)
    with opened(tmp_path, "batch", *random_network(seed), balanced=balanced) as (problem, backend):
        powers = some_powers(problem, 20, 2)
        ours, theirs = backend.solve(*powers), backend.native.solve(*powers)
        assert_allclose(ours.flows().i_amp, theirs.flows().i_amp, atol=1e-4)
    assert (backend.linear._part == CUT).sum() > 1
    assert backend.handed_over == 0
    assert_allclose(ours.v_volt, theirs.v_volt, rtol=1e-8)
    assert_allclose(ours.head_kva, theirs.head_kva, atol=1e-5)


def test_tiles_multiply_as_their_matrix_does():
    random = np.random.default_rng(0)
    groups = random.integers(-1, 7, 400)
    matrix = random.random((400, 90)) * (np.arange(90) % 9 == groups[:, None]) * (1 + 2j)
    tiles, right = tiled(sparse.csr_array(matrix), groups), random.random((90, 5)) + 1j
    assert isinstance(tiles, Tiles)
    assert_allclose(tiles @ right, matrix @ right)
    assert (tiles @ right[:, :0]).shape == (400, 0)
