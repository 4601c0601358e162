"""Stage 1, against values worked out from the paper's equations.

Two loads weigh 1/4 and 3/4 and have 40 kW in all. At a power factor of 0.8, tan(phi) is 0.75.
Two arrays weigh 1/5 and 4/5, and their profiles add up to 10 kW, so that the envelope is 7 kW.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dssrecon.core.customer import Customer, class_threshold_kw, classify, normalise_load_profile, normalise_pv_profile
from dssrecon.core.parameters import CouplerParameters, PriorParameters
from dssrecon.methods.paper.stage_one import stage_one


def priors(p_kw, q_kvar, loads=(10, 30), pv=(2, 8), power_factor=(0.8, 0.8), capacity_kw=40, **parameters):
    found = stage_one(
        np.array([p_kw], float),
        np.array([q_kvar], float),
        load_profiled_kw=np.array([loads], float),
        pv_profiled_kw=np.array([pv], float),
        load_capacity_kw=capacity_kw,
        power_factor=np.array(power_factor, float),
        parameters=PriorParameters(**parameters),
    )
    return found.load_kw[0], found.load_kvar[0], found.pv_kw[0]


WORKED = {
    # Q implies 20 kW. PV = 1.05 x 20 - 16 = 5, load = 21 / 1.05, and the scaling of Q is 1.
    "PV within its envelope": ((16, 15), {}, 20, 15, 5),
    # PV = 21 - 3.5 is cut to 7, so load = 10.5 / 1.05. Q would need a scaling of 2, which is cut to 1.2.
    "PV at its envelope, Q scaled up": ((3.5, 15), {}, 10, 9, 7),
    # Q implies 8 kW, under the import, so there is no PV. A scaling of 6 / 15 is raised to 0.8.
    "no PV, Q scaled down": ((21, 6), {}, 20, 12, 0),
    "Q scaled within the clip": ((21, 13.5), {}, 20, 13.5, 0),
    # Q says nothing, so the import stands in: PV = 1.05 x 20 - 20. The meter's Q is shared out.
    "capacitive Q": ((20, -4), {}, 20, -4, 1),
    "no Q at all": ((20, 0), {}, 20, 0, 1),
    "Q not measured": ((20, np.nan), {}, 20, 15, 1),
    # Q implies 80 kW, which is capped at 42. PV = 44.1 - 40.
    "load from Q at its cap": ((40, 60), {}, 42, 37.8, 4.1),
    "total load at its cap": ((100, 31.5), {}, 42, 31.5, 0),
    # Load = 0.25 x 20 + 0.75 x 10.
    "rho mixes the two estimates": ((3.5, 15), {"q_weight": 0.25}, 12.5, 11.25, 7),
    "rho of one": ((3.5, 15), {"q_weight": 1}, 20, 15, 7),
    # The export passes the envelope, so there is no load, and no Q of its own to scale.
    "export beyond the envelope": ((-9, 3), {}, 0, 3, 7),
    "export with capacitive Q": ((-3, -1), {}, 0, -1, 3),
    "unity power factor": ((20, 5), {"power_factor": (1, 1)}, 20, 5, 1),
    "tan(phi) under epsilon": ((20, 15), {"tan_phi_min": 0.8}, 20, 15, 1),
    "night": ((10.5, 15), {"pv": (0, 0)}, 10, 9, 0),
    "no losses": ((16, 15), {"loss_factor": 0}, 20, 15, 4),
    "another envelope": ((6.5, 15), {"pv_envelope": 0.4}, 10, 9, 4),
    "another upper clip": ((3.5, 15), {"q_scale_max": 1.6}, 10, 12, 7),
    "another lower clip": ((21, 6), {"q_scale_min": 0.5}, 20, 7.5, 0),
    "another cap": ((100, 15), {"load_cap": 0.5}, 20, 15, 0),
}


@pytest.mark.parametrize(("meter", "options", "load_kw", "load_kvar", "pv_kw"), WORKED.values(), ids=WORKED)
def test_worked_values(meter, options, load_kw, load_kvar, pv_kw):
    expected = [np.array([0.25, 0.75]) * load_kw, np.array([0.25, 0.75]) * load_kvar, np.array([0.2, 0.8]) * pv_kw]
    assert_allclose(priors(*meter, **options), expected, atol=1e-12)


def test_power_factors_are_weighed_by_load():
    # The mean tan(phi) is 0.25 x 4/3 + 0.75 x 0 = 1/3, so 8 kvar imply 24 kW, and the first load has all the Q.
    assert_allclose(priors(20.2, 8, power_factor=(0.6, 1)), [[6, 18], [8, 0], [1, 4]], atol=1e-12)


def test_profiles_that_are_all_zero_give_zero():
    assert_allclose(priors(20, 5, loads=(0, 0), pv=(0, 0)), np.zeros((3, 2)))


def test_no_pv_contracts():
    load_kw, _, pv_kw = priors(10.5, 15, pv=())
    assert_allclose(load_kw, [2.5, 7.5])
    assert pv_kw.size == 0


def test_profiles_are_normalised():
    assert_allclose(normalise_load_profile(np.array([1.0, 2, 3])), [0.5, 1, 1.5])
    assert_allclose(normalise_pv_profile(np.array([0.19, 0.2, 1, 2]), 0.1), [0, 0.1, 0.5, 1])
    assert_allclose(normalise_pv_profile(np.zeros(3), 0.1), 0)


@pytest.mark.parametrize(
    ("kind", "small", "large"), [("load", "residential", "commercial"), ("pv", "pv_small", "pv_large")]
)
def test_classes_go_by_the_bus_at_or_above_the_percentile(kind, small, large):
    sizes = [("a", 1), ("b", 2), ("c", 3), ("d", 4.6), ("d", 4.6), ("d", 4.6), ("e", 13.8)]
    customers = [Customer("", bus, kind, size_kw, ()) for bus, size_kw in sizes]
    assert class_threshold_kw(customers, 75) == 13.8
    assert classify(customers, 75) == (small,) * 3 + (large,) * 4
    assert classify([*customers[:-1], Customer("", "e", kind, 13.8, (), "farm")], 75)[-2:] == (large, "farm")


def test_defaults_are_the_papers():
    one, two = PriorParameters(), CouplerParameters()
    assert (one.loss_factor, one.pv_envelope, one.q_weight) == (0.05, 0.7, 0)
    assert (one.q_scale_min, one.q_scale_max, one.load_cap, one.pv_floor) == (0.8, 1.2, 1.05, 0.1)
    assert (two.load_coupler_r, two.pv_coupler_r, two.coupler_x) == (2, 4, 0.5)
    assert (two.boundary_r, two.boundary_x_ohm) == (0.005, 1e-5)


meters = st.floats(-200, 200, allow_subnormal=False)
sizes = st.lists(st.floats(0.1, 50), min_size=1, max_size=6)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@seeded
@given(meters, meters, sizes, sizes, st.floats(0.5, 1), st.floats(0, 1))
def test_priors_keep_their_bounds_and_balance(p_kw, q_kvar, loads, pv, power_factor, rho):
    factors = [power_factor] * len(loads)
    load_kw, load_kvar, pv_kw = priors(p_kw, q_kvar, loads, pv, factors, sum(loads), q_weight=rho)
    assert np.isfinite([*load_kw, *load_kvar, *pv_kw]).all()
    assert min(*load_kw, *pv_kw) >= 0
    assert load_kw.sum() <= 1.05 * sum(loads) + 1e-9
    assert (pv_kw <= 0.7 * np.array(pv) + 1e-9).all()
    assert (load_kvar * q_kvar >= 0).all()

    load_kw, _, pv_kw = priors(p_kw, q_kvar, loads, pv, factors, sum(loads))
    if 0 < load_kw.sum() < 1.05 * sum(loads) - 1e-9:
        assert 1.05 * load_kw.sum() - pv_kw.sum() == pytest.approx(p_kw, abs=1e-9)


@seeded
@given(meters, meters, sizes, st.floats(0.05, 0.95))
def test_splitting_a_contract_changes_nothing_at_its_bus(p_kw, q_kvar, loads, share):
    split = [share * loads[0], (1 - share) * loads[0], *loads[1:]]
    whole, parts = (priors(p_kw, q_kvar, some, (2, 8), [0.9] * len(some), sum(loads)) for some in (loads, split))
    for one, two in zip(whole[:2], parts[:2], strict=True):
        assert_allclose([two[0] + two[1], *two[2:]], one, atol=1e-9)
