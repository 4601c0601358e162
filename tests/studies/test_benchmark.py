"""`dssrecon benchmark` as a user runs it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import dssrecon
from dssrecon.pipeline import open_case
from dssrecon.runtime import THREADS_VARIABLE
from dssrecon.studies.benchmark import study
from dssrecon.studies.benchmark.budget import give_away
from dssrecon.studies.synthetic.demand import WEEK, typical_demand
from dssrecon.studies.synthetic.direct import solve_plain
from dssrecon.studies.synthetic.week import open_site
from tests.support import cli, write_case

METHODS = ["circuit", "direct", "wls_slack_v", "wls_all_v", "wls_matched", "refined"]
SNAPSHOTS = 4


def benchmark(out, *arguments, threads=1, only=None):
    """`only` picks scenarios, and leaves out the sensitivities, to save time."""
    every = study.scenarios
    with pytest.MonkeyPatch.context() as patch:
        if only:
            patch.setattr(study, "scenarios", lambda seed: [every(seed)[k] for k in only])
            patch.setattr(study, "SENSITIVITY", {})
        patch.setenv(THREADS_VARIABLE, str(threads))
        result = cli("benchmark", *arguments, "--snapshots", SNAPSHOTS, "--out", out, "--json")
    assert result.exit_code == 0, result.output
    found = json.loads((out / "benchmark.json").read_text())
    assert json.loads(result.stdout) == {"folder": str(out), **found}
    return found


def rmse_pu(found):
    return {name: one["rmse_pu"] for name, one in found["methods"].items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    write_case(folder / "own")
    return folder


@pytest.fixture(scope="module")
def own_feeder(folder):
    return folder / "own" / "Master.dss", "--contracts", folder / "own" / "contracts.csv"


@pytest.fixture(scope="module")
def given():
    """The arguments of each call to an estimator in `lane`."""
    return []


@pytest.fixture(scope="module")
def lane(folder, own_feeder, given):
    def watched(estimator):
        def call(*arguments):
            given.append(arguments)
            return estimator(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("reconstruct", "inject_directly", "fit_wls"):
            patch.setattr(study, name, watched(getattr(study, name)))
        return benchmark(folder / "lane", *own_feeder, "--backend", "opendss")


@pytest.fixture(scope="module")
def village(folder):
    return benchmark(folder / "village", only=[0, -3, -2, -1])


def test_the_fixed_names(village):
    assert list(village["methods"]) == METHODS
    for one in village["methods"].values():
        assert one["converged"] == SNAPSHOTS
        assert 0 < one["mae_pu"] < one["rmse_pu"] < one["max_pu"]
        assert 0.85 < one["mean_vmin_pu"] < 1.02


def test_the_papers_findings_hold_on_the_shipped_feeder(village):
    errors = rmse_pu(village)
    assert (village["points"], village["model"]) == (459, "balanced")
    assert errors["circuit"] < errors["wls_slack_v"] < errors["wls_all_v"]
    assert 0 < village["circuit_vs_direct"]["max_pu"] < 1e-3
    assert village["couplers"]["mean_deviation_share"] < 1e-6


def test_files_and_pictures(folder, village, lane):
    for name in ("village", "lane"):
        text = (folder / name / "tables.md").read_text()
        assert ("0.003293" in text) == (name == "village")
        assert "a mechanism check, not an independent baseline" in text
        for picture in ("topology", "head_power", "voltages", "rmse"):
            assert imread(folder / name / f"{picture}.png").std() > 0.02


def test_an_unbalanced_feeder(lane):
    assert (lane["model"], lane["backend"], lane["points"]) == ("three-phase", "opendss", 15)
    assert any("estimator is balanced" in warning for warning in lane["warnings"])


def test_estimators_get_the_head_and_contracts_alone(lane, given):
    assert len(given) == 2 * len(lane["robustness"]) + len(lane["sensitivity"]) + 2
    for case, rows in given:
        assert b"dssrecon.studies" not in pickle.dumps((case, rows))
        assert (case.sensors, case.profiles, case.source_pu) == (None, None, None)
        assert list(case.contracts.capacity_kw) == [6.9, 10.35, 6.9, 27.6, 5]
    columns = [tuple(case.head) for case, _ in given]
    assert columns.count(("time", "p_kw", "q_kvar", "vm_volt")) == 2
    assert columns.count(("time", "p_kw", "q_kvar")) == len(given) - 2


@pytest.mark.parametrize(("name", "method"), [("circuit", "paper"), ("refined", "refined")])
def test_a_run_of_the_saved_case_gives_the_same_figures(folder, lane, name, method):
    case, out = folder / "lane" / "case", folder / method
    assert cli("run", case / "case.toml", "--method", method, "--no-report", "--out", out).exit_code == 0
    ours = pd.read_csv(folder / "lane" / "snapshots.csv", parse_dates=["time"]).set_index("time")
    theirs = dssrecon.Run(out).snapshots().set_index("time").loc[ours.index]
    np.testing.assert_allclose(theirs.p_residual_kw, ours[f"{name}_p_residual_kw"], atol=1e-3)
    assert theirs.vm_min_pu.mean() == pytest.approx(lane["methods"][name]["mean_vmin_pu"], abs=1e-6)
    scored = json.loads(cli("score", out, case / "true_voltages.parquet", "--json").stdout)
    assert (scored["readings"], scored["warnings"]) == (6 * 672, [])
    assert 0 < scored["rmse_pu"] < 0.002


def test_the_errors_are_those_of_the_saved_files(folder, village):
    case = folder / "village" / "case"
    run = dssrecon.run(dssrecon.Case.from_file(case / "case.toml", method="paper", report=False, keep="customers"))
    truth = pd.read_parquet(case / "true_voltages.parquet")
    both = truth[truth.time.isin(WEEK[study.spread_rows(SNAPSHOTS)])].merge(run.voltages(), on=["time", "bus"])
    # Both extremes are at the ends of service cables, where the customers are.
    base_volt, found = 400 / 3**0.5, village["methods"]["circuit"]
    assert (both.vm_volt_x - both.vm_volt_y).abs().max() / base_volt == pytest.approx(found["max_pu"], abs=1e-6)
    assert both.vm_volt_x.min() / base_volt == pytest.approx(village["truth"]["min_vmin_pu"])


def test_the_same_seed_gives_the_same_numbers_on_any_number_of_cores(folder, own_feeder, lane):
    assert benchmark(folder / "again", *own_feeder, "--backend", "opendss", threads=2) == lane


def test_pandapower_agrees_and_a_seed_picks_its_week(folder, own_feeder, lane):
    found = benchmark(folder / "other", *own_feeder, "--backend", "pandapower", "--seed", 2024, only=[0])
    expected = next(row for row in lane["robustness"] if row["seed"] == 2024)
    assert found["backend"] == "pandapower"
    for name in ("circuit", "refined"):
        assert rmse_pu(found)[name] == pytest.approx(expected[name]["rmse_pu"], abs=1e-6)
        assert rmse_pu(found)[name] != pytest.approx(rmse_pu(lane)[name], abs=1e-6)


def test_sensitivity_follows_the_physics(lane):
    def along(parameter, key):
        return [row[key] for row in lane["sensitivity"] if row["parameter"] == parameter]

    assert np.all(np.diff(along("loss_factor", "mean_p_residual_kw")) < 0)
    assert np.all(np.diff(along("coupler_scale", "max_from_direct_pu")) > 0)
    assert len(set(along("pv_envelope", "rmse_pu"))) > 1
    assert len(set(along("q_weight", "rmse_pu"))) > 1


def test_only_a_metered_voltage_cures_a_drifting_source(village):
    base, *_, noisy, drifting, metered = village["robustness"]
    assert noisy["circuit"]["rmse_pu"] != base["circuit"]["rmse_pu"]
    assert drifting["circuit"] == metered["circuit"]
    assert min(drifting[name]["rmse_pu"] for name in ("circuit", "refined")) > 4 * metered["refined"]["rmse_pu"]


def test_each_row_of_the_error_budget_is_exact_once_nothing_else_is_unknown(folder):
    case = dssrecon.Case.from_file(folder / "own" / "case.toml", method="paper")
    site, rows = open_site(case), np.array([12, 20])
    typical_kva = site.by_port(typical_demand(site.elements))[::4]
    with open_case(case) as pipeline:
        priors_kva = pipeline.method.estimate(np.arange(24)).s_kva
    factor = np.where([port.kind == "load" for port in site.ports], 1.5, 0.5)
    for name, true_kva in (("true_totals", factor * priors_kva), ("true_totals_and_shapes", factor * typical_kva)):
        true_pu = solve_plain(site.network, site.ports, true_kva[rows], np.full(2, 1.02)).vm_pu
        found = give_away(case, rows, true_kva, typical_kva)
        assert [key for key, vm_pu in found.items() if np.abs(vm_pu - true_pu).max() < 1e-7] == [name]


def test_a_sample_covers_days_and_hours():
    times = WEEK[study.spread_rows(48)]
    assert (times.day.nunique(), (times.hour // 3).nunique()) == (7, 8)
    assert list(study.spread_rows(672)) == list(range(672))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--snapshots", 0], "from 1 to 672"),
        (["--snapshots", 673], "from 1 to 672"),
        (["--seed", -1], "--seed must be"),
        (["--backend", "psse"], "--backend must be one of"),
        (["--contracts", "absent.csv"], "absent.csv"),
        (["--case-only", "--snapshots", 4], "takes no --snapshots"),
        (["--head", "head.csv"], "No such option"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, own_feeder, arguments, message):
    result = cli("benchmark", own_feeder[0], "--out", tmp_path / "out", *arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not any(tmp_path.iterdir())


def test_an_earlier_result_is_kept(folder, own_feeder, lane):
    assert "--force" in cli("benchmark", *own_feeder, "--out", folder / "lane").stderr


def test_a_published_feeder(shared, tmp_path):
    case = shared / "cases" / "csiro-j"
    feeder = case / "network" / "Master.dss", "--contracts", case / "contracts_energy.csv"
    found = benchmark(tmp_path / "out", *feeder, only=[0])
    assert found["model"] == "three-phase"
    assert [one["converged"] for one in found["methods"].values()] == [SNAPSHOTS] * 6
    assert found["circuit_vs_direct"]["max_pu"] < 1e-3
