"""The ranking, and the command's own arguments."""

import re
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest

import dssrecon
from dssrecon.fleet.index import write_index
from tests.fleet.fleets import read_table, write_utility
from tests.pages import ROOT, examples, run_examples
from tests.support import CONTRACTS, MASTER, cli, head_frame, write_case


def test_the_ranking_and_its_figures(tmp_path):
    cases, out = tmp_path / "cases", tmp_path / "cases" / "out"
    gaps = head_frame()
    gaps.loc[3:8, ["p_kw", "q_kvar"]] = np.nan
    write_case(cases)
    write_case(cases / "=gaps é", MASTER.replace("pu=1.02", "pu=1.04"), head=gaps)
    write_case(cases / "high", MASTER.replace("pu=1.02", "pu=1.14"))
    write_case(cases / "low at times", MASTER.replace("pu=1.02", "pu=0.905"))
    write_case(cases / "thin cable", MASTER.replace("normamps=200", "normamps=15"), head=head_frame()[["time", "p_kw"]])
    write_case(cases / "unreadable", contracts=CONTRACTS.replace("load", "lode"))
    (cases / "loop").symlink_to(cases)
    fleet = dssrecon.batch(cases, out, jobs=1, report=True)

    assert list(fleet.table.feeder) == ["unreadable", "high", "low at times", "thin cable", "=gaps é", "."]
    assert fleet.summary == {"feeders": 6, "ok": 5, "partial": 0, "failed": 1, "pending": 0, "reused": 0, "updated": 0}
    assert not fleet.ok
    assert list(pd.read_csv(out / "fleet.csv"))[:2] == ["feeder", "status"]
    table = fleet.table.set_index("feeder")
    assert table.reason["=gaps é"] == "Of 24 snapshots, 6 had no head reading."
    assert table.stress_percent["thin cable"] == table.loading_max_percent["thin cable"] > 100
    assert "no reactive power" in table.warnings["thin cable"]
    assert table.outside_limits_percent["high"] == 100

    # From the long tables of a run by itself.
    run, row = dssrecon.run(cases / "low at times/case.toml"), read_table(out).loc["low at times"]
    voltages = run.voltages()
    homes = voltages[(voltages.bus + voltages.phase.astype(str)).isin(["A1", "B2", "C3", "D1", "D2", "D3"])]
    assert (row.vm_min_pu, row.vm_max_pu) == pytest.approx((voltages.vm_pu.min(), voltages.vm_pu.max()))
    assert 0 < row.outside_limits_percent < 100
    assert row.outside_limits_percent == pytest.approx(100 * (homes.groupby("time").vm_volt.min() < 207).mean())
    assert row.stress_percent == pytest.approx(100 * (230 - homes.vm_volt.min()) / 23, abs=1e-3)
    assert row.loading_max_percent == pytest.approx(run.branches().loading_percent.max())
    assert row.p_residual_max_kw == pytest.approx(run.snapshots().p_residual_kw.abs().max(), abs=1e-5)

    assert (out / "high/report.html").is_file()
    page = (out / "index.html").read_bytes()
    assert page == write_index(out).read_bytes(), "it is not the page of the finished batch"


def test_reports_are_off_unless_asked_for(undisturbed):
    assert {name for name in undisturbed.results if name.endswith(".html")} == {"index.html"}


def test_the_docs_explain_every_column(undisturbed):
    page = (ROOT / "docs" / "fleets.md").read_text(encoding="utf-8")
    assert set(undisturbed.fleet.table) <= set(re.findall(r"`(\w+)`", page))


def test_the_examples_of_the_docs_run(tmp_path, monkeypatch):
    write_case(tmp_path / "cases/lane", extra='method = "paper"')
    write_utility(tmp_path, ["007", "north/mill", "8"])
    printed = "\n".join(run_examples("fleets.md", tmp_path))
    assert "3 ok. 0 were up to date" in printed
    assert "'reused': 3" in printed
    monkeypatch.chdir(tmp_path)
    highest = {name: dssrecon.Run(f"results/{name}").customers().vm_volt.max() for name in ("007", "north/mill", "8")}
    shutil.copytree("results/8", "results/.stale/8")
    assert dict(duckdb.sql(*examples("fleets.md", "sql")).fetchall()) == highest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--jobs", 0], "--jobs must be a whole number of at least 1"),
        (["--jobs", 2, "--scheduler", "x"], "not both"),
        (["--scheduler", " "], "--scheduler is empty"),
        (["--scheduler", "tcp://127.0.0.1:port"], "--scheduler must be an address"),
        (["--timeout", "nan"], "--timeout must be a number of seconds above 0"),
        (["--backend", "abacus"], "--backend must be one of"),
        (["--source-pu", 230], "--source-pu"),
        (["--profiles", "gone.csv"], "--profiles must be a file that exists"),
    ],
)
def test_a_bad_option_stops_the_batch_with_nothing_written(cases, out, options, message):
    outcome = cli("batch", cases, "--out", out, *options)
    assert (outcome.exit_code, message in outcome.stderr, out.exists()) == (2, True, False), outcome.stderr


def test_bad_folders_are_refused_and_left_alone(tmp_path, cases, out):
    (mine := tmp_path / "mine").mkdir()
    (mine / "index.html").write_text("mine")
    for folder, target, message in [
        (tmp_path / "gone", out, "no such folder"),
        (mine, out, "there is no case.toml"),
        (cases, mine, "is not an earlier result"),
        (cases, mine / "index.html", "is a file"),
        (cases, mine / "index.html" / "out", "cannot be written"),
        (cases, tmp_path, "holds the cases"),
    ]:
        with pytest.raises(dssrecon.InputError, match=message):
            dssrecon.batch(folder, target)
    with pytest.raises(dssrecon.InputError, match=r'(?s)its own network.*Did you mean "method"'):
        dssrecon.batch(cases, out, network="Master.dss", metod="paper")
    with pytest.raises(dssrecon.InputError, match="has no column feeder"):
        dssrecon.batch(cases, out, head=cases / "east/a/head.csv")
    assert (not out.exists(), [file.read_text() for file in mine.iterdir()]) == (True, ["mine"])


def test_a_snapshot_that_does_not_solve_makes_a_feeder_partial(tmp_path):
    head = head_frame().assign(p_kw=lambda frame: frame.p_kw.mask(frame.index == 5, 900))
    write_case(tmp_path / "cases", contracts=CONTRACTS.replace("6.9,3", "3000,3"), head=head)
    fleet = dssrecon.batch(tmp_path / "cases", tmp_path / "out", jobs=1)
    assert (fleet.ok, *fleet.table.status, *fleet.table.reason) == (
        False,
        "partial",
        "Of 24 snapshots, 1 did not solve.",
    )
