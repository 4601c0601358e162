"""The synthetic truth against the paper's description of it."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dssrecon
from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Connection
from dssrecon.inputs.profiles import built_in_shapes
from dssrecon.studies.synthetic.demand import CLASS_NAMES, WEEK, draw_demand, shape, typical_demand
from dssrecon.studies.synthetic.direct import solve_plain
from dssrecon.studies.synthetic.week import open_site, read_meter, simulate
from tests.support import CONTRACTS, MASTER, cli, write_case

TAN_PHI = np.tan(np.arccos(0.95))


def street(sizes_kw):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, len(sizes_kw) + 1, 0.4, name=[f"b{n}" for n in range(len(sizes_kw) + 1)])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.1, 0.3, 0.08, 0, 0.2)
    pp.create_loads(net, buses[1:], np.array(sizes_kw) / 1e3)
    return net


def contracts(**sizes_kw):
    return pd.DataFrame({"bus": list(sizes_kw), "kind": "load", "capacity_kw": list(sizes_kw.values())})


def alike(kind, profile, count=1):
    return [Customer("", "a", kind, 10.0, (Connection(1),), profile)] * count


class Extreme:
    """Draws the top of each range, and noise that is far outside the clips."""

    def __init__(self, noise):
        self.noise = noise

    def uniform(self, low, high, size):
        return np.full(size, high)

    def normal(self, mean, sd, size):
        return np.full(size, self.noise)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return open_site(dssrecon.Case.from_file(write_case(tmp_path_factory.mktemp("lane"))))


@pytest.fixture(scope="module")
def week(site):
    return simulate(site, 1)


def test_shapes_peak_at_one_and_are_not_the_estimators():
    middle = WEEK + pd.Timedelta("30min")
    for name in CLASS_NAMES:
        by_day = shape(name, middle).reshape(7, 96)
        sunday, monday, saturday = by_day[[0, 1, 6], ::4]
        assert by_day.max() == pytest.approx(1)
        assert np.abs(monday - built_in_shapes()[name]).max() > 0.05
        assert (np.abs(monday - sunday).max() > 0.2) == (not name.startswith("pv"))
        np.testing.assert_allclose(saturday, sunday)


@pytest.mark.parametrize(
    ("kind", "profile", "peak_kva", "daily", "noise"),
    [("load", "commercial", 2.2 * (1 + 1j * TAN_PHI), (0.95, 1.05), 0.01), ("pv", "pv_small", -7.0, (0.8, 1.0), 0.015)],
)
def test_utilisation_and_each_perturbation(kind, profile, peak_kva, daily, noise):
    elements = alike(kind, profile, 1000)
    typical = typical_demand(elements)
    assert typical[np.abs(typical[:, 0]).argmax(), 0] == pytest.approx(peak_kva, rel=0.005)
    noon = np.flatnonzero((WEEK.hour >= 9) & (WEEK.hour < 16))
    factor = draw_demand(elements, np.random.default_rng(0))[noon] / typical[noon]
    assert np.abs(factor.imag).max() < 1e-12
    factor = factor.real.reshape(7, -1, len(elements))
    by_day = factor.mean(axis=(1, 2))
    by_element = (factor / by_day[:, None, None]).mean(axis=(0, 1))
    assert daily[0] - 0.003 < by_day.min() < by_day.max() < daily[1] + 0.003
    assert np.ptp(by_day) > 0.4 * np.ptp(daily)
    assert by_element.std() == pytest.approx(2**0.5 * 0.1 / 12**0.5, rel=0.06)  # two factors, each from 0.95 to 1.05
    assert (factor / by_day[:, None, None] / by_element).std() == pytest.approx(noise, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "profile", "noise", "factor"),
    [
        ("load", "residential", 9, 1.05**3 * 1.25),
        ("load", "residential", 0, 1.05**3 * 0.80),
        ("pv", "pv_large", 9, 1.05**2 * 1.20),
        ("pv", "pv_large", 0, 1.05**2 * 0.70),
    ],
)
def test_clips(kind, profile, noise, factor):
    elements = alike(kind, profile)
    np.testing.assert_allclose(draw_demand(elements, Extreme(noise)), factor * typical_demand(elements))


def test_pv_is_capped_at_its_perturbed_capacity():
    # The paper's own ranges stop at 88 % of it, so this draw goes beyond them.
    rng = Extreme(1)
    rng.uniform = lambda low, high, size: np.full(size, 1.5)
    assert draw_demand(alike("pv", "pv_large"), rng).real.min() == pytest.approx(-0.95 * 15)


def test_loads_with_no_contract_draw_nothing_but_lower_the_threshold():
    def commercial(idle):
        site = open_site(dssrecon.Case(street([1] * (4 + idle)), contracts=contracts(b1=1, b2=2, b3=3, b4=4)))
        assert len(site.elements) == 4
        return [one.capacity_kw for one in site.elements if one.profile == "commercial"]

    assert (commercial(0), commercial(5)) == ([4], [2, 3, 4])


def test_classes_go_by_element_and_not_by_bus():
    net = street([5, 5, 8, 6])
    pp.create_load(net, 1, 0.005)
    site = open_site(dssrecon.Case(net, contracts=contracts(b1=10, b2=5, b3=8, b4=6)))
    assert [one.bus for one in site.elements if one.profile == "commercial"] == ["b3", "b4"]


@pytest.mark.parametrize("form", ["json", "dss"])
def test_the_plain_flow_is_the_closed_form(tmp_path, form):
    pp.to_json(street([10]), str(tmp_path / "net.json"))
    if form == "dss":
        dssrecon.convert(tmp_path / "net.json", tmp_path / "net.dss", balanced=True)
    site = open_site(dssrecon.Case(tmp_path / f"net.{form}", balanced=True))
    s_va, z_ohm, source_volt = 60e3 + 20e3j, 0.03 + 0.008j, 400 * 1.03
    half = source_volt**2 / 2 - (s_va * z_ohm.conjugate()).real
    volt = (half + (half**2 - abs(s_va * z_ohm) ** 2) ** 0.5) ** 0.5
    state = solve_plain(site.network, site.ports, np.array([[9e3], [s_va / 1e3]]), np.full(2, 1.03))
    assert list(state.solved) == [False, True]
    np.testing.assert_allclose(state.vm_pu[1], [1.03, volt / 400], atol=1e-6)
    assert 1e3 * state.head_kva[1] == pytest.approx(s_va + z_ohm * abs(s_va / volt) ** 2, rel=1e-5)


def test_the_meter_shows_the_head_alone(week):
    head = read_meter(week, 1)
    assert list(head) == ["time", "p_kw", "q_kvar"]
    assert list(head.time) == list(pd.date_range("2023-10-01", "2023-10-07 23:45", freq="15min"))
    np.testing.assert_allclose(head.p_kw + 1j * head.q_kvar, week.state.head_kva, atol=1e-3)
    assert (read_meter(week, 1, noise_percent=2).p_kw / head.p_kw).std() == pytest.approx(0.02, rel=0.1)


def test_drift_moves_the_source_and_not_the_demand(site, week):
    drifting = simulate(site, 1, drift_percent=1)
    np.testing.assert_array_equal(drifting.port_kva, week.port_kva)
    assert (drifting.head_volt / week.head_volt).std() == pytest.approx(0.01, rel=0.3)


def test_seeds(site, week):
    np.testing.assert_array_equal(simulate(site, 1).state.vm_pu, week.state.vm_pu)
    assert np.abs(simulate(site, 2).load_kw / week.load_kw - 1).max() > 0.01


def test_the_case_ignores_what_describes_the_real_readings(tmp_path):
    own = "Node;kind;capacity_kw;annual_kwh\nA;load;6,9;90000\nD;load;20;1\n"
    extra = 'contracts_columns = ["bus=Node"]\nreverse_sign = ["head"]\nstamps = ["end"]\nloss_factor = 0.01'
    case = write_case(tmp_path / "own", contracts=own, extra=extra)
    (tmp_path / "own" / "head.csv").unlink()
    saved = json.loads(cli("benchmark", case, "--case-only", "--out", tmp_path / "week", "--json").stdout)
    run = dssrecon.run(saved["case_file"])
    assert run.info["parameters"]["loss_factor"] == 0.01
    assert dssrecon.score(run, saved["true_voltages"]).overall.rmse_volt < 0.1


def test_a_net_in_memory_is_saved_with_its_case(tmp_path):
    net = street([30, 20])
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 15, 0.25, 1, 0.25
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.2, 0.32, 0
    own = contracts(b1=9, b2=6).assign(phases=[1, 2])
    saved = dssrecon.synthesize(dssrecon.Case(net, contracts=own), tmp_path / "week")
    found = dssrecon.score(
        dssrecon.run(replace(dssrecon.Case.from_file(saved.case_file), report=False)), saved.true_voltages
    )
    assert found.overall.readings == 2 * 672
    assert found.overall.rmse_volt < 0.2


def test_warns_that_the_models_loads_stand_for_contracts():
    assert "With no contracts" in open_site(dssrecon.Case(street([30, 20]))).warnings[0]


def test_a_week_that_the_feeder_cannot_carry(tmp_path):
    case = write_case(tmp_path / "own", MASTER, CONTRACTS.replace("10.35", "1000"))
    result = cli("benchmark", case, "--case-only", "--out", tmp_path / "week")
    assert result.exit_code == 2
    assert "no power-flow solution" in result.stderr
    assert not (tmp_path / "week").exists()
