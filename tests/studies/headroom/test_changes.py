"""Changes and remedies, against the same change made in plain OpenDSS."""

import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dssrecon
from dssrecon import Change
from tests.methods import lane
from tests.methods.test_controls import midway
from tests.studies.headroom.plain import Plain, case, contracts, customer_volts, head, master
from tests.support import cli


def assert_same_voltages(run, plain):
    for time, own in run.voltages(["a", "b", "c", "d"]).groupby("time"):
        volt = plain.solve(time).volt
        np.testing.assert_allclose(own.vm_volt, [volt[row.bus, str(row.phase)] for row in own.itertuples()], atol=0.02)


@pytest.fixture(scope="module")
def high(tmp_path_factory):
    """A close whose tap is too high, with a battery beside its PV."""
    battery = pd.DataFrame([{"id": "battery", "bus": "c", "kind": "storage", "capacity_kw": 3, "meter": "quiet"}])
    every = pd.concat([contracts(), battery.assign(phases=3)])
    own = case(tmp_path_factory.mktemp("high"), head=head(252), contracts=every)
    return own, dssrecon.run(own)


def test_every_kind_of_change_at_once(high):
    own, before = high
    car_kw = pd.Series(7.0 * (head().time.dt.hour > 18).to_numpy(), head().time)
    change = Change(
        taps={"T": -1}, phases={"quiet": 2}, cables={"b": "thick"}, loads={"near": car_kw, "d.2": 2}, pv={"far": 5}
    )
    after = dssrecon.what_if(own, change)

    powers = before.injections()
    powers.loc[(powers.bus == "c") & (powers.phase == 3), "phase"] = 2
    sun_kw = after.injections(["c"]).query("kind == 'pv' and phase == 1").p_kw.to_numpy()
    added = [("a", 1, "load", car_kw.to_numpy()), ("d", 2, "load", 2.0), ("c", 1, "pv", sun_kw)]
    rows = [
        head()[["time"]].assign(bus=bus, phase=phase, to_phase=0, kind=kind, p_kw=kw, q_kvar=0.0)
        for bus, phase, kind, kw in added
    ]
    edits = "Edit Transformer.T Wdg=1 Tap=1.025\nEdit Line.b LineCode=thick Length=0.12 Units=km"
    assert_same_voltages(after, Plain(master(), before, edits, pd.concat([powers, *rows])))
    assert (sun_kw.max(), sun_kw[0]) == (5, 0)
    # Nothing is fitted again: the supply and the battery do as they did, and the head's power is not met.
    pd.testing.assert_frame_equal(*(run.snapshots()[["source_pu", "storage_kw"]] for run in (before, after)))
    assert after.injections().query("kind == 'storage'").phase.unique().tolist() == [2]
    assert after.snapshots().p_residual_kw[0] == pytest.approx(2, abs=0.1)
    assert (after.voltages().vm_low_volt < after.voltages().vm_volt).all()
    assert len(after.info["findings"]["changes"]) == 6


def test_the_first_remedy_is_a_lower_tap_and_plain_opendss_confirms_each(high):
    own, before = high
    found = dssrecon.headroom(own)
    remedies = found.remedies()
    first = remedies.iloc[0]
    assert (first.kind, first.helps, first.customers_failing_after) == ("tap", True, 0)
    assert first.remedy.startswith("Lower the voltage")
    assert first.customers_failing_before == before.summary["customers_failing"] > 0
    assert remedies.kind.value_counts()[["tap", "volt-var"]].tolist() == [4, 1]
    assert not remedies[remedies.remedy.str.startswith("Raise")].helps.any()
    for row in remedies[remedies.kind == "tap"].itertuples():
        plain = Plain(master(), before, row.model_edits)
        states = [plain.solve(time) for time in plain.times]
        volts = np.array([np.delete(customer_volts(one), 4) for one in states])  # the welder's is in between
        assert (row.vm_min_volt_after, row.vm_max_volt_after) == pytest.approx((volts.min(), volts.max()), abs=0.05)
        assert row.loss_kwh_after == pytest.approx(sum(one.loss_kw for one in states), rel=0.01)

    # Its options give each customer's figures after it.
    own.contracts.to_csv(table := own.network.with_name("contracts.csv"), index=False)
    own.head.to_csv(meter := own.network.with_name("head.csv"), index=False)
    flags = ("--head", meter, "--contracts", table, "--no-remedies", "--no-report", *shlex.split(first.options))
    result = cli("headroom", own.network, "--out", table.with_name("after"), *flags)
    assert first.remedy in result.stdout
    after = dssrecon.Headroom(table.with_name("after")).customers()
    assert after.export_kw.median() == pytest.approx(first.export_kw_after, abs=0.01)
    assert after.export_kw.min() > 0 == found.customers().export_kw.min()


def test_a_phase_move_mends_a_lopsided_feeder(tmp_path):
    text = master(1.0).replace("c.3.0", "c.1.0").replace("b.2.0", "b.1.0")
    own = case(tmp_path, text, head=head().assign(p_kw=2.3 * head().p_kw))
    remedies, before = dssrecon.headroom(own).remedies(), dssrecon.run(own)
    (first,) = remedies[remedies.options.str.count("--move") == 1].itertuples()
    name, phase = first.options.removeprefix("--move ").split("=")
    assert name == "far"  # the largest load, at the far end
    after = dssrecon.what_if(own, Change(phases={name: int(phase)}))
    assert first.vm_min_volt_before == pytest.approx(before.limits().vm_min_volt.min(), abs=0.01)
    assert first.vm_min_volt_after == pytest.approx(after.limits().vm_min_volt.min(), abs=0.01)
    assert first.vm_min_volt_after > first.vm_min_volt_before + 5
    assert first.unbalance_max_percent_after < 0.7 * first.unbalance_max_percent_before


def test_a_model_with_no_transformer_has_taps_at_its_source(tmp_path):
    lines = [line for line in master().splitlines() if "Transformer" not in line and "Wdg" not in line]
    text = "\n".join(lines).replace("bus1=grid basekV=11 pu=1.02", "bus1=bar basekV=0.4 pu=1.11")
    own = case(tmp_path, text.replace("SetBusXY Bus=grid X=0 Y=0", ""))
    assert dssrecon.headroom(own).summary["remedy"]["options"] == "--tap source=-2"
    after, lower = dssrecon.what_if(own, Change(taps={"source": -2})), dssrecon.run(replace(own, source_pu=0.95 * 1.11))
    np.testing.assert_allclose(after.voltages().vm_volt, lower.voltages().vm_volt, atol=0.02)


CURVES = f"""
New XYCurve.vv Npts=4 XArray=[0.5 {240 / 230} {258 / 230} 1.5] YArray=[0 0 -0.6 -0.6]
New XYCurve.vw Npts=4 XArray=[0.5 1.1 {260 / 230} 1.5] YArray=[1 1 0.2 0.2]
New InvControl.all VVC_Curve1=vv VoltWatt_Curve=vw DeltaQ_Factor=0.3 DeltaP_Factor=0.1 CombiMode=VV_VW
~ RefReactivePower=VarMax VarChangeTolerance=1e-4 VoltageChangeTolerance=1e-5 ActivePChangeTolerance=1e-4"""


@pytest.fixture(scope="module")
def lanes(tmp_path_factory):
    """The same day in plain OpenDSS: with no curves, with them, and with them on a lower tap."""
    day, extras = lane.demand(step="2h"), ("", CURVES, f"{CURVES}\nEdit Transformer.T Wdg=1 Tap=1.025")
    texts = [lane.master(extra, source_pu=1.11, roof="VarFollowInverter=yes") for extra in extras]
    return [lane.step_through(tmp_path_factory.mktemp("lane"), text, *day) for text in texts]


def test_inverters_that_are_set_act_as_opendss_does(lanes):
    plain, curved, _ = lanes
    after = dssrecon.what_if(plain.case(sensors=plain.meters), Change(inverters="as4777-a"))
    assert (plain.volts.true_volt - curved.volts.true_volt).max() > 3
    assert curved.errors_volt(after).abs().max() < 0.1
    lost_kwh = 2 * (plain.given("R").p_kw - curved.given("R").p_kw).sum()
    assert after.summary["curtailed_kwh"] == pytest.approx(lost_kwh, rel=0.05)


def test_inverters_that_are_there_answer_a_tap_but_not_the_headroom(lanes):
    plain, curved, lowered = lanes
    own = curved.case(sensors=curved.meters)
    after = dssrecon.what_if(own, Change(taps={"T": -1}))
    given_kvar = after.injections().query("kind == 'pv'").groupby("time").q_kvar.sum()
    assert (lowered.given("R").q_kvar - curved.given("R").q_kvar).max() > 4
    np.testing.assert_allclose(given_kvar, lowered.given("R").q_kvar, atol=0.5)  # what was curtailed is only estimated
    assert lowered.errors_volt(after).abs().max() < 0.6

    off = dssrecon.what_if(own, Change(inverters="unity"))
    assert plain.errors_volt(off).abs().mean() < 0.1 * plain.errors_volt(dssrecon.run(own)).abs().mean()

    found = dssrecon.headroom(own)
    assert any("6 inverters with a curve kept the P and Q" in warning for warning in found.warnings)
    assert "volt-var" not in set(found.remedies().kind)
    with pytest.raises(dssrecon.InputError, match="no PV that is without a curve"):
        dssrecon.what_if(own, Change(inverters="as4777-b"))


def test_a_regulator_keeps_its_positions_and_says_so(tmp_path):
    day, regulated = lane.demand(step="2h"), lane.master(midway("Vreg=118 Band=2") + "Set VoltageBases=[11 0.4]\nSolve")
    true = lane.step_through(tmp_path, regulated, *day)
    own = true.case(sensors=true.meters, head_at="Transformer.T")
    after = dssrecon.what_if(own, Change(taps={"T": -2}))
    assert true.positions.nunique().item() > 1
    np.testing.assert_array_equal(after.controls().position, true.positions.squeeze())
    assert (true.errors_volt(after) / true.volts.true_volt).dropna().between(-0.06, -0.04).all()
    assert any("keep the positions" in warning for warning in after.warnings)

    found = dssrecon.headroom(own)
    assert len([warning for warning in found.warnings if "position" in warning]) == 1
    assert "tap" not in set(found.remedies().kind)  # the regulator would undo it
    with pytest.raises(dssrecon.InputError, match=r"is moved by RegControl\.m"):
        dssrecon.what_if(own, Change(taps={"m": 1}))


def test_all_that_cannot_be_done_is_said_at_once(high, tmp_path):
    change = Change(
        taps={"T": 3, "Tx": 1, "source": 0.5},
        phases={"shop": 1, "near": 4, "nea": 2},
        loads={"far": [1, 2], "c.5": 1},
        pv={"far": -1},
        inverters="as4777",
    )
    with pytest.raises(dssrecon.InputError) as caught:
        dssrecon.what_if(high[0], change, tmp_path / "out")
    words = [
        *("from -2 to 2, not 3", 'Did you mean "Transformer.T"', "not 0.5", "no other phase within reach"),
        *("1 or 2 or 3, not 4", 'Did you mean "near"', "each of the 24 snapshots", "no phase 5", "must be positive"),
        "is not an inverter",
    ]
    assert [word in fault for word, fault in zip(words, caught.value.faults, strict=True)] == [True] * len(words)
    with pytest.raises(dssrecon.InputError, match=r'no LineCode "thik"\. Did you mean "thick"'):
        dssrecon.what_if(high[0], Change(cables={"b": "thik"}), tmp_path / "out")
    with pytest.raises(dssrecon.InputError, match="taps must be a dict"):
        Change(taps=-1)
    assert list(tmp_path.iterdir()) == []


def test_the_ieee_feeder_needs_a_lower_tap(shared, tmp_path):
    from scripts.baselines.plain_opendss import PlainOpenDss

    folder = shared / "cases" / "ieee-european-lv"
    days = pd.read_csv(folder / "head_per_phase.csv")[960:1056]
    own = dssrecon.Case(
        folder / "network/Master.dss", head=days, contracts=folder / "contracts_energy.csv", report=False
    )
    found, exported = dssrecon.headroom(own), dssrecon.export(own, tmp_path / "overlay")
    first = found.remedies().iloc[0]
    assert first.remedy.startswith("Lower the voltage")
    assert first.customers_failing_before > first.customers_failing_after == 0
    plain = PlainOpenDss(exported.master, exported.overlay, found.customers(), [first.model_edits])
    volts = np.array([plain.volts(time) for time in plain.times])
    assert (first.vm_min_volt_after, first.vm_max_volt_after) == pytest.approx((volts.min(), volts.max()), abs=0.05)
