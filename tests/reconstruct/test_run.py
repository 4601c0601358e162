"""The run folder, through the command line."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon import pipeline
from tests.support import CONTRACTS, MASTER, cli, head_frame, write_case

both_methods = pytest.mark.parametrize("method", ["paper", "refined"])


def run(tmp_path, *options, status=0, **parts):
    result = cli("run", write_case(tmp_path, **parts), "--out", tmp_path / "out", "--force", *options)
    assert result.exit_code == status, result.output
    return dssrecon.Run(tmp_path / "out"), result


@both_methods
def test_the_tables_and_the_summary(tmp_path, method):
    found, result = run(tmp_path, "--method", method)
    volts, branches, injections = (
        pd.read_parquet(found.folder / f"{name}.parquet") for name in ("voltages", "branches", "injections")
    )
    amps = ["i_low_amp", "i_high_amp"] if method == "refined" else []
    band = ["vm_low_volt", "vm_high_volt"] if method == "refined" else []
    assert list(volts) == ["time", "bus", "phase", "vm_volt", "vm_pu", "va_degree", *band]
    assert list(branches) == ["time", "element", "p_kw", "q_kvar", "loss_kw", "i_amp", "loading_percent", *amps]
    assert set(volts.bus) == {"Grid", "Busbar", "A", "B", "C", "D"}
    assert set(branches.element) == {"Transformer.T1", "Line.Main1", "Line.Main2", "Line.Main3", "Line.Spur"}
    assert list(volts.time.unique()) == list(head_frame().time)
    assert (injections.p_kw >= 0).all()
    assert set(injections.query("bus == 'C'").phase) == {3}

    snapshots = found.snapshots()
    transformer = branches[branches.element == "Transformer.T1"]
    assert_allclose(transformer.p_kw - transformer.loss_kw, head_frame().p_kw + snapshots.p_residual_kw, atol=1e-5)
    assert_allclose(snapshots.vm_min_pu, volts.groupby("time").vm_pu.min())
    assert_allclose(snapshots.pv_kw, injections[injections.kind == "pv"].groupby("time").p_kw.sum(), atol=1e-12)
    lowest, worst = volts.loc[volts.vm_pu.idxmin()], branches.loc[branches.loading_percent.idxmax()]
    assert "Solved 24 of 24 snapshots" in result.stdout
    assert f"Lowest voltage   {lowest.vm_volt:.1f} V, " in result.stdout
    assert f"(bus {lowest.bus}, phase {lowest.phase}), {lowest.time}" in result.stdout
    assert f"{worst.loading_percent:.1f} % on {worst.element}, {worst.time}" in result.stdout


def test_run_json_says_what_it_was_made_from(tmp_path):
    found, result = run(tmp_path, "--json", "--loss-factor", 0.02, extra="loss_factor = 0.08\nq_weight = 0.5")
    info = json.loads((found.folder / "run.json").read_text())
    assert info["format_version"] == 1
    assert (info["parameters"]["loss_factor"], info["parameters"]["q_weight"]) == (0.02, 0.5)
    assert info["inputs"]["head"]["sha256"] == hashlib.sha256((tmp_path / "head.csv").read_bytes()).hexdigest()
    assert {"dssrecon", "opendssdirect.py", "pandapower"} <= set(info["versions"])
    assert json.loads(result.stdout)["lowest_voltage"] == info["summary"]["lowest_voltage"]


def test_the_papers_priors_reach_the_injections(tmp_path):
    head = pd.DataFrame({"time": ["2024-05-06 00:00", "2024-05-06 01:00"], "p_kw": 21.0, "q_kvar": 15.0})
    contracts = "bus,kind,capacity_kw,phases,class\nA,load,10,1,residential\nB,load,30,123,residential\n"
    found, _ = run(tmp_path, "--method", "paper", "--power-factor", 0.8, head=head, contracts=contracts)
    assert_allclose(found.injections()[["p_kw", "q_kvar"]], [[5, 3.75]] * 8)


@both_methods
def test_a_snapshot_that_does_not_solve_holds_no_numbers(tmp_path, method):
    contracts = CONTRACTS.replace("6.9,3", "3000,3")
    head = head_frame().assign(p_kw=lambda h: h.p_kw.mask(h.index == 5, 900))
    found, result = run(tmp_path, "--method", method, head=head, contracts=contracts, status=1)
    snapshots = found.snapshots()
    assert list(snapshots.index[snapshots.status != "ok"]) == [5]
    assert snapshots.iloc[5, 2:].isna().all()
    for table in (found.voltages(), found.branches(), found.injections()):
        numbers = table.select_dtypes(float)
        assert numbers[table.time == head.time[5]].isna().all().all()
        assert numbers[table.time != head.time[5]].notna().all().all()
    assert "1 failed" in result.stdout


@both_methods
def test_no_snapshot_solves(tmp_path, method):
    head = head_frame(3).assign(p_kw=[900, 950, 990])
    found, _ = run(tmp_path, "--method", method, head=head, contracts=CONTRACTS.replace("6.9,3", "3000,3"), status=1)
    assert found.summary["solved"] == 0
    assert found.summary["lowest_voltage"] is None


@both_methods
def test_blocks_give_what_one_pass_gives(tmp_path, monkeypatch, method):
    head = head_frame(400).assign(p_kw=lambda h: h.p_kw.mask((h.index > 20) & (h.index < 60)))
    whole, _ = run(tmp_path / "whole", "--method", method, head=head)
    assert whole.summary["gaps"] == 39
    monkeypatch.setattr(pipeline, "_BLOCK_VALUES", 1)
    pieces, _ = run(tmp_path / "pieces", "--method", method, head=head)
    for table in ("voltages", "branches", "injections", "limits"):
        pd.testing.assert_frame_equal(getattr(whole, table)(), getattr(pieces, table)(), atol=1e-4)


@both_methods
@pytest.mark.parametrize(
    "parts",
    [
        {"head": head_frame(2)},
        {"head": head_frame().assign(p_kw=0.0, q_kvar=0.0)},
        {"contracts": CONTRACTS.replace("roof,C,pv,5,3\n", "")},
        {"contracts": CONTRACTS.replace("pv,5", "pv,0").replace("6.9,1", "0,1")},
        {"contracts": "bus,kind,capacity_kw\nD,load,40\n"},
        {"contracts": None},
    ],
    ids=["two rows", "no power", "no PV", "zero capacities", "one customer", "no contracts"],
)
def test_small_cases(tmp_path, method, parts):
    found, _ = run(tmp_path, "--method", method, **parts)
    assert found.voltages().vm_pu.between(0.97, 1.04).all()
    assert found.snapshots().p_residual_kw.abs().max() < (1e-3 if method == "refined" else 1.5)


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Lisbon", "+02:00"])
def test_csv_holds_what_parquet_does_and_times_come_back(tmp_path, zone):
    head = head_frame(30, start="2024-10-26 12:00")
    if zone:
        head["time"] = head.time.dt.tz_localize("UTC").dt.tz_convert(zone)
    extra = 'timezone = "Europe/Lisbon"' if zone == "UTC" else ""
    parquet, _ = run(tmp_path / "a", head=head, extra=extra)
    text, _ = run(tmp_path / "b", "--format", "csv", head=head, extra=extra)
    assert not list(text.folder.glob("*.parquet"))
    assert list(parquet.snapshots().time) == list(head.time)
    for table in ("voltages", "branches", "injections"):
        pd.testing.assert_frame_equal(getattr(parquet, table)(), getattr(text, table)(), check_dtype=False)
    assert set(text.voltages(["A"]).bus) == set(parquet.voltages(["A"]).bus) == {"A"}


def test_keeping_less_changes_no_summary(tmp_path):
    every, customers, summaries = (
        run(tmp_path / keep, "--keep", keep)[0] for keep in ("all", "customers", "summaries")
    )
    pd.testing.assert_frame_equal(customers.voltages(), every.voltages(list("ABCD")))
    pd.testing.assert_frame_equal(summaries.bus_summary(), every.bus_summary())
    assert summaries.summary == every.summary
    with pytest.raises(dssrecon.InputError, match="--keep summaries"):
        summaries.voltages()


@pytest.mark.parametrize("name", ["007", "1e3", "NA", "+SUM", "Água"])
def test_names_stay_text(tmp_path, name):
    master = MASTER.replace("=D ", f"={name} ")
    found, _ = run(tmp_path, "--format", "csv", master=master, contracts=CONTRACTS.replace(",D,", f",{name},"))
    for table in (found.voltages(), found.bus_summary(), found.limits()):
        assert name in set(table.bus)
    for file in found.folder.glob("*.csv"):
        assert not pd.read_csv(file, dtype=str).stack().str.startswith("+").any()


def test_a_balanced_run_has_phase_zero_and_the_same_power(tmp_path):
    contracts = "bus,kind,capacity_kw,phases\nB,load,20,123\nD,load,30,123\n"
    by_phase, balanced = (
        run(tmp_path / flag, flag, contracts=contracts)[0] for flag in ("--no-balanced", "--balanced")
    )
    assert set(balanced.voltages().phase) == {0}
    assert_allclose(balanced.voltages().vm_pu, by_phase.voltages().query("phase == 1").vm_pu, atol=1e-6)
    assert_allclose(balanced.branches().iloc[:, 2:7], by_phase.branches().iloc[:, 2:7], atol=1e-3)


def test_check_says_what_it_understood_and_writes_nothing(tmp_path):
    case = write_case(tmp_path, head=head_frame().drop(index=[4, 5]))
    before = set(tmp_path.iterdir())
    result = cli("check", case)
    assert result.exit_code == 0
    for words in ("LV terminal of Transformer.T1", "4 matched", "1 on 123", "2024-05-06 23:00", "2 in gaps"):
        assert words in result.stdout
    assert set(tmp_path.iterdir()) == before


def test_python_takes_frames_and_leaves_them_alone(tmp_path):
    from_files, _ = run(tmp_path)
    head, contracts = head_frame(), pd.read_csv(tmp_path / "contracts.csv")
    found = dssrecon.run(dssrecon.Case(tmp_path / "Master.dss", head=head, contracts=contracts, report=False))
    assert np.array_equal(found.voltages().vm_volt, from_files.voltages().vm_volt)
    pd.testing.assert_frame_equal(head, head_frame())
    folder = found.folder
    del found
    assert not folder.exists()
