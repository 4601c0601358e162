"""Inverters, against plain OpenDSS's own InvControl."""

import numpy as np
import pytest

import dssrecon
from tests.methods.lane import ROOF_KW, ROOFS, demand, master, step_through

CURVES = f"""
New XYCurve.vv Npts=6 XArray=[0.5 0.9 {220 / 230} {240 / 230} {258 / 230} 1.5] YArray=[0.44 0.44 0 0 -0.6 -0.6]
New XYCurve.vw Npts=4 XArray=[0.5 1.1 {260 / 230} 1.5] YArray=[1 1 0.2 0.2]
New InvControl.all VVC_Curve1=vv VoltWatt_Curve=vw DeltaQ_Factor=0.3 DeltaP_Factor=0.1
~ VarChangeTolerance=1e-4 VoltageChangeTolerance=1e-5 ActivePChangeTolerance=1e-4"""
BY_DAY = "VarFollowInverter=yes"


def without_the_roofs_q(lane):
    return lane.meters.assign(q_kvar=lane.meters.q_kvar.mask(lane.meters.meter.str.startswith("R")))


@pytest.mark.parametrize(
    ("control", "roof"),
    [
        (f"{CURVES} Mode=VoltVar", "kVA=6.6"),  # of the spare vars, and at night too
        (f"{CURVES} Mode=VoltVar RefReactivePower=VarMax", f"{BY_DAY} kvarMaxAbs=4"),
        ("", "PF=-0.9"),
    ],
    ids=["spare", "rating", "power factor"],
)
def test_the_models_own_inverters_given_true_power(tmp_path, control, roof):
    lane = step_through(tmp_path, master(control, roof=roof), *demand(step="1h"))
    run = lane.run(head=lane.head.filter(regex="time|p_kw"), sensors=without_the_roofs_q(lane))
    found = run.injections().query("kind == 'pv'").groupby("time").q_kvar.sum()
    assert lane.given("R").q_kvar.min() < -3
    np.testing.assert_allclose(found, lane.given("R").q_kvar, atol=0.03)
    assert lane.errors_volt(run).abs().max() < 0.05
    assert not [warning for warning in run.warnings if "InvControl" in warning]


@pytest.fixture(scope="module")
def curtailed(tmp_path_factory):
    time, load_kva, sun = demand(days=2, step="1h")
    text = master(f"{CURVES} CombiMode=VV_VW RefReactivePower=VarMax", source_pu=1.125, roof=BY_DAY)
    lane = step_through(tmp_path_factory.mktemp("vw"), text, time, load_kva, sun, recorded=master(source_pu=1.125))
    true_kwh = ROOF_KW * sun.sum() + lane.meters.groupby("meter").p_kw.sum()[[f"R{k}" for k in ROOFS]]
    return lane, lane.head[["time"]].assign(poa=1000 * sun / 0.85), true_kwh


def test_each_customers_curtailed_energy(curtailed):
    lane, irradiance, true_kwh = curtailed
    net = lane.meters.assign(meter=lane.meters.meter.str.replace("R", "H")).groupby(["time", "meter"]).sum()
    contracts = lane.contracts.assign(meter=lane.contracts.meter.str.replace("R", "H"))
    run = lane.run(inverters="as4777-a", irradiance=irradiance, contracts=contracts, sensors=net.reset_index())
    found = run.generation().set_index("id").curtailed_kwh
    assert true_kwh.sum() > 15
    np.testing.assert_allclose(found, true_kwh, atol=0.25 * true_kwh.max())
    assert run.summary["curtailed_kwh"] == pytest.approx(found.sum())
    assert lane.errors_volt(run).abs().max() < 0.1


def test_a_plant_with_its_own_meter_is_curtailed_against_the_others(curtailed):
    lane, _, true_kwh = curtailed
    run = lane.run(inverters="as4777-a", sensors=without_the_roofs_q(lane))
    np.testing.assert_allclose(run.generation().curtailed_kwh, true_kwh, atol=0.1 * true_kwh.max())


def test_from_the_head_alone_each_inverter_ends_on_its_curves(curtailed):
    run = curtailed[0].run(inverters="as4777-a")
    roofs = run.injections().query("kind == 'pv' and p_kw > 1").merge(run.voltages())
    np.testing.assert_allclose(roofs.q_kvar, ROOF_KW * np.interp(roofs.vm_volt, [240, 258], [0, -0.6]), atol=0.01)
    room_kw = ROOF_KW * np.interp(roofs.vm_volt, [253, 260], [1, 0.2]) - roofs.p_kw
    assert abs(room_kw.min()) < 0.05
    assert run.summary["q_residual_kvar"]["max_abs"] < 0.01


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    time, load_kva, sun = demand(days=7, step="1h")
    text = master(f"{CURVES} Mode=VoltVar RefReactivePower=VarMax", source_pu=1.07, roof=BY_DAY)
    source_pu = np.random.default_rng(1).normal(1.07, 0.008, len(time))
    return step_through(tmp_path_factory.mktemp("vv"), text, time, load_kva, sun, source_pu, master(source_pu=1.07))


@pytest.mark.parametrize("inverters", ["as4777-a", None])
def test_vars_are_not_taken_for_load(week, inverters):
    run = week.run(inverters=inverters)
    assert run.summary["pv_kwh"] == pytest.approx(week.given("R").p_kw.sum(), rel=0.2)
    assert any("volt-var" in warning for warning in run.warnings) == (inverters is None)


def test_nor_where_every_roofs_meter_reads_p_alone(week):
    run = week.run(inverters="as4777-a", sensors=week.meters[week.meters.meter.str.startswith("R")].iloc[:, :3])
    assert run.injections().query("kind == 'pv'").q_kvar.sum() == pytest.approx(week.given("R").q_kvar.sum(), rel=0.05)
    assert not any("scaled so" in warning for warning in run.warnings)


def test_the_q_of_a_reversed_meter_is_not_followed(week):
    meter = week.meters.query("meter == 'R11'")
    run = week.run(inverters="as4777-a", sensors=meter.assign(p_kw=-meter.p_kw, q_kvar=-meter.q_kvar))
    found = run.injections().query("kind == 'pv' and bus == 'P11'").q_kvar.sum()
    assert found == pytest.approx(-meter.q_kvar.sum(), rel=0.2)


def test_a_power_factor_that_passes_for_unregistered_pv_is_named(tmp_path):
    lane = step_through(tmp_path, master(roof="PF=-0.9"), *demand(days=4, step="1h", seed=5), recorded=master())
    assert any("unregistered" in one and "--inverters" in one for one in dssrecon.check(lane.case()).warnings)
    assert not dssrecon.check(lane.case(inverters=0.9)).warnings


@pytest.mark.parametrize("own", ["0.95", "as4777-a"])
def test_one_declared_inverter_does_not_hide_the_others_curves(week, own):
    run = week.run(contracts=week.contracts.assign(inverter=np.where(week.contracts.id == "R4", own, None)))
    assert run.injections().query("kind == 'pv' and bus == 'P11'").q_kvar.sum() < 0.5 * week.given("R11").q_kvar.sum()
    assert any("volt-var" in warning for warning in run.warnings)


def test_a_roofs_power_factor_in_the_loads_column_is_named(week):
    warnings = dssrecon.check(week.case(contracts=week.contracts.assign(power_factor=0.95))).warnings
    assert any("rows 13" in one and "no effect on generation" in one for one in warnings)


def test_they_are_where_unity_is_declared_and_that_is_said(week):
    run = week.run(inverters="unity")
    assert run.summary["pv_kwh"] > 1.4 * week.given("R").p_kw.sum()
    assert any("volt-var" in warning and "overstated" in warning for warning in run.warnings)


@pytest.mark.parametrize("inverters", ["as4777-a", None])
def test_the_papers_method_warns(week, inverters):
    warnings = dssrecon.check(week.case(method="paper", inverters=inverters)).warnings
    assert any("volt-var" in warning and "--method refined" in warning for warning in warnings)


def test_a_curve_that_is_not_obeyed_is_doubted(tmp_path):
    time, load_kva, sun = demand(days=4, step="1h")
    source_pu = np.random.default_rng(1).normal(1.07, 0.008, len(time))
    lane = step_through(tmp_path, master(source_pu=1.07), time, load_kva, sun, source_pu)
    assert not any("volt-var" in warning for warning in dssrecon.check(lane.case()).warnings)
    run = lane.run(inverters="as4777-a")
    assert run.info["findings"]["volt_var"]["share"] < 0.15
    assert any("scaled so" in warning for warning in run.warnings)
    assert run.summary["pv_kwh"] == pytest.approx(lane.given("R").p_kw.sum(), rel=0.2)


def test_a_contracts_own_inverter_comes_first(week):
    contracts = week.contracts.assign(inverter=np.where(week.contracts.id == "R4", "0.8", None))
    run = week.run(head=week.head[:24], contracts=contracts, inverters=0.95)
    roofs = run.injections().query("kind == 'pv'").groupby("bus")[["p_kw", "q_kvar"]].sum()
    ratio = roofs.q_kvar / roofs.p_kw
    assert (ratio["P4"], ratio["P6"]) == pytest.approx((-0.75, -0.3287), abs=2e-3)
    with pytest.raises(dssrecon.InputError, match=r'row \d+: "as4777" is not an inverter'):
        week.run(contracts=contracts.replace("0.8", "as4777"))


def test_the_published_feeder(shared):
    folder = shared / "untidy" / "csiro-j-volt-var"
    tables = {"head": folder / "head_test.csv", "contracts": folder / "contracts.csv"}
    case = dssrecon.Case(folder / "network/Master.dss", **tables, inverters="as4777-a", keep="summaries", report=False)
    assert dssrecon.run(case).summary["pv_kwh"] == pytest.approx(4478, rel=0.2)
