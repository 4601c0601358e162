import numpy as np
import opendssdirect
import pandas as pd
import pytest

import dssrecon
from dssrecon import attach, export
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
from tests.support import MASTER, head_frame, write_case

SETTINGS = """Mode ControlMode LoadMult GenMult Year LoadModel Algorithm Tolerance MaxIterations StepSize Number Hour
    Sec Frequency BaseFrequency DefaultBaseFrequency"""


def state(engine):
    """Every setting, every property of every enabled element, and every bus."""
    found = {}
    for name in SETTINGS.split():
        engine.Text.Command(f"Get {name}")
        found[name] = engine.Text.Result()
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        if engine.CktElement.Enabled():
            properties = set(engine.CktElement.AllPropertyNames()) - {"WdgCurrents"}
            if name.startswith(("Capacitor.", "Reactor.", "Fault.")):  # these print stray memory for an unset matrix
                properties -= {"CMatrix", "RMatrix", "XMatrix", "GMatrix"}
            found |= {(name, key): engine.Properties.Value(key) for key in properties}
    for name in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(name)
        found[name] = pytest.approx(engine.Bus.kVBase())
    return found


def stepped_difference_pu(run, engine, attached, rows):
    found = []
    for row in rows:
        attached.step(row)
        found.append(bare.node_volts(engine))
    return difference_pu(run, list(found[0]), np.array([list(one.values()) for one in found]), rows)


def assert_same_from_now_on(engine, twin):
    """The twin was never attached to."""
    assert state(engine) == state(twin)
    (names, volt), (twin_names, twin_volt) = bare.solves(engine, 2), bare.solves(twin, 2)
    assert names == twin_names
    assert volt == pytest.approx(twin_volt, abs=1e-4)


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path)


@pytest.fixture
def engine(case):
    return bare.compiled(case.with_name("Master.dss"), "Solve")


@pytest.mark.parametrize("leftover", [name for name in LEFTOVERS if name not in ("diverged", "storage", "inverter")])
def test_it_gives_the_voltages_of_run_and_then_the_circuit_back(tmp_path, leftover):
    case = write_case(tmp_path, MASTER + LEFTOVERS[leftover], FED_CONTRACTS, extra=HEAD_AT)
    engine, twin = (bare.compiled(tmp_path / "Master.dss") for _ in range(2))
    with attach(case, engine) as attached:
        assert stepped_difference_pu(dssrecon.run(case), engine, attached, [17, 0, 23, 5]) < 1e-6
    assert_same_from_now_on(engine, twin)


@pytest.mark.parametrize("name", ["australia-four-wire", "csiro-n"])
def test_published_feeders(shared, name):
    folder = shared / "cases" / name
    tables = {"head": pd.read_csv(folder / "head_per_phase.csv")[:60], "contracts": folder / "contracts.csv"}
    case = dssrecon.Case(folder / "network" / "Master.dss", report=False, **tables)
    engine, twin = (bare.compiled(case.network) for _ in range(2))
    with attach(case, engine) as attached:
        assert stepped_difference_pu(dssrecon.run(case), engine, attached, [50, 3]) < 1e-6
    assert_same_from_now_on(engine, twin)


def test_the_global_engine_with_its_frequency_set_too_late(tmp_path):
    case = write_case(tmp_path, LATE_FREQUENCY)
    for command in ("Clear", "Set DefaultBaseFrequency=60", f'Redirect "{tmp_path / "Master.dss"}"'):
        opendssdirect.Text.Command(command)
    with attach(case) as attached:
        assert stepped_difference_pu(dssrecon.run(case), opendssdirect, attached, [8]) < 1e-6
    assert_same_from_now_on(opendssdirect, bare.compiled(tmp_path / "Master.dss"))
    opendssdirect.Text.Command("Clear")
    opendssdirect.Text.Command("Set DefaultBaseFrequency=60")


@pytest.mark.parametrize("ending", ["", "MakeBusList"])
def test_a_circuit_that_was_never_solved(tmp_path, ending):
    case = write_case(tmp_path, MASTER.partition("Set VoltageBases")[0] + ending)
    engine, twin = (bare.compiled(tmp_path / "Master.dss") for _ in range(2))
    with attach(case, engine) as attached:
        assert stepped_difference_pu(dssrecon.run(case), engine, attached, [8]) < 1e-6
    twin.Text.Command("MakeBusList")
    assert_same_from_now_on(engine, twin)


def test_the_circuit_comes_back_after_an_exception(case, engine):
    before = bare.node_volts(engine)

    def fail():
        with attach(case, engine) as attached:
            attached.step(12)
            raise KeyError("the caller's own")

    with pytest.raises(KeyError, match="the caller's own"):
        fail()
    assert bare.node_volts(engine) == before
    assert_same_from_now_on(engine, bare.compiled(case.with_name("Master.dss"), "Solve"))


def test_attaching_again_adds_no_elements_and_takes_another_case(tmp_path, case, engine):
    other = write_case(tmp_path / "other", contracts="bus,kind,capacity_kw,phases\nB,load,30,12\nD,load,9,3\n")
    counts = []
    for one in (case, other, case):
        with attach(one, engine) as attached:
            assert stepped_difference_pu(dssrecon.run(one), engine, attached, [19, 2]) < 1e-6
        counts.append(engine.Circuit.NumCktElements())
    assert len(set(counts)) == 1
    assert_same_from_now_on(engine, bare.compiled(case.with_name("Master.dss"), "Solve"))


def test_a_snapshot_by_index_or_time(case, engine):
    with attach(case, engine) as attached:
        assert len(attached) == 24
        assert attached.step(-1) == attached.step(np.int64(23)) == pd.Timestamp("2024-05-06 23:00")
        by_index = attached.step(18), engine.Circuit.TotalPower()[0]
        attached.step(3)
        assert (attached.step("2024-05-06 18:59"), pytest.approx(engine.Circuit.TotalPower()[0])) == by_index
        for wrong, message in [
            (24, "from 0 to 23"),
            ("2024-05-07", "No snapshot holds"),
            ("teatime", "neither"),
            (1.5, "neither"),
            ("2024-05-06 18:00+02:00", "has a time zone"),
        ]:
            with pytest.raises(dssrecon.InputError, match=message):
                attached.step(wrong)
    with pytest.raises(dssrecon.InputError, match="detached"):
        attached.step(0)


def test_the_hour_that_comes_twice(tmp_path, engine):
    head = head_frame(6).assign(time=pd.date_range("2024-10-27", periods=6, freq="1h", tz="Europe/Lisbon"))
    case = dssrecon.Case(tmp_path / "Master.dss", head=head, timezone="Europe/Lisbon")
    with attach(case, engine) as attached:
        assert attached.step("2024-10-27 01:30+00:00") == attached.times[2]
        assert attached.step("2024-10-27 03:00") == attached.times[4]
        with pytest.raises(dssrecon.InputError, match="index: 1 or 2"):
            attached.step("2024-10-27 01:30")


def test_a_gap_raises_and_leaves_no_voltages(tmp_path):
    contracts = FED_CONTRACTS.replace("A,load,16", "A,load,900")
    case = write_case(tmp_path, MASTER, contracts, troubled_head(), 'method = "paper"')
    engine, run = bare.compiled(tmp_path / "Master.dss"), dssrecon.run(case)
    with attach(case, engine) as attached:
        assert list(attached.status) == list(run.snapshots().status)
        assert list(attached) == list(attached.times.delete([3, 4, 7, 11]))
        for row, why in ((3, "no head reading"), (7, "did not converge|not delivered")):
            with pytest.raises(dssrecon.InputError, match=why):
                attached.step(row)
            assert not any(engine.Circuit.AllBusVMag())
            assert stepped_difference_pu(run, engine, attached, [8]) < 1e-6


def test_monitors_and_meters_follow_the_steps(tmp_path):
    meters = "New Monitor.v Element=Line.Main1\nNew EnergyMeter.head Element=Transformer.T1 Terminal=1\n"
    case = write_case(tmp_path, MASTER + meters, head=head_frame(8, "15min"))
    engine = bare.compiled(tmp_path / "Master.dss")
    with attach(case, engine) as attached:
        drawn_kw = [-engine.Circuit.TotalPower()[0] for _ in attached]
        engine.Monitors.Name("v")
        assert engine.Monitors.SampleCount() == 8
        engine.Meters.Name("head")
        assert engine.Meters.RegisterValues()[0] == pytest.approx(sum(drawn_kw) / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("Edit Line.Main2 Length=0.13", r"other connections or values for line\.main2"),
        ("Edit Transformer.T1 Taps=[1 1.025]", r"other connections or values for transformer\.t1"),
        ("Open Line.Main3 Term=2", r"other connections or values for line\.main3"),
        ("Disable Line.Main3", r"lacks, or has disabled, line\.main3"),
        ("New Capacitor.extra Bus1=B kV=0.4 kvar=5", r"also has capacitor\.extra"),
        ("Edit Load.Shop kW=30", "voltages differ"),
        ("Edit Vsource.Source Angle=5", "voltages differ"),
    ],
)
def test_another_network_is_refused_and_left_alone(tmp_path, change, message):
    case = write_case(tmp_path, MASTER, FED_CONTRACTS, head_frame(4), HEAD_AT)
    engine, twin = (bare.compiled(tmp_path / "Master.dss", change, "Solve") for _ in range(2))
    with pytest.raises(dssrecon.InputError, match=f"not the case's network: .*{message}"), attach(case, engine):
        pass
    assert_same_from_now_on(engine, twin)


@pytest.mark.parametrize("addition", ["", UNBALANCED["untransposed"]], ids=["own", "converted"])
def test_a_balanced_case_attaches_to_the_master_that_export_names(tmp_path, addition):
    case = write_case(tmp_path, MASTER + addition, extra="balanced = true")
    engine = bare.compiled(export(case, tmp_path / "out").master)
    with attach(case, engine) as attached:
        assert stepped_difference_pu(dssrecon.run(case), engine, attached, [6]) < 1e-6


def test_names_that_the_callers_engine_cannot_read_are_refused(tmp_path, case):
    (tmp_path / "Master.dss").write_text(MASTER.replace("HomeA", "Café"), encoding="cp1252")
    with pytest.raises(dssrecon.InputError, match="not UTF-8"), attach(case, bare.compiled(tmp_path / "Master.dss")):
        pass


def test_misuse_is_named(case, engine):
    with attach(case, engine) as attached:
        with pytest.raises(dssrecon.InputError, match="already attached"), attach(case, engine):
            pass
        assert stepped_difference_pu(dssrecon.run(case), engine, attached, [6]) < 1e-6
        engine.Text.Command(f'Redirect "{case.with_name("Master.dss")}"')
        with pytest.raises(dssrecon.InputError, match="detached"):
            attached.step(0)
    assert_same_from_now_on(engine, bare.compiled(case.with_name("Master.dss")))
    engine.Text.Command("Set Mode=Dynamic")
    with pytest.raises(dssrecon.InputError, match="Dynamic mode"), attach(case, engine):
        pass
    engine.Text.Command("Clear")
    with pytest.raises(dssrecon.InputError, match="no circuit open"), attach(case, engine):
        pass
