"""verify passes sound models, and catches and locates spoiled ones."""

import copy
import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from dssrecon import Case, verify
from dssrecon.backends.opendss.network import OpenDssNetwork
from dssrecon.backends.pandapower.solve.backend import PandapowerBackend
from dssrecon.runtime import shipped_feeder
from tests.backends.pandapower.nets import street
from tests.support import MASTER, cli, head_frame, write_case

LATERAL = MASTER.replace(
    "Set VoltageBases",
    "New Line.Drop bus1=A.1 bus2=E.1 phases=1 R1=0.05 X1=0.01 R0=0.05 X0=0.01 C1=0 C0=0 length=1\nSet VoltageBases",
)
FAST = ("--snapshots", 2, "--method", "paper")


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case")


def checked(case, *options):
    result = cli("verify", case, *FAST, "--json", *options)
    return result.exit_code, json.loads(result.stdout)


def failing(comparison):
    return {quantity for quantity, worst in comparison["differences"].items() if worst["pu"] > 1e-6}


def spoil(monkeypatch, branch, column, change):
    """Change one value of a branch in the net that pandapower is given."""
    sound = OpenDssNetwork.for_pandapower

    def spoiled(network, *, balanced):
        model = sound(network, balanced=balanced)
        net = copy.deepcopy(model.native)
        table, index = model.branches[branch][0].split(".")
        net[table].loc[int(index), column] = change(net[table].loc[int(index), column])
        return replace(model, native=net)

    monkeypatch.setattr(OpenDssNetwork, "for_pandapower", spoiled)


def misreport(monkeypatch, change):
    sound = PandapowerBackend.solve
    monkeypatch.setattr(PandapowerBackend, "solve", lambda *arguments: change(sound(*arguments)))


def test_a_sound_case_agrees_phase_by_phase_at_its_extremes(case, tmp_path):
    status, summary = checked(case, "--out", tmp_path / "out")
    assert (status, summary["model"], summary["snapshots"], summary["reason"]) == (0, "three-phase", 2, None)
    assert 0 < summary["max_vm_difference_pu"] < 1e-7
    assert [one["backends"] for one in summary["comparisons"]] == [["opendss", "pandapower", "batch"]]
    assert json.loads((tmp_path / "out" / "verify.json").read_text()).items() >= summary.items()
    table, head = pd.read_csv(tmp_path / "out" / "differences.csv", parse_dates=["time"]), head_frame()
    assert set(table.time) == {head.time[head.p_kw.idxmin()], head.time[head.p_kw.idxmax()]}
    assert table.vm_difference_pu.max() == pytest.approx(summary["max_vm_difference_pu"])


def test_a_tolerance_under_round_off_fails(case):
    result = cli("verify", case, *FAST, "--balanced", "--tolerance", 0)
    assert result.exit_code == 1
    assert "The case sets --balanced" in result.stdout
    assert "do not agree" in result.stdout


def test_a_lateral_falls_back_to_balanced_and_still_checks_batch_by_phase(tmp_path):
    status, summary = checked(write_case(tmp_path, LATERAL))
    assert (status, summary["model"]) == (0, "balanced")
    assert summary["reason"] == "pandapower cannot represent laterals: Line.Drop."
    assert [(one["model"], len(one["backends"])) for one in summary["comparisons"]] == [
        ("balanced", 3),
        ("three-phase", 2),
    ]


@pytest.mark.parametrize("model", ["balanced", "three-phase"])
def test_a_pandapower_net_agrees_too(model):
    net = street()
    if model == "three-phase":
        pp.create_asymmetric_load(net, 11, p_b_mw=0.01)
    head = head_frame(4)
    head.loc[1, "p_kw"] = np.nan
    result = verify(Case(net, head=head, head_at="Line.first", method="paper"), snapshots="all")
    assert (result.ok, result.summary["model"], result.summary["snapshots"]) == (True, model, 3)


def test_a_net_without_zero_sequence_data_falls_back_to_balanced():
    net = street()
    pp.create_asymmetric_load(net, 11, p_b_mw=0.01)
    net.line = net.line.drop(columns="r0_ohm_per_km")
    result = verify(Case(net, head=head_frame(2), method="paper"))
    assert (result.ok, result.summary["model"]) == (True, "balanced")
    assert "r0_ohm_per_km" in result.summary["reason"]


@pytest.mark.parametrize("options", [(), ("--balanced",)])
def test_a_stiff_regulator_off_its_neutral_tap_agrees(tmp_path, options):
    regulator = "New Transformer.Reg buses=[B R] kVs=[0.4 0.4] kVAs=[100 100] XHL=0.001 %loadloss=1e-5 taps=[1 1.1]"
    master = MASTER.replace("New Line.Main3 bus1=B", f"{regulator}\nNew Line.Main3 bus1=R")
    status, summary = checked(write_case(tmp_path, master), *options)
    assert (status, summary["model"]) == (0, "balanced" if options else "three-phase")


def test_a_switch_of_ten_microhms_at_high_voltage_agrees(tmp_path):
    master = """Clear
    New Circuit.Town bus1=Grid basekV=230
    New Line.Breaker bus1=Grid bus2=HV R1=1e-5 X1=0 R0=1e-5 X0=0 C1=0 C0=0
    New Transformer.T1 buses=[HV MV] conns=[delta wye] kVs=[230 13.8] kVAs=[9e4 9e4] XHL=8
    New Line.Main bus1=MV bus2=A R1=0.02 X1=0.04
    New Load.Town bus1=A kV=13.8 kW=9e4
    """
    head = head_frame(2).assign(p_kw=6e4, q_kvar=1e4)
    assert checked(write_case(tmp_path, master, None, head), "--balanced")[0] == 0


@pytest.mark.parametrize("network", ["Master.dss", "network.json"])
def test_the_synthetic_459_bus_feeder_agrees(network):
    folder = shipped_feeder()
    result = verify(Case.from_file(folder / "case.toml", network=folder / network), snapshots=24)
    assert result.ok
    assert result.summary["max_vm_difference_pu"] < 1e-7


@pytest.mark.parametrize(
    ("branch", "column", "change", "quantity"),
    [
        ("Line.Main2", "r_ohm_per_km", lambda ohm: 1.01 * ohm, "vm"),
        ("Line.Main3", "r0_ohm_per_km", lambda ohm: 1.01 * ohm, "vm"),
        ("Transformer.T1", "vn_hv_kv", lambda kv: 1.025 * kv, "vm"),
        ("Transformer.T1", "shift_degree", lambda degree: -degree, "va"),
        ("Line.Spur", "x_ohm_per_km", lambda ohm: -ohm, "va"),
    ],
    ids=["impedance", "zero-sequence impedance", "tap", "sign of the phase shift", "sign of a reactance"],
)
def test_a_spoiled_branch_is_caught_and_located(case, monkeypatch, branch, column, change, quantity):
    spoil(monkeypatch, branch, column, change)
    status, summary = checked(case)
    (comparison,) = summary["comparisons"]
    assert status == 1
    assert quantity in failing(comparison)
    assert comparison["worst_branch"]["branch"] == branch
    assert "pandapower" in comparison["worst_branch"]["between"]


def test_the_text_names_the_bus_the_time_and_the_branch(case, monkeypatch):
    spoil(monkeypatch, "Line.Spur", "r_ohm_per_km", lambda ohm: 1.01 * ohm)
    text = cli("verify", case, *FAST, "--balanced").stdout
    assert "FAIL  bus D, 2024-05-06 19:00:00" in text
    assert "The voltages part most across Line.Spur" in text


def test_a_wrong_sign_of_a_customers_power_is_caught_and_located(case, monkeypatch):
    sound = PandapowerBackend.solve

    def flipped(backend, s_kva, source_pu, *rest):
        s_kva = s_kva.copy()
        s_kva[:, 1] = s_kva[:, 1].conj()
        return sound(backend, s_kva, source_pu, *rest)

    monkeypatch.setattr(PandapowerBackend, "solve", flipped)
    status, summary = checked(case, "--balanced")
    assert status == 1
    assert summary["comparisons"][0]["differences"]["injection"]["bus"] == "B"


def with_flows(solution, name, factor):
    flows = solution.flows()
    return replace(solution, flows=lambda: replace(flows, **{name: getattr(flows, name) * factor}))


@pytest.mark.parametrize(
    ("quantity", "change"),
    [
        ("vm", lambda solution: replace(solution, v_volt=solution.v_volt * 1.000002)),
        ("va", lambda solution: replace(solution, v_volt=solution.v_volt * np.exp(2e-6j))),
        ("head", lambda solution: replace(solution, head_kva=solution.head_kva * 1.0001)),
        ("flow", lambda solution: with_flows(solution, "s_kva", 1.0001)),
        ("current", lambda solution: with_flows(solution, "i_amp", 1.0001)),
        ("loss", lambda solution: with_flows(solution, "loss_kw", 1.05)),
    ],
)
def test_each_quantity_can_fail_it_alone(case, monkeypatch, quantity, change):
    misreport(monkeypatch, change)
    status, summary = checked(case, "--balanced")
    assert (status, failing(summary["comparisons"][0])) == (1, {quantity})


def test_a_missing_result_is_no_agreement(case, monkeypatch):
    misreport(monkeypatch, lambda solution: with_flows(solution, "loss_kw", np.nan))
    assert checked(case, "--balanced")[0] == 1


def test_a_snapshot_that_one_solver_cannot_solve_is_no_agreement(case, monkeypatch):
    spoil(monkeypatch, "Line.Main1", "length_km", lambda km: 1e4 * km)
    status, summary = checked(case, "--balanced")
    assert status == 1
    assert {one["status"] for one in summary["comparisons"][0]["unsolved"]} == {"pandapower: did not converge"}
    assert "2 of the snapshots did not solve" in cli("verify", case, *FAST, "--balanced").stdout


@pytest.mark.parametrize("option", [("--snapshots", "0"), ("--snapshots", "some"), ("--tolerance", "nan")])
def test_bad_options_write_nothing(case, tmp_path, option):
    result = cli("verify", case, *option, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert option[0] in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("ieee-european-lv", "three-phase"),
        ("csiro-j", "three-phase"),
        ("csiro-n", "balanced"),
        ("australia-four-wire", "balanced"),
    ],
)
def test_published_feeders_agree(shared, name, model):
    folder = shared / "cases" / name
    tables = {table: folder / f"{table}.csv" for table in ("head", "contracts")}
    result = verify(Case(folder / "network" / "Master.dss", **tables, method="paper"), snapshots=2)
    assert (result.ok, result.summary["model"]) == (True, model)
