"""Folders that the release wrote open, score and report for good."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dssrecon
from tests.release.released import CASE, MEASURED, SAMPLES, missing, stored
from tests.support import cli

RUNS = {"parquet": "refined", "csv": "refined", "paper": "paper"}
# By method: the lowest voltage, the lines' loss, the peak current, and the error against measured.csv.
FIGURES = {"refined": (230.901453, 1.745745, 38.930495, 0.193511), "paper": (229.786855, 2.005215, 40.0592, 0.50261)}
ROWS = {
    "voltages": 24 * 15,
    "branches": 24 * 4,
    "injections": 24 * 7,
    "snapshots": 24,
    "limits": 5,
    "bus_summary": 15,
    "branch_summary": 4,
}


@pytest.fixture(params=RUNS)
def folder(request, tmp_path, monkeypatch):
    """A copy, away from its inputs, as after it was sent to someone else."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(SAMPLES / request.param, tmp_path / request.param)


def test_a_run_opens(folder):
    run, method = dssrecon.Run(folder), RUNS[folder.name]
    lowest_volt, loss_kwh, peak_amp, _ = FIGURES[method]
    assert (run.ok, run.folder, len(run.warnings)) == (True, folder, 1)
    assert (run.info["format_version"], run.info["parameters"]["method"]) == (1, method)
    assert (run.summary["solved"], run.summary["gaps"], run.summary["lowest_voltage"]["bus"]) == (23, 1, "007")
    assert {name: len(getattr(run, name)()) for name in ROWS} == ROWS
    for name in ROWS:
        (file,) = folder.glob(f"{name}.*")
        written = pd.read_csv(file) if file.suffix == ".csv" else pd.read_parquet(file)
        numbers = written.select_dtypes("float")
        assert set(written) <= set(getattr(run, name)())
        np.testing.assert_allclose(getattr(run, name)()[list(numbers)], numbers, atol=1e-12)

    snapshots, far_end = run.snapshots(), run.voltages(["007"])
    assert list(snapshots.time) == list(pd.date_range("2024-05-06", periods=24, freq="1h"))
    assert list(snapshots.status) == 3 * ["ok"] + ["no head reading"] + 20 * ["ok"]
    assert (len(far_end), set(far_end.bus)) == (24 * 3, {"007"})
    assert far_end.vm_volt.min() == pytest.approx(lowest_volt)
    assert run.bus_summary().set_index(["bus", "phase"]).vm_min_volt["007", 2] == pytest.approx(lowest_volt)
    assert run.branches(["Transformer.T1"]).i_amp.max() == pytest.approx(peak_amp)
    assert run.branch_summary().query("element != 'Transformer.T1'").loss_kwh.sum() == pytest.approx(loss_kwh)
    assert run.injections(["007"]).query("kind == 'pv'").p_kw.sum() == pytest.approx(run.summary["pv_kwh"])
    shop = run.limits().set_index("customer").loc["shop"]
    assert (shop.phases, shop.verdict, shop.week_start) == ("123", "pass", pd.Timestamp("2024-05-06"))


def test_a_run_scores(folder):
    result, method = cli("score", folder, MEASURED, "--json"), RUNS[folder.name]
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    assert (found["readings"], found["rmse_volt"]) == (46, pytest.approx(FIGURES[method][-1], abs=1e-5))
    assert (found["held_out"]["readings"], found["coverage"]) == ((23, 1.0) if method == "refined" else (46, None))


def test_a_run_reports(folder):
    result = cli("report", folder, "--json")
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    assert (found["report"], found["warnings"]) == (str(folder / "report.html"), [])
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert f"{FIGURES[RUNS[folder.name]][0]:.1f}" in page
    assert "Transformer.T1" in page


def test_the_case_gives_the_same_voltages_and_replaces_its_old_run(tmp_path):
    out = shutil.copytree(SAMPLES / "csv", tmp_path / "out")
    result = cli("run", CASE, "--method", "paper", "--out", out, "--force")
    assert result.exit_code == 0, result.output
    assert not (out / "voltages.csv").exists()
    old, new = dssrecon.Run(SAMPLES / "paper").voltages(), dssrecon.Run(out).voltages()
    for name in ("time", "bus", "phase"):
        assert list(new[name]) == list(old[name])
    for name, tolerance in (("vm_volt", 1e-4), ("vm_pu", 1e-6), ("va_degree", 1e-4)):
        np.testing.assert_allclose(new[name], old[name], rtol=1e-7, atol=tolerance)


def test_a_fleets_run_opens_and_reports(tmp_path):
    run = dssrecon.Run(shutil.copytree(SAMPLES / "fleet" / "north" / "close", tmp_path / "run"))
    assert run.bus_summary().vm_min_volt.min() == pytest.approx(FIGURES["paper"][0])
    with pytest.raises(dssrecon.InputError, match="--keep summaries"):
        run.voltages()
    assert "229.8" in dssrecon.report(run).read_text(encoding="utf-8")


def test_a_batch_goes_on_in_the_releases_folder(tmp_path):
    out = shutil.copytree(SAMPLES / "fleet", tmp_path / "out")
    shutil.copytree(CASE.parent, tmp_path / "cases" / "north" / "close")
    # Whether the old result is reused is left open, since a new version redoes it.
    fleet = dssrecon.batch(tmp_path / "cases", out, jobs=1, method="paper", keep="summaries")
    assert missing(fleet, stored("python")["attributes"]["Fleet"]) == []
    table = pd.read_csv(out / "fleet.csv")
    assert list(table)[:2] == ["feeder", "status"]
    assert table[["feeder", "status"]].to_numpy().tolist() == [["north/close", "ok"]]
    assert table.vm_min_pu[0] == pytest.approx(0.995006, abs=1e-5)
    assert any("gone" in warning for warning in fleet.warnings)
    assert dssrecon.Run(out / "gone").ok
