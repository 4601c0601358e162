"""OpenDSS to pandapower, judged by solving the source in plain OpenDSS."""

import pytest

from dssrecon.backends.networks import to_pandapower
from dssrecon.backends.opendss.convert.read import read_opendss
from dssrecon.backends.opendss.convert.write import write_opendss
from dssrecon.backends.opendss.engine.script import read_script
from dssrecon.errors import UnsupportedError
from scripts.compare_converters import VARIANTS, error_pu, solve_opendss

WIDE = "vminpu=0.5 vmaxpu=1.5"
ONE_PHASE = f"New Load.house bus1=b.2 phases=1 kV=0.23 kW=12 kvar=3 {WIDE}\n"
EDIT = "Edit Transformer.t "
SYMMETRIC = {
    "meshed": {"tie": ""},
    "closed switch": {"tie": "switch=y"},
    "line open at its far end": {"tie": "c1=9e4 c0=9e4", "more": "Open Line.tie term=2"},
    "parallel": {"more": "New Line.again like=one bus1=lv bus2=a"},
    "matrices": {
        "more": "Edit Line.two rmatrix=[.5|.1 .5|.1 .1 .5] xmatrix=[.7|.4 .7|.4 .4 .7] cmatrix=[9|-2 9|-2 -2 9]"
    },
    "code at another frequency": {"more": "Edit LineCode.cable basefreq=60\nEdit Line.two linecode=cable"},
    "neutral earthed at both ends": {
        "more": "New Line.four phases=4 bus1=lv.1.2.3.0 bus2=b.1.2.3.0 rmatrix=[.1|0 .1|0 0 .1|0 0 0 .1] "
        "xmatrix=[.05|.02 .05|.02 .02 .05|.02 .02 .02 .05] cmatrix=[0|0 0|0 0 0|0 0 0 0]"
    },
    "blown fuse": {"tie": "", "more": "New Fuse.f monitoredobj=line.two state=[open open open]"},
    "open switch control": {"tie": "", "more": "New SwtControl.s switchedobj=line.tie state=open"},
    "open recloser": {"tie": "", "more": "New Recloser.r monitoredobj=line.tie state=open"},
    "no reactance": {"more": "Edit Line.two r1=0.3 r0=0.3 x1=0 x0=0"},
    "rolled at both ends": {"more": "Edit Line.two bus1=a.2.3.1 bus2=b.2.3.1"},
    "dead spur": {"more": "New Line.spur bus1=b bus2=c\nNew Line.far bus1=c bus2=d\nOpen Line.spur term=1"},
    "taps on both sides": {"more": EDIT + "taps=[1.025 0.98]"},
    "leading": {"more": EDIT + "leadlag=lead"},
    "star-star": {"more": EDIT + "conns=[wye wye] %imag=1", "source": "MVAsc3=50 MVAsc1=40"},
    "LV winding first": {
        "more": EDIT + "buses=[lv mv] conns=[wye delta] kVs=[0.4 11] taps=[1.01 1]",
        "core": "%imag=1",
    },
    "rolled winding": {"more": EDIT + "buses=[mv.2.3.1 lv]"},
    "unequal ratings": {"more": EDIT + "kVAs=[400 300] %Rs=[0.5 0.9]"},
    "earthing resistor": {"more": EDIT + "buses=[mv lv.1.2.3.4] wdg=2 rneut=0.05 xneut=0.01"},
    "regulator": {"more": "New RegControl.r transformer=t winding=2 vreg=124 band=1 ptratio=1.9245"},
    "weak source": {"source": "ISC3=3000 ISC1=5 angle=17 pu=1.04"},
    "source off its base": {"source": "basekV=11.3 MVAsc3=60 MVAsc1=50"},
    "second source": {"more": "New Vsource.two bus1=b basekV=0.4 angle=-30 MVAsc3=2 MVAsc1=2"},
    "capacitor": {"more": "New Capacitor.c bus1=b kV=0.42 kvar=[20 10] numsteps=2 states=[1 0]"},
    "delta capacitor": {"more": "New Capacitor.c bus1=b kV=0.4 kvar=50 conn=delta"},
    "floating capacitor": {"more": "New Capacitor.c bus1=b bus2=b.4.4.4 kV=0.4 kvar=50"},
    "shunt reactor": {"more": "New Reactor.r bus1=b kV=0.4 kvar=30"},
    "series reactor": {"more": "New Reactor.r bus1=lv bus2=b r=0.01 x=0.08"},
    "series capacitor": {"more": "New Capacitor.c bus1=lv bus2=b kV=0.4 kvar=500"},
    "delta load": {"more": "Edit Load.b conn=delta"},
    "constant impedance": {"more": "Edit Load.b model=2"},
    "constant current": {"more": "Edit Load.b model=5 conn=delta"},
    "ZIP": {"more": "Edit Load.b model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.5]"},
    "load below its band": {"more": "Edit Load.b vminpu=0.97"},
    "load by transformer size": {"more": "Edit Load.b xfkva=80 allocationfactor=0.4 pf=0.9"},
    "growth": {"more": "Set %growth=5 year=4"},
    "fixed load under LoadMult": {"more": "Edit Load.b status=fixed\nSet LoadMult=0.5"},
    "GenMult": {"more": "New Generator.g bus1=b kV=0.4 kW=40 kvar=5\nSet GenMult=0.5"},
    "clipped PV": {"more": "New PVSystem.pv bus1=b kV=0.4 kVA=30 Pmpp=50 pf=-0.95"},
    "charging": {"more": "New Storage.s bus1=b kV=0.4 kWrated=20 kWhrated=40 %stored=50 state=charging %charge=50"},
    "discharging": {"more": "New Storage.s bus1=b kV=0.4 kWrated=20 kWhrated=40 state=discharging"},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_what_from_opendss_gets_wrong(master, to_net, name):
    _, _, error = to_net(master(**VARIANTS[name]), three_phase=False)
    assert error < 1e-6


@pytest.mark.parametrize("name", SYMMETRIC)
def test_phase_by_phase_under_unbalanced_load(master, to_net, name):
    changes = SYMMETRIC[name]
    _, _, error = to_net(master(**changes | {"more": ONE_PHASE + changes.get("more", "")}))
    assert error < 1e-6


@pytest.mark.parametrize("name", SYMMETRIC)
def test_balanced_equivalent_of_a_symmetric_model_is_exact(master, to_net, name):
    path = master(**SYMMETRIC[name])
    assert to_net(path, balanced=True)[2] < 1e-6
    grid = read_opendss(read_script(path), balanced=True)
    model = write_opendss(grid).model(grid)
    path.with_name("balanced.dss").write_text(model.native)
    found, _ = solve_opendss(path.with_name("balanced.dss"))
    assert error_pu(solve_opendss(path), found, model.buses, lambda volt: volt) < 1e-6


@pytest.mark.parametrize("nodes", ["1.2", "2.1", "3.1", "1.3", "2.3"])
@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_load_across_two_conductors(master, to_net, nodes, connection):
    load = f"New Load.x bus1=b.{nodes} phases=1 conn={connection} kV=0.4 kW=15 kvar=4 {WIDE}"
    assert to_net(master(load))[2] < 1e-6


@pytest.mark.parametrize("case", ["ieee-european-lv", "csiro-j"])
def test_published_feeders_agree_phase_by_phase(shared, to_net, case):
    assert to_net(shared / "cases" / case / "network" / "Master.dss")[2] < 1e-6


def test_data_is_carried_as_the_user_wrote_it(master, to_net):
    _, net, _ = to_net(master(EDIT + "taps=[1.025 1]\nMakeBusList\nSetBusXY bus=a x=3.5 y=-2"))
    line = net.line.set_index("name").loc["two"]
    assert line[["length_km", "r_ohm_per_km", "x0_ohm_per_km", "max_i_ka"]].tolist() == [0.2, 0.32, 0.3, 0.24]
    assert line.c_nf_per_km == pytest.approx(250, rel=1e-6)
    assert net.f_hz == 50
    assert net.load.p_mw.tolist() == [0.045, 0.05]
    assert net.trafo.loc[0, ["sn_mva", "vn_hv_kv", "tap_pos", "shift_degree"]].tolist() == [0.4, 11, 4, 30]
    assert not net.line.set_index("name").in_service["tie"]
    assert "[3.5, -2.0]" in net.bus.set_index("name").geo["a"]


def test_helpers_are_branches_and_shunts_and_follow_their_element(master):
    model = to_pandapower(read_script(master(core="%imag=1", source="MVAsc3=50 MVAsc1=50 pu=1.03")), balanced=False)
    assert model.branches["transformer.t"] == ("trafo.0", "shunt.0")
    assert (len(model.native.load), len(model.native.sgen)) == (2, 0)
    assert model.native.ext_grid.vm_pu.tolist() == [1.03]
    assert str(model.native.ext_grid.bus[0]) not in model.buses.values()


def test_loads_left_out_cause_no_refusal_and_no_warning(master):
    script = read_script(master("Edit Load.b model=4\nNew Isource.i bus1=b amps=5\nSet LoadMult=0.5"))
    with pytest.raises(UnsupportedError, match=r"Isource\.i"):
        to_pandapower(script, balanced=False)
    model = to_pandapower(script, balanced=False, without=["b"], load_scaling=False)
    assert model.native.load.p_mw.tolist() == [0.045]
    assert not model.warnings


def test_voltage_dependence_is_kept_where_runpp_has_it_and_reported_where_not(master, to_net):
    conversion, net, _ = to_net(master("Edit Load.b model=2\nEdit Load.a model=4"), balanced=True)
    assert net.load.const_z_p_percent.tolist() == [0, 100]
    assert net.load.p_mw[1] == pytest.approx(0.05)
    assert [warning[-9:] for warning in conversion.warnings] == [": Load.a."]


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("New Line.spur bus1=b.2 bus2=c.2 phases=1", "laterals: Line.spur"),
        ("Open Line.two term=1 cond=2\nEnable Line.tie", "laterals: Line.two"),
        ("Edit Line.two rmatrix=[.5|.1 .5|.1 .1 .5] xmatrix=[.7|.4 .7|.3 .4 .7]", "matrices: Line.two"),
        ("Edit Line.two bus2=b.2.3.1", "exchange phases: Line.two"),
        (EDIT + "conns=[delta delta]", "unearthed system: Transformer.t"),
        (EDIT + "conns=[wye delta]", "unearthed system: Transformer.t"),
        ("New Capacitor.c bus1=b.1 phases=1 kV=0.23 kvar=5", "differ by phase: Capacitor.c"),
    ],
)
def test_what_only_an_equivalent_can_take_is_named(master, more, named):
    script = read_script(master(more))
    with pytest.raises(UnsupportedError) as refusal:
        to_pandapower(script, balanced=False)
    assert named in str(refusal.value)
    assert "--balanced" in refusal.value.faults[-1]
    assert to_pandapower(script, balanced=True).buses.keys() >= {"mv", "lv", "a", "b"}


def test_what_has_no_model_is_refused_all_at_once_without_false_advice(master):
    more = "New Isource.i bus1=b amps=5\nNew Transformer.three windings=3 buses=[mv x y] kVs=[11 0.4 0.4]\n"
    more += "New AutoTrans.auto buses=[b c] kVs=[0.4 0.38] kVAs=[100 100]"
    with pytest.raises(UnsupportedError) as refusal:
        to_pandapower(read_script(master(more)), balanced=True)
    assert "Isource.i" in str(refusal.value)
    assert "AutoTrans.auto" in str(refusal.value)
    assert "Transformer.three" in str(refusal.value)
    assert "--balanced" not in str(refusal.value)
