"""What only the OpenDSS engine models, which `batch` must reproduce from its matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dssrecon.backends.batch import linear
from tests.backends.circuits import FOUR_WIRE, far_end_volt, opened, some_powers
from tests.support import CONTRACTS, MASTER

on_both = pytest.mark.parametrize("name", ["opendss", "batch"])
BASE_VOLT = 400 / 3**0.5


@on_both
def test_a_customer_sits_across_phase_and_neutral(tmp_path, name):
    with opened(tmp_path, name, FOUR_WIRE, None, coupler_scale=0) as (problem, backend):
        solution = backend.solve(np.array([[10 + 3j]]), np.ones(1))
    volt = dict(zip(problem.points, solution.v_volt[0], strict=True))
    turn = volt["Bar", 1] / BASE_VOLT
    across_volt = far_end_volt(BASE_VOLT, 0.3 + 0.05j, 10e3 + 3e3j)
    neutral_volt = (0.2 + 0.03j) * np.conj((10e3 + 3e3j) / across_volt)
    assert volt["End", 1] == pytest.approx(across_volt * turn, rel=1e-5)
    assert volt["End", 2] == pytest.approx(volt["Bar", 2] - neutral_volt * turn, rel=1e-5)


@on_both
def test_a_delta_customer_sits_across_two_phases(tmp_path, name):
    master = FOUR_WIRE.replace("End.1.4 phases=1 kV=0.23", "End.1.2 phases=1 conn=delta kV=0.4")
    with opened(tmp_path, name, master, None, coupler_scale=0) as (problem, backend):
        solution = backend.solve(np.array([[30 + 9j]]), np.ones(1))
    volt = dict(zip(problem.points, solution.v_volt[0], strict=True))
    expected_volt = abs(far_end_volt(400, 0.2 + 0.04j, 30e3 + 9e3j))
    assert abs(volt["End", 1] - volt["End", 2]) == pytest.approx(expected_volt, rel=1e-5)
    assert abs(volt["End", 3]) == pytest.approx(BASE_VOLT, rel=1e-5)


@on_both
@pytest.mark.parametrize(
    "dead",
    [
        "New Line.i bus1=P bus2=Q c1=0 c0=0",
        "New Line.i bus1=P bus2=Q c1=0 c0=0\nNew Load.x bus1=Q kV=0.4 kW=9",
        "New Line.i phases=1 bus1=C.1 bus2=Q.1 c1=0 c0=0\nNew Line.j bus1=Q bus2=R c1=0 c0=0",
        "New Line.i phases=4 bus1=C.1.2.3.4 bus2=Q.1.2.3.4 c1=0 c0=0",
    ],
    ids=["island", "island with a load", "dead phases", "floating neutral"],
)
def test_conductors_with_no_path_to_earth_change_nothing(tmp_path, name, dead):
    volts = []
    for master in (MASTER, MASTER + dead):
        with opened(tmp_path, name, master, coupler_scale=0, boundary_r=0) as (problem, backend):
            solution = backend.solve(*some_powers(problem))
        volts.append(solution.v_volt[:, [problem.points.index(("C", phase)) for phase in (1, 2, 3)]])
    assert_allclose(*volts, rtol=1e-6)


RANGES = {"within": "vminpu=0.8 vmaxpu=1.2", "under": "vminpu=1.1 vmaxpu=1.2", "over": "vminpu=0.7 vmaxpu=0.9"}
KNOWN_LAWS = [
    *(f"Load.x model={model} kW=30 kvar=20" for model in (1, 2, 3, 4, 5)),
    *(f"Generator.x model={model} kW=30 kvar=9" for model in (1, 2)),
    "Load.x conn=delta kW=30 kvar=20",
    "PVSystem.x pmpp=30 kVA=40",
]


def outside(tmp_path, element):
    """The batch backend's voltages and the native ones, and whether the first came from its own iteration."""
    contracts = "bus,kind,capacity_kw\nB,load,10\n"
    with opened(tmp_path, "batch", f"{MASTER}New {element}", contracts, head_at="Line.Main1") as (problem, backend):
        powers = some_powers(problem)
        own = np.isfinite(backend.settle(*powers)).all()
        return backend.solve(*powers).v_volt, backend.native.solve(*powers).v_volt, own


@pytest.mark.parametrize("limits", RANGES.values(), ids=RANGES)
@pytest.mark.parametrize("element", KNOWN_LAWS)
def test_batch_follows_the_law_of_a_load_outside_the_zone(tmp_path, element, limits):
    ours, theirs, own = outside(tmp_path, f"{element} bus1=D kV=0.4 {limits}")
    assert own
    assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize(
    "element",
    [
        "Load.x bus1=D kV=0.4 kW=30 model=8 zipv=[0.2 0.3 0.5 0.2 0.3 0.5 0.5]",
        "Load.x bus1=D kV=0.4 kW=30 model=6 vmaxpu=0.96",
        "Isource.x bus1=D amps=20",
    ],
)
def test_batch_leaves_other_laws_to_the_engine(tmp_path, element):
    ours, theirs, own = outside(tmp_path, element)
    assert not own
    assert np.isfinite(ours).all()
    assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("dense", [True, False], ids=["dense", "sparse"])
def test_batch_agrees_on_a_meshed_network_either_way(tmp_path, monkeypatch, dense):
    monkeypatch.setattr(linear, "_DENSE_ADVANTAGE", 10**9 if dense else 0)
    master = (
        MASTER + "New Line.Loop bus1=C bus2=D linecode=cable length=0.2 units=km\nNew Capacitor.c bus1=B kV=0.4 kvar=9"
    )
    with opened(tmp_path, "batch", master, CONTRACTS) as (problem, backend):
        powers = some_powers(problem, 700, 20)
        assert backend.linear.is_dense == dense
        assert np.isfinite(backend.settle(*powers)).all()
        ours, theirs = backend.solve(*powers), backend.native.solve(*powers)
        assert_allclose(ours.v_volt, theirs.v_volt, rtol=1e-8)
        for name, values in vars(ours.flows()).items():
            assert_allclose(values, getattr(theirs.flows(), name), atol=1e-4)
