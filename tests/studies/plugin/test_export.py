import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dss import DSSException

import dssrecon
from dssrecon import export
from tests.studies.plugin import bare
from tests.studies.plugin.models import (
    FED_CONTRACTS,
    HEAD_AT,
    LATE_FREQUENCY,
    LEFTOVERS,
    UNBALANCED,
    difference_pu,
    troubled_head,
)
from tests.support import MASTER, cli, head_frame, write_case

METHODS = ("paper", "refined")
FEEDER_459 = Path(__file__).parents[3] / "feeders" / "synthetic-459" / "case.toml"


def overlaid(result, **options):
    return bare.compiled(result.master, f'Redirect "{result.overlay}"', **options)


def overlay_difference_pu(case, out, **options):
    result = export(case, out)
    assert result.ok, result.warnings
    return difference_pu(dssrecon.run(case), *bare.solves(overlaid(result, **options), result.summary["snapshots"]))


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_the_459_bus_feeder(tmp_path, method, balanced):
    head = pd.read_csv(dssrecon.Case.from_file(FEEDER_459).head)
    case = dssrecon.Case.from_file(FEEDER_459, method=method, head=head[::4][:24], balanced=balanced, report=False)
    result = export(case, tmp_path / "out")
    assert result.master == FEEDER_459.with_name("Master.dss")
    assert difference_pu(dssrecon.run(case), *bare.solves(overlaid(result), 24)) < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["australia-four-wire", "csiro-j", "csiro-n", "ieee-european-lv"])
def test_published_feeders_in_a_fresh_process(shared, tmp_path, name, method):
    folder = shared / "cases" / name
    head = pd.read_csv(folder / "head_per_phase.csv")[32:64]
    tables = {"head": head, "contracts": folder / "contracts_energy.csv"}
    case = dssrecon.Case(folder / "network" / "Master.dss", method=method, report=False, **tables)
    result = export(case, tmp_path / "out")
    program = [sys.executable, "-I", bare.__file__, result.master, result.overlay, "32", tmp_path / "volt.npz"]
    subprocess.run(program, check=True, cwd=tmp_path)
    with np.load(tmp_path / "volt.npz") as found:
        assert difference_pu(dssrecon.run(case), found["names"], found["volt"]) < 1e-6


@pytest.mark.parametrize("leftover", LEFTOVERS)
def test_what_the_master_leaves_behind_does_not_matter(tmp_path, leftover):
    case = write_case(tmp_path, MASTER + LEFTOVERS[leftover], FED_CONTRACTS, extra=HEAD_AT)
    assert overlay_difference_pu(case, tmp_path / "out") < 1e-6


def test_a_frequency_set_too_late_is_mended(tmp_path):
    case = write_case(tmp_path, LATE_FREQUENCY)
    _, as_published = bare.solves(bare.compiled(tmp_path / "Master.dss"), 1)
    assert not as_published.any()
    assert overlay_difference_pu(case, tmp_path / "out") < 1e-6


def test_what_a_late_frequency_spoils_for_good_is_reported(tmp_path):
    # The engine turns this capacitance into a susceptance as it reads it, at 60 Hz.
    early = "New Line.Long Bus1=Grid Bus2=Far Phases=1 RMatrix=[9] XMatrix=[9] CMatrix=[9000]\nNew Transformer"
    result = export(write_case(tmp_path, LATE_FREQUENCY.replace("New Transformer", early)), tmp_path / "out")
    found_pu = difference_pu(dssrecon.run(tmp_path / "case.toml"), *bare.solves(overlaid(result), 24))
    assert found_pu > 1e-5
    assert result.summary["max_difference_pu"] == pytest.approx(found_pu, rel=0.01)
    assert not result.ok


def test_a_frequency_left_by_an_earlier_circuit_does_not_matter(tmp_path):
    case = write_case(tmp_path, MASTER.replace("Set DefaultBaseFrequency=50\n", ""))
    assert overlay_difference_pu(case, tmp_path / "out", default_hz=50) < 1e-6


@pytest.mark.parametrize("step", ["30s", "10min", "1D"])
def test_each_solve_advances_one_snapshot_at_any_step(tmp_path, step):
    head = head_frame(40, step).assign(p_kw=np.linspace(5, 40, 40))
    assert overlay_difference_pu(write_case(tmp_path, head=head), tmp_path / "out") < 1e-6


def test_the_refined_source_voltage_is_carried(tmp_path):
    head = head_frame().assign(vm_volt=np.linspace(228, 240, 24))
    case = write_case(tmp_path, head=head, extra='method = "refined"')
    assert np.ptp(dssrecon.run(case).snapshots().source_pu) > 0.03
    assert overlay_difference_pu(case, tmp_path / "out") < 1e-6


def test_gaps_and_failed_snapshots_read_zero_volts_and_spoil_no_others(tmp_path):
    master = MASTER + LEFTOVERS["second source"]
    contracts = FED_CONTRACTS.replace("A,load,16", "A,load,900")
    case = write_case(tmp_path, master, contracts, troubled_head(), f'{HEAD_AT}\nmethod = "paper"')
    outcome = cli("export", case, "--out", tmp_path / "out")
    assert outcome.exit_code == 1
    assert "4 of the snapshots have no head reading or did not solve" in outcome.stderr

    run, times = dssrecon.run(case), pd.read_csv(tmp_path / "out" / "times.csv")
    assert list(times.status) == list(run.snapshots().status)
    solved = (times.status == "ok").to_numpy()
    assert list(np.flatnonzero(~solved)) == [3, 4, 7, 11]
    names, volt = bare.solves(bare.compiled(tmp_path / "Master.dss", f'Redirect "{tmp_path}/out/overlay.dss"'), 14)
    assert np.abs(volt[~solved]).max() < 1e-3
    assert difference_pu(run, names, volt[solved], solved) < 1e-6


def test_a_store_outside_the_zone_does_not_hold_up_a_gap(tmp_path):
    master = f"{MASTER}{LEFTOVERS['storage']}Edit Storage.Pack VMinPU=0\n"
    result = export(write_case(tmp_path, master, FED_CONTRACTS, troubled_head()[:6], HEAD_AT), tmp_path / "out")
    assert result.ok
    assert np.abs(bare.solves(overlaid(result), 6)[1][3:5]).max() < 1e-3


def test_it_can_be_moved_and_feeds_the_users_monitors(tmp_path):
    master = MASTER + "New Monitor.head Element=Transformer.T1 Terminal=2 Mode=1 PPolar=No\n"
    case = write_case(tmp_path / "case", master)
    moved = export(case, tmp_path / "out").folder.rename(tmp_path / "São João (2)")
    engine = bare.compiled(tmp_path / "case" / "Master.dss", f'Redirect "{moved}/overlay.dss"', "Solve Number=24")
    engine.Monitors.Name("head")
    p_kw = -sum(np.array(engine.Monitors.Channel(channel)) for channel in (1, 3, 5))
    assert p_kw == pytest.approx(dssrecon.run(case).snapshots().p_head_kw.to_numpy(), abs=1e-3)


def test_only_commands_and_properties_that_epri_documents(tmp_path):
    everything = "".join(LEFTOVERS[name] for name in ("regulator", "capacitor", "fuse", "storage", "inverter"))
    case = write_case(tmp_path, MASTER + everything, FED_CONTRACTS, extra=HEAD_AT)
    lines = [line.split() for line in export(case, tmp_path / "out").overlay.read_text().splitlines()]
    commands = [words for words in lines if words and words[0] != "!"]
    verbs = {"Set", "New", "Edit", "BatchEdit", "Open", "Close", "Disable", "MakeBusList", "SetkVBase"}
    assert {words[0] for words in commands} <= verbs
    known = """Mode ControlMode LoadMult GenMult Year LoadModel Algorithm Tolerance MaxIterations StepSize Number Hour
        Sec BaseFrequency DefaultYearly DefaultDaily BaseFreq Frequency pu Taps States Term Cond Enabled Bus Bus1 Bus2
        Phases R1 X1 R0 X0 C1 C0 Length NormAmps EmergAmps kV kVLN kW kvar Model Vminpu Vmaxpu Vlowpu Npts Interval
        SInterval CSVFile PQCSVFile UseActual Yearly Daily Duty Temp TYearly TDaily TDuty kWhRated kWhStored %Reserve
        DispMode %Charge %Discharge State BasekV Z1 Z0 Buses kVs kVAs XHL Wdg MinTap MaxTap NumTaps Tap Transformer
        Winding TapWinding Vreg Band Delay PTRatio RemotePTRatio NumSteps Capacitor Element Type OnSetting OffSetting
        DelayOff DeadTime MaxControlIter"""
    assert {word.split("=")[0] for words in commands for word in words if "=" in word} <= set(known.split())


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_with_accents(tmp_path, encoding):
    case = write_case(tmp_path, contracts=None)
    master = MASTER.replace("=C ", "=PRAÇA ").replace("=C.", "=PRAÇA.").replace("HomeA", "CAFÉ")
    master = master.replace("HomeB", "Praça").replace("HomeC", "Praça2")
    (tmp_path / "Master.dss").write_text(master, encoding=encoding)
    engine = overlaid(export(case, tmp_path / "out"))
    engine.Text.Command("Solve")
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(dssrecon.run(case).snapshots().p_head_kw[0], rel=0.01)


def test_one_name_in_two_encodings_is_refused(tmp_path):
    case = write_case(tmp_path, MASTER.replace("HomeA", "Café") + "Redirect more.dss\n")
    (tmp_path / "more.dss").write_text("Edit Load.Café kW=2", encoding="cp1252")
    with pytest.raises(dssrecon.InputError, match=r"two encodings.*Café"):
        export(case, tmp_path / "out")


def converted_difference_pu(case, out):
    result, run = export(case, out), dssrecon.run(case)
    assert result.ok, result.warnings
    assert result.master == out / "master.dss"
    names, volt = bare.solves(overlaid(result), result.summary["snapshots"])
    buses = pd.read_csv(out / "names.csv", dtype=str).query("kind == 'bus'")
    pairs = [(f"{s}.{n}".lower(), f"{t}.{n}") for s, t in zip(buses.source, buses.target, strict=True) for n in "123"]
    return difference_pu(run, [own for own, _ in pairs], volt[:, [names.index(target) for _, target in pairs]])


@pytest.mark.parametrize("feature", UNBALANCED)
def test_a_balanced_run_of_an_unbalanced_network_gets_its_own_master_and_takes_no_other(tmp_path, feature):
    case = write_case(tmp_path, MASTER + UNBALANCED[feature], extra="balanced = true")
    assert converted_difference_pu(case, tmp_path / "out") < 1e-6
    with pytest.raises(DSSException, match="compile_the_exported_master_first"):
        bare.compiled(tmp_path / "Master.dss", f'Redirect "{tmp_path}/out/overlay.dss"')


def test_a_pandapower_network_gets_its_own_master(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    grid, bar, end = (pp.create_bus(net, kv, name=name) for kv, name in ((20, "MV"), (0.4, "Bar"), (0.4, "No. 7")))
    pp.create_ext_grid(net, grid, vm_pu=1.02)
    pp.create_transformer(net, grid, bar, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, bar, end, 0.3, "NAYY 4x150 SE")
    pp.create_load(net, end, 0.04)
    assert converted_difference_pu(dssrecon.Case(net, head=head_frame(), report=False), tmp_path / "out") < 1e-6


def test_the_command_replaces_only_with_force(tmp_path):
    case, out = write_case(tmp_path), tmp_path / "out"
    first = cli("export", case, "--out", out, "--json")
    assert first.exit_code == 0
    assert json.loads(first.stdout)["max_difference_pu"] < 1e-6
    (out / "study.dss").write_text("Solve")
    again = cli("export", case, "--out", out)
    assert (again.exit_code, "--force" in again.stderr) == (2, True)
    assert cli("export", case, "--out", out, "--force").exit_code == 0
    assert (out / "study.dss").read_text() == "Solve"


def test_the_network_is_never_replaced_by_its_own_export(tmp_path):
    case, out = write_case(tmp_path), tmp_path / "out"
    export(case, out)
    (out / "master.dss").write_text(MASTER)
    with pytest.raises(dssrecon.InputError, match=r"master\.dss is part of the network"):
        export(dssrecon.Case.from_file(case, network=out / "master.dss"), out, force=True)
    assert (out / "master.dss").read_text() == MASTER


def test_bad_input_writes_nothing(tmp_path):
    case = write_case(tmp_path, contracts="bus,kind,capacity_kw\nZ,load,5\n")
    outcome = cli("export", case, "--out", tmp_path / "new" / "out")
    assert (outcome.exit_code, '"Z"' in outcome.stderr) == (2, True)
    assert not (tmp_path / "new").exists()
