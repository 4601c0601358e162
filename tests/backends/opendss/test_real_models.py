"""What real models hold, and what the bundled engine gets wrong. Each remedy that a message offers is followed."""

import pytest

import dssrecon
from dssrecon.backends.networks import open_network
from dssrecon.backends.opendss.engine.script import read_script
from dssrecon.errors import InputError
from tests.backends.circuits import FOUR_WIRE
from tests.backends.opendss.test_script import clean_volts, read, volts
from tests.studies.plugin import bare
from tests.support import MASTER, head_frame, write_case

REGULATOR = "New RegControl.R transformer=T1 winding=2 vreg=122 band=1 ptratio=2\n"
GEOMETRY = """\
New WireData.W Rac=0.3 Runits=km GMRac=0.005 GMRunits=m radius=0.007 radunits=m
New LineGeometry.G nconds=1 nphases=1 cond=1 wire=W x=0 h=8 units=m
New Line.Over bus1=D.1 bus2=E.1 phases=1 geometry=G length=0.1 units=km
"""


def feeder_of(folder, text, head_at=None):
    (folder / "Master.dss").write_text(text)
    return open_network(folder / "Master.dss", head_at).feeder


def said(holder, words):
    return any(words in warning for warning in holder.warnings)


@pytest.mark.parametrize(
    "fuse",
    [
        "MonitoredObj=Line.L RatedCurrent=200",
        "RatedCurrent=200 State=[closed closed closed] MonitoredObj=Line.L",
        "MonitoredObj=Line.L\n~ RatedCurrent=200 Normal=[closed closed closed]\nSet Mode=Snapshot",
        "MonitoredObj=Line.L RatedCurrent=200\nNew Fuse.G Like=F",
    ],
)
def test_an_intact_fuse_leaves_the_neutral_closed(tmp_path, fuse):
    script = read(tmp_path, f"{FOUR_WIRE}New Fuse.F {fuse}\nSolve\n")
    assert volts(script) == clean_volts(FOUR_WIRE)
    assert not script.warnings


def test_a_fuse_open_on_one_phase_opens_only_that(tmp_path):
    script = read(tmp_path, FOUR_WIRE + "New Fuse.F MonitoredObj=Line.L RatedCurrent=200 State=[closed open closed]")
    assert volts(script) == clean_volts(FOUR_WIRE + "Open Line.L 1 2")


@pytest.mark.parametrize(
    "device", ["Fuse.F RatedCurrent=2", "Recloser.F PhaseTrip=2", "Relay.F PhaseTrip=2 PhaseCurve=a"]
)
def test_the_models_own_load_trips_nothing_for_good(tmp_path, device):
    text = f"{MASTER}New {device} MonitoredObj=Line.Spur {'Shots=1' * ('Fuse' not in device)}"
    script = read(tmp_path, f"{text}\nSolve\n")
    assert volts(script) == clean_volts(MASTER)
    assert said(script, device.split()[0][:-1])
    assert said(script, "line 18")
    order = "Action=Open" if "Fuse" in device else "State=Open"
    assert feeder_of(tmp_path, f"{text} {order}\nSolve\n").dead_buses == ("D",)


def test_a_fuse_that_clears_a_fault_stays_blown(tmp_path):
    feeder = feeder_of(tmp_path, MASTER + "New Fault.X bus1=D phases=3\nNew Fuse.F Line.Spur RatedCurrent=50\nSolve")
    assert feeder.dead_buses == ("D",)
    assert any("Fuse.f blew" in cause for cause in feeder.causes)


@pytest.mark.parametrize(
    "points",
    ["npts=2 points=[0,0.5 1,0.9]", "points=(0 0.5, 1 0.9)", "npts=2\n~ points=[0 .5 1 .9 2 5]", "points=(file=c.csv)"],
)
def test_a_curve_given_by_points(tmp_path, points):
    pv = "\nNew PVSystem.P bus1=B kV=0.4 kVA=30 Pmpp=30 irradiance=0.5 EffCurve=E"
    script = read(tmp_path, f"{MASTER}New XYCurve.E {points}{pv}", **{"c.csv": "0,0.5\n1,0.9\n"})
    assert volts(script) == clean_volts(f"{MASTER}New XYCurve.E npts=2 xarray=[0 1] yarray=[0.5 0.9]{pv}")


@pytest.mark.parametrize(
    "line",
    [
        "New FMonitor.M element=Line.Spur\n~ terminal=1",
        "GIS Start",
        "Set Algorithm=NCIM",
        "Edit Line.Spur HeightOffset=3",  # which no line here has a geometry for
        "Edit Load.Shop Growth=none Spectrum=none",
        "New Recloser.R MonitoredObj=Line.Spur PhSlowPickup=400 Reset=n\nSolve",
    ],
)
def test_newer_words_that_leave_the_power_flow_alone_are_dropped(tmp_path, line):
    script = read(tmp_path, MASTER + line)
    assert volts(script) == clean_volts(MASTER)
    assert ["newer than the bundled" in warning for warning in script.warnings] == [True]


@pytest.mark.parametrize(
    "line",
    [
        "New WindGen.W bus1=D kW=50\n~ kV=0.4",
        "New LineSpacing.S Detailed=No",
        "Edit Line.Spur Conductors=[wiredata.a]",
        GEOMETRY + "~ EpsRMedium=2.3",
        REGULATOR + "~ Idle=yes\n~ Reversible=yes",
        "BatchEdit Load..* kW=1 where kW>5",
        "New Recloser.R MonitoredObj=Line.Spur State=[open closed closed]",
    ],
)
def test_the_rest_are_refused_as_newer(tmp_path, line):
    with pytest.raises(InputError, match="newer than the bundled engine") as caught:
        read(tmp_path, MASTER + line)
    assert len(caught.value.faults) == 1


@pytest.mark.parametrize(
    ("user", "needed"),
    [
        ("New CapControl.K element=Line.X capacitor=K", "New Line.X bus1=D bus2=E"),
        ("New Monitor.M Line.X", "New Line.X bus1=D bus2=E"),
        ("New RegControl.R transformer=X", "New Transformer.X buses=[D E] kVs=[0.4 0.4]"),
        ("New Line.X bus1=D bus2=X linecode=X", "New LineCode.X"),
        ("New Load.X bus1=D kV=0.4 daily=X", "New LoadShape.X npts=1 mult=[1]"),
    ],
)
def test_a_name_used_before_its_definition(tmp_path, user, needed):
    start = MASTER + "New Capacitor.K bus1=D kV=0.4 kvar=5\n"
    with pytest.raises(InputError, match=rf"line 18: {needed.split()[1]} is defined only later \(Master.dss, line 19"):
        read(tmp_path, f"{start}{user}\n{needed}")
    read(tmp_path, f"{start}{needed}\n{user}")


@pytest.mark.parametrize("before", ["", "Solve\n"])
def test_a_regulator_settles_though_the_script_does_not_solve_it(tmp_path, before):
    script = read(tmp_path, MASTER + before + REGULATOR)
    assert volts(script) == clean_volts(MASTER + REGULATOR + "Solve")
    assert volts(script)["busbar.1"] > 242
    assert said(script, "no Solve")
    assert volts(read(tmp_path, MASTER + REGULATOR + "Set ControlMode=Off")) == clean_volts(MASTER)


@pytest.mark.parametrize("sign", ["Edit LineCode.cable BaseFreq=50\n", GEOMETRY])
def test_signs_of_fifty_hertz_in_a_model_with_no_frequency(tmp_path, sign):
    unstated = MASTER.replace("Set DefaultBaseFrequency=50\n", "")
    assert said(feeder_of(tmp_path, unstated + sign), "solved at 60 Hz")
    assert not said(feeder_of(tmp_path, MASTER + sign), "Hz")
    assert not said(feeder_of(tmp_path, unstated), "Hz")


def test_a_source_that_contradicts_the_transformer(tmp_path):
    with pytest.raises(InputError, match=r"T1 is rated 11 kV but gets 117.3 kV.*115 kV, which OpenDSS assumes"):
        feeder_of(tmp_path, MASTER.replace("basekV=11 ", ""))
    assert said(feeder_of(tmp_path, MASTER.replace("basekV=11", "basekV=6.35")), "rated 11 kV but gets 6.477 kV")
    with pytest.raises(InputError, match=r"Load.H is rated 0.4 kV but gets 115 kV"):
        feeder_of(tmp_path, "New Circuit.C\nNew Line.L bus1=sourcebus bus2=E\nNew Load.H bus1=E kV=0.4")


@pytest.mark.parametrize(
    ("master", "cause"),
    [
        (MASTER.replace("bus1=Grid ", ""), 'bus "sourcebus", which no line or transformer touches'),
        (MASTER + "Open Transformer.T1 2", "a dead one, are (1): Transformer.T1"),
    ],
    ids=["adrift", "open"],
)
def test_a_dead_feeder_is_called_dead(tmp_path, master, cause):
    for options in ({}, {"contracts": None}):
        with pytest.raises(InputError) as caught:
            dssrecon.check(dssrecon.Case.from_file(write_case(tmp_path, master), **options))
        assert cause in str(caught.value)
        assert "Give --contracts" not in str(caught.value)


@pytest.mark.parametrize(("code_page", "bus"), [("cp1250", "Łąka"), ("cp1251", "Шина"), ("gbk", "母线東")])
def test_a_model_in_any_code_page(tmp_path, code_page, bus):
    path = write_case(tmp_path, contracts=f"bus,kind,capacity_kw\n{bus},load,40\n", head=head_frame(2))
    (tmp_path / "Master.dss").write_bytes(MASTER.replace("=D ", f"={bus} ").encode(code_page))
    with pytest.raises(InputError, match=r"read as Windows-1252.*--encoding"):
        dssrecon.check(path)
    case = dssrecon.Case.from_file(path, method="paper", encoding=f"network={code_page}")
    wanted = dssrecon.run(case).voltages().query("bus == @bus").vm_volt.iloc[0]
    assert bus in read_script(case.network, code_page).spellings.values()
    overlay = dssrecon.export(case, tmp_path / "out").overlay
    assert bus.encode(code_page) in overlay.read_bytes()
    engine = bare.compiled(case.network, f'Redirect "{overlay}"', "Solve")
    assert min(abs(volt - wanted) for volt in engine.Circuit.AllBusVMag()) < 1e-4
