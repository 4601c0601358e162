"""`dssrecon score` against errors that are put into the readings on purpose."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest

import dssrecon
from tests.support import cli, head_frame, write_case

POINTS = [("A", 1), ("B", 2), ("C", 3)]
COLUMNS = ["time", "bus", "phase", "vm_volt"]
LISBON = "Europe/Lisbon"


def run_on(folder, head=None, **options):
    case = dssrecon.Case.from_file(write_case(folder, head=head), **{"method": "paper"} | options)
    return dssrecon.run(case, folder / "run")


def readings(run, offset_volt=0.0, points=POINTS):
    """What meters would read if the run were too high by that much."""
    found = run.voltages().astype({"bus": str, "phase": int, "vm_volt": float})
    found = found[found.bus.str.upper().to_frame().assign(phase=found.phase).apply(tuple, axis=1).isin(points)]
    return found.assign(vm_volt=found.vm_volt - offset_volt)[COLUMNS].dropna().reset_index(drop=True)


def score_file(run, table, *options):
    path = run.folder.parent / "measured.csv"
    table.to_csv(path, index=False)
    return cli("score", run.folder, path, *options)


def scored(run, table, *options):
    result = score_file(run, table, "--json", *options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_on(tmp_path_factory.mktemp("plain"), head_frame(96, "15min"))


def test_known_errors(run):
    table = readings(run)
    table["vm_volt"] -= table.phase.map({1: 1.0, 2: -2.0, 3: 0.0})
    found = scored(run, table)
    assert found["readings"] == 3 * 96
    assert [found[f"{name}_volt"] for name in ("rmse", "mae", "max", "bias")] == pytest.approx(
        [(5 / 3) ** 0.5, 1, 2, -1 / 3], abs=1e-4
    )
    assert found["rmse_pu"] == pytest.approx(found["rmse_volt"] / (400 / 3**0.5), rel=1e-5)
    assert [point["phase"] for point in found["points"]] == [2, 1, 3]
    assert (found["coverage"], found["warnings"]) == (None, [])
    assert "RMSE 1.291 V" in score_file(run, table).stdout


def test_an_hourly_reading_meets_the_mean_of_its_snapshots(run):
    table = readings(run, 0.5)
    hourly = table.groupby([table.time.dt.floor("1h"), "bus", "phase"]).vm_volt.mean().reset_index()
    found = dssrecon.score(run, hourly).overall
    assert (found.readings, found.max_volt, found.bias_volt) == pytest.approx((3 * 24, 0.5, 0.5), abs=1e-4)


def test_faster_readings_are_averaged(run):
    table = readings(run, 0.5)
    fast = pd.concat(
        table.assign(time=table.time + pd.Timedelta(minutes=5 * step), vm_volt=table.vm_volt + swing)
        for step, swing in enumerate((3, -1, -2))
    )
    found = dssrecon.score(run, fast).overall
    assert (found.readings, found.max_volt) == pytest.approx((3 * 96, 0.5), abs=1e-4)


def test_stamps_at_the_end(run):
    table = readings(run)
    table["time"] += pd.Timedelta("15min")
    assert scored(run, table, "--stamps", "end")["max_volt"] < 1e-4 < scored(run, table)["max_volt"]


def test_gaps_and_interruptions_are_left_out(tmp_path, run):
    gappy = run_on(tmp_path, head_frame(96, "15min").drop(range(40, 44)))
    table = readings(run)
    table.loc[0, "vm_volt"] = 12.0
    found = scored(gappy, table)
    assert (found["readings"], found["max_volt"]) == pytest.approx((3 * 92 - 1, 0), abs=1e-4)
    assert [warning[:15] for warning in found["warnings"]] == ["12 readings fal", "1 readings show"]


def test_a_balanced_run_in_csv(tmp_path):
    run = run_on(tmp_path, balanced=True, format="csv")
    table = readings(run, 1.0, [("B", 0)])
    assert scored(run, table.drop(columns="phase"))["bias_volt"] == pytest.approx(1, abs=1e-3)
    found = scored(run, pd.concat([table.assign(phase=1), table.assign(phase=2, vm_volt=table.vm_volt + 4)]))
    assert [point["bias_volt"] for point in found["points"]] == pytest.approx([-3, 1], abs=1e-3)
    assert "The run is balanced" in found["warnings"][0]


def test_a_reading_of_no_one_phase_meets_their_mean(run):
    table = readings(run, 0, [("C", 1), ("C", 2), ("C", 3)]).groupby(["time", "bus"]).vm_volt.mean().reset_index()
    assert dssrecon.score(run, table.assign(phase=123)).overall.max_volt < 1e-4


@pytest.mark.parametrize("head_is_there", [True, False])
@pytest.mark.parametrize("stamps", ["local", "offset", "utc"])
def test_any_clock_across_the_autumn_change(tmp_path, stamps, head_is_there):
    instants = pd.date_range("2024-10-26 20:00", periods=12, freq="1h", tz="UTC")
    local = instants.tz_convert(LISBON)
    head = head_frame(12).assign(
        time={"local": local.tz_localize(None), "offset": local, "utc": instants.tz_localize(None)}[stamps]
    )
    options = {"offset": {}, "local": {"timezone": LISBON}, "utc": {"timezone": LISBON, "head_units": ("time=UTC",)}}
    run = run_on(tmp_path, head, **options[stamps])
    if not head_is_there:
        (tmp_path / "head.csv").unlink()
    table = readings(run, 0, [("A", 1)])
    if stamps == "offset" and not head_is_there:
        assert "--timezone" in score_file(run, table.assign(time=local.tz_localize(None))).stderr
    for time, more in (
        (local.tz_localize(None), ()),
        (instants.tz_convert("Asia/Tokyo"), ()),
        (instants.tz_localize(None), ("--sensors-units", "time=UTC")),
    ):
        found = scored(run, table.assign(time=time), "--timezone", LISBON, *more)
        assert (found["readings"], found["max_volt"]) == pytest.approx((12, 0), abs=1e-4)


def test_the_feeders_zone_cannot_change(tmp_path):
    run = run_on(tmp_path, timezone=LISBON)
    result = score_file(run, readings(run), "--timezone", "UTC")
    assert result.exit_code == 2
    assert "--sensors-units time=UTC" in result.stderr


@pytest.mark.parametrize(("method", "inputs"), [("refined", [2]), ("paper", [])])
def test_says_which_readings_were_inputs(tmp_path, run, method, inputs):
    table = readings(run, 0.3)
    fed = run_on(tmp_path, head_frame(96, "15min"), method=method, sensors=table[table.phase == 2])
    found = dssrecon.score(fed, table)
    assert list(found.points.phase[found.points.was_input]) == inputs
    assert found.held_out.readings == 96 * (3 - len(inputs))
    assert any("also inputs of the run" in warning for warning in found.warnings) == bool(inputs)


def test_the_heads_voltage_was_an_input_though_its_file_is_gone(tmp_path):
    fed = run_on(tmp_path, head_frame().assign(vm_volt=233 + np.sin(range(24))), method="refined")
    (tmp_path / "head.csv").unlink()
    points = dssrecon.score(fed, readings(fed, points=[("BUSBAR", 1), ("A", 1)])).points
    assert dict(zip(points.bus, points.was_input, strict=True)) == {"Busbar": True, "A": False}


def test_the_runs_own_sensors_are_read_as_the_run_read_them(tmp_path, run):
    table = readings(run)
    table["time"] += pd.Timedelta("15min")
    table.to_csv(tmp_path / "sensors.csv", index=False)
    fed = run_on(tmp_path, head_frame(96, "15min"), sensors=tmp_path / "sensors.csv", stamps=("sensors=end",))
    assert dssrecon.score(fed, tmp_path / "sensors.csv").overall.max_volt < 1e-4
    assert "--stamps end" in dssrecon.score(fed, table).warnings[0]


def test_unknown_points_are_named_and_the_rest_scored(run):
    table = readings(run)
    found = scored(run, table.assign(bus=table.bus.where(table.phase != 1, "Nowhere")))
    assert found["readings"] == 2 * 96
    assert 'bus "Nowhere" is not in the network' in found["unmatched"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(vm_volt=table.vm_volt * 3**0.5), "--line-to-line sensors"),
        (lambda table: table.assign(vm_volt=table.vm_volt / 230), "Check the bus, and the unit"),
        (lambda table: table.assign(time=table.time + pd.Timedelta(days=30)), "no reading falls on the snapshots"),
        (lambda table: table.rename(columns={"vm_volt": "p_kw"}), "no vm_volt reading"),
        (lambda table: table.assign(bus="Nowhere"), "is not in the network"),
    ],
)
def test_bad_readings_are_refused(run, change, message):
    result = score_file(run, change(readings(run)))
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_run_that_cannot_be_scored(tmp_path, run):
    assert "--keep summaries" in score_file(run_on(tmp_path, keep="summaries"), readings(run)).stderr
    assert "is not a run folder" in cli("score", tmp_path, tmp_path / "head.csv").stderr


def test_agrees_with_the_cases_own_scorer(shared, tmp_path):
    case = shared / "cases" / "csiro-j"
    tables = {name: case / f"{name}.csv" for name in ("head", "contracts", "sensors")}
    run = dssrecon.run(dssrecon.Case(case / "network" / "Master.dss", **tables, report=False), tmp_path / "run")
    theirs = runpy.run_path(str(shared / "cases" / "score.py"))["score"](case, run.folder)
    ours = json.loads(cli("score", run.folder, case / "truth.parquet", "--json").stdout)["held_out"]
    keys = ("rmse_volt", "mae_volt", "max_volt", "coverage", "band_width_volt")
    np.testing.assert_allclose([ours[key] for key in keys], list(theirs.values()), rtol=0, atol=5.1e-4)


def test_meters_are_found_through_the_runs_contracts(run):
    homes = json.loads((run.folder / "feeder.json").read_text())["customers"]
    home = next(one for one in homes if one["kind"] == "load" and len(one["phases"]) == 1)
    table = readings(run, 1.5, [(home["bus"].upper(), home["phases"][0])])
    (point,) = scored(run, table[["time", "vm_volt"]].assign(meter=home["id"]))["points"]
    assert (point["meter"], point["bus"], [point["phase"]]) == (home["id"], home["bus"], home["phases"])
    assert (point["rmse_volt"], point["debiased_rmse_volt"]) == pytest.approx((1.5, 0), abs=1e-3)
    assert point["naive_rmse_volt"] == pytest.approx(((table.vm_volt - 400 / 3**0.5) ** 2).mean() ** 0.5, abs=1e-3)
    assert point["naive_debiased_rmse_volt"] == pytest.approx(table.vm_volt.std(ddof=0), abs=1e-3)


def test_a_frozen_meter_is_left_out(run):
    table = readings(run)
    table.loc[(table.phase == 2) & (table.time.dt.hour >= 8), "vm_volt"] = 222.0
    found = scored(run, table)
    assert (found["readings"], found["max_volt"]) == (2 * 96 + 32, pytest.approx(0, abs=1e-3))
    assert "frozen" in found["warnings"][0]
