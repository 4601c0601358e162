"""Feeders that are not the usual four-wire street of single-phase homes."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
from tests.backends.circuits import FOUR_WIRE
from tests.support import CONTRACTS, MASTER, head_frame, write_case

THREE_PHASE = "bus,kind,capacity_kw,phases\n" + "".join(f"{bus},load,20,123\n" for bus in "ABCD")
SPLIT = """\
New Circuit.Split bus1=Grid basekV=12.47 MVAsc3=500 MVAsc1=500
New Transformer.T phases=1 windings=3 buses=[Grid.1 A.1.0 A.0.2] kVs=[7.2 0.12 0.12] kVAs=[50 50 50]
New Line.Drop phases=2 bus1=A.1.2 bus2=B.1.2 rmatrix=[0.05|0 0.05] xmatrix=[1e-4|0 1e-4] cmatrix=[0|0 0] length=1
New Load.Home phases=1 bus1=B.1.2 kV=0.24 kW=30
"""


def run(folder, *parts, **options):
    return dssrecon.run(dssrecon.Case.from_file(write_case(folder, *parts), **options))


def leaning_head():
    random = np.random.default_rng(0)
    p_kw = np.array([38, 9, 7]) * random.normal(1, 0.03, (48, 3))
    powers = {"p_kw": p_kw, "q_kvar": p_kw * random.normal(0.33, 0.01, p_kw.shape)}
    return head_frame(48)[["time"]].assign(**{f"{k}_{n + 1}": v[:, n] for k, v in powers.items() for n in range(3)})


def test_three_phase_customers_share_a_leaning_head(tmp_path):
    head = leaning_head()
    found = run(tmp_path, MASTER, THREE_PHASE, head)
    assert (found.ok, found.warnings) == (True, ())
    given = found.injections().merge(head, on="time")
    for phase, own in given.groupby("phase"):
        assert_allclose(own.p_kw, own[f"p_kw_{phase}"] / 4, rtol=0.15, atol=0.02)
        assert_allclose(own.q_kvar, own[f"q_kvar_{phase}"] / 4, rtol=0.2, atol=0.02)


@pytest.mark.parametrize("zero_sequence", [True, False])
def test_a_pandapower_net_uses_readings_by_phase_if_it_can(tmp_path, zero_sequence):
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 0.4, name=["near", "far"])
    pp.create_ext_grid(net, near, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.3, "x0_ohm_per_km": 0.08, "c0_nf_per_km": 0} if zero_sequence else {}
    pp.create_line_from_parameters(net, near, far, 0.1, 0.3, 0.08, 0, 0.25, **zero)
    pp.create_load(net, far, 0.08)
    head = leaning_head()[:3]
    found = dssrecon.run(dssrecon.Case(net, head=head, report=False))
    assert found.info["model"] == ("three-phase" if zero_sequence else "balanced")
    assert any("count only in total" in warning for warning in found.warnings) != zero_sequence
    if zero_sequence:
        assert_allclose(found.branches().i_amp, np.hypot(head.p_kw_1, head.q_kvar_1) / 0.23094, rtol=2e-3)
        totals = dssrecon.Case(net, head=head_frame(2), balanced=False, report=False)
        assert dssrecon.check(totals).summary["model"] == "three-phase"


def test_long_lines_make_no_power_vanish_in_the_couplers(tmp_path):
    parts = MASTER.replace("R1=0.32", "R1=1.2"), "bus,kind,capacity_kw,phases\nA,load,40,1\n"
    refined, paper = (run(tmp_path, *parts, method=method) for method in ("refined", "paper"))
    snapshots = refined.snapshots()
    assert_allclose(snapshots.load_kw + snapshots.loss_kw, snapshots.p_measured_kw, rtol=2e-3)
    assert any("--coupler-scale" in warning for warning in paper.warnings)
    assert not any("--coupler-scale" in warning for warning in run(tmp_path, method="paper").warnings)


def test_a_split_phase_customer_sits_across_both_halves(tmp_path):
    found = run(tmp_path, SPLIT, None).voltages(["A", "B"])
    volt = found.pivot(index="time", columns=["bus", "phase"], values="vm_volt")
    assert (found.vm_volt / found.vm_pu).round(4).unique().tolist() == [120]
    in_phase_amp = head_frame().p_kw.to_numpy() * 1e3 / (volt["A", 1] + volt["A", 2])
    for phase in (1, 2):
        assert_allclose(volt["A", phase] - volt["B", phase], 0.05 * in_phase_amp, rtol=0.02)  # to first order


def test_line_to_line_volts_on_a_split_phase_are_halved(tmp_path):
    head = head_frame(4).assign(vm_volt=[237, 238, 236.5, 237.5])
    with pytest.raises(dssrecon.InputError, match=r"off by two.*--line-to-line head"):
        run(tmp_path, SPLIT, None, head)
    found = run(tmp_path, SPLIT, None, head, line_to_line="head")
    assert_allclose(found.voltages(["A"]).groupby("time").vm_volt.sum(), head.vm_volt, atol=0.1)


@pytest.mark.parametrize("declared", [None, 230])
def test_a_three_wire_network_is_judged_between_phases(tmp_path, declared):
    master = MASTER.replace("[delta wye] kVs=[11 0.4]", "[delta delta] kVs=[11 0.23]").replace("11 0.4]", "11 0.23]")
    contracts = "bus,kind,capacity_kw,phases\nA,load,20,12\nD,load,20,23\nB,load,20,13\n"
    weeks = run(tmp_path, master, contracts, nominal_volt=declared).limits()
    assert_allclose(weeks.nominal_volt, 230)
    assert set(weeks.verdict) == {"pass"}


WARNED = {
    "load to earth": ((FOUR_WIRE.replace("End.1.4 phases=1", "End.1 phases=1"), None), "return through earth"),
    "second transformer": ((MASTER + "New Transformer.T2 buses=[D E] kVs=[0.4 0.4]",), "--head-at"),
    "daily steps": ((MASTER, None, pd.DataFrame(head_frame(5, "24h").assign(p_kw=[-1, -2, -3, -2, 1]))), "24 hours"),
    "high leg": (
        (SPLIT + "New Transformer.H phases=1 buses=[Grid.2 A.2.3] kVs=[7.2 0.24] kVA=25", None),
        "high-leg",
    ),
}


@pytest.mark.parametrize(("parts", "words"), WARNED.values(), ids=WARNED)
def test_what_is_assumed_is_said(tmp_path, parts, words):
    warnings = dssrecon.check(write_case(tmp_path, *parts)).warnings
    assert any(words in warning for warning in warnings)
    assert not any("--reverse-sign" in warning for warning in warnings)


def test_export_at_night_is_not_put_down_to_pv(tmp_path):
    head = head_frame(72)
    head.loc[[25, 26], "p_kw"] = -3, -4
    found = run(tmp_path, MASTER, CONTRACTS, head)
    assert found.ok
    assert_allclose(found.snapshots().pv_kw[25:27], 0, atol=1e-9)
    assert found.info["findings"]["unexplained_export_kw"] == pytest.approx(4, rel=0.05)
    assert any("In 2 snapshots" in warning and "unregistered generation" in warning for warning in found.warnings)


@pytest.mark.parametrize("command", ["MakePosSeq", "Set CktModel=Positive"])
def test_a_positive_sequence_model_is_refused(tmp_path, command):
    with pytest.raises(dssrecon.InputError, match="positive-sequence"):
        run(tmp_path, MASTER + command)
    with pytest.raises(dssrecon.InputError, match="positive-sequence"):
        dssrecon.convert(tmp_path / "Master.dss", tmp_path / "net.json")


def test_an_open_load_is_no_customer(tmp_path):
    found = run(tmp_path, MASTER + "New Load.Off Bus1=Busbar kV=0.4 kW=50\nOpen Load.Off 1\n", None)
    assert set(found.injections().bus) == set("ABCD")


def test_the_head_passes_over_an_unloaded_tertiary(tmp_path):
    windings = "windings=3 buses=[Grid Busbar T] conns=[wye wye delta] kVs=[11 0.4 0.4] kVAs=[250 250 80]"
    master = MASTER.replace("buses=[Grid Busbar] conns=[delta wye] kVs=[11 0.4] kVAs=[250 250]", windings)
    flows = run(tmp_path, master).branches()
    leaving = flows[flows.element.isin(["Line.Main1", "Line.Spur"])].groupby("time").p_kw.sum()
    assert_allclose(leaving, head_frame().p_kw, rtol=1e-4)


@pytest.mark.parametrize("ohm", [0, 0.5])
def test_pandapower_takes_a_star_point_only_if_it_is_solidly_earthed(tmp_path, ohm):
    master = MASTER.replace("Grid Busbar]", "Grid Busbar.1.2.3.4]").replace("XHL=4", f"XHL=4 wdg=2 rneut={ohm}")
    case = dssrecon.Case.from_file(write_case(tmp_path, master, head=head_frame(3)), method="paper")
    found = dssrecon.verify(case).summary
    assert (found["agree"], found["model"]) == (True, "balanced" if ohm else "three-phase")


def test_a_generator_that_holds_a_voltage_is_called_out(tmp_path):
    master = MASTER + "New Generator.Mill Bus1=D kV=0.4 kW=9 Model=3\n"
    case = dssrecon.Case.from_file(write_case(tmp_path, master, None), head_at="Line.Main1", method="paper")
    assert any("only loosely" in warning and "Generator.Mill" in warning for warning in dssrecon.check(case).warnings)


@pytest.mark.parametrize("extra", ["hot line", "generator"])
def test_the_default_method_gives_runpps_answer(extra):
    net = pp.create_empty_network()
    source, near, far = pp.create_buses(net, 3, 0.4, name=["source", "near", "far"])
    pp.create_ext_grid(net, source)
    pp.create_lines(net, [source, near], [near, far], 0.2, "NAYY 4x150 SE", name=["supply", "street"])
    pp.create_load(net, far, 0.06, 0.02)
    if extra == "generator":
        pp.create_gen(net, near, 0.01, vm_pu=0.99)
    else:
        net.line[["temperature_degree_celsius", "alpha"]] = 80.0, 0.004
        pp.set_user_pf_options(net, consider_line_temperature=True)
    pp.runpp(net, numba=False)
    head = head_frame(2).assign(p_kw=1e3 * net.res_line.p_from_mw[1], q_kvar=1e3 * net.res_line.q_from_mvar[1])
    found = dssrecon.run(dssrecon.Case(net, head=head, head_at="Line.street", report=False))
    assert_allclose(found.voltages().groupby("bus").vm_pu.mean()[list(net.bus.name)], net.res_bus.vm_pu, atol=1e-5)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("New Capacitor.K Bus1=C Bus2=Star.1.1.1 kV=0.4 kvar=40", "star point.*Capacitor.K"),
        ("New Reactor.K Bus1=C Bus2=E Z1=[0.05 0.1] Z2=[0.2 0.1] Z0=[0.1 0.3]", "Z2.*Reactor.K"),
    ],
)
def test_pandapower_refuses_by_name_what_it_would_lose(tmp_path, extra, cause):
    with pytest.raises(dssrecon.InputError, match=cause):
        run(tmp_path, f"{MASTER}{extra}\nCalcVoltageBases\n", backend="pandapower")


def short_street():
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 0.4, name=["near", "far"])
    pp.create_ext_grid(net, near, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, near, far, 0.2, 0.3, 0.08, 0, 0.25, **zero)
    return net


def test_an_asymmetric_load_keeps_its_split():
    net = short_street()
    pp.create_asymmetric_load(net, 1, 0.015, 0.002, 0.001)
    given = dssrecon.run(dssrecon.Case(net, head=head_frame(1), method="paper", report=False)).injections()
    assert_allclose(given.sort_values("phase").p_kw / given.p_kw.sum(), np.array([15, 2, 1]) / 18, rtol=1e-6)


def test_a_dc_line_is_refused_only_in_service():
    net = short_street()
    pp.create_load(net, 1, 0.03)
    pp.create_dcline(net, 0, 1, 0.001, 1, 0, 1, 1, name="link")
    with pytest.raises(dssrecon.InputError, match=r"DC lines.*link"):
        dssrecon.check(dssrecon.Case(net, head=head_frame(2)))
    net.dcline["in_service"] = False
    assert dssrecon.run(dssrecon.Case(net, head=head_frame(2), report=False)).ok


def test_the_head_passes_over_an_unloaded_tertiary_in_pandapower():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10], name=["hv", "mv", "lv"])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, 2, 0.03)
    found = dssrecon.run(dssrecon.Case(net, head=head_frame(2), report=False))
    assert_allclose(found.snapshots().load_kw, head_frame(2).p_kw, rtol=1e-4)
