"""Regulators and switched capacitors, against plain OpenDSS with its controls on."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from scipy.signal import lfilter

import dssrecon
from dssrecon import cache
from dssrecon.backends import registry
from dssrecon.backends.opendss import OpenDssBackend
from dssrecon.pipeline import open_case
from tests.methods.lane import demand, master, step_through

TAP = "New RegControl.t Transformer=T Winding=2 Vreg=117 Band=2 PTRatio=2 "
DROP = "CTPrim=150 R=3 X=1\n"
HEAD = {"head_at": "Transformer.T"}


def midway(rule, units=("",)):
    """A regulator halfway along the lane: one for three phases, or a unit on each."""
    lines = ["Edit Line.L6 Bus1=Mid"]
    for k in units:
        size = f"Phases=1 Buses=[P5.{k} Mid.{k}] kVs=[0.23 0.23]" if k else "Buses=[P5 Mid] kVs=[0.4 0.4]"
        lines.append(f"New Transformer.m{k} {size} kVAs=[50 50] XHL=0.01 %LoadLoss=0.001")
        lines.append(f"New RegControl.m{k} Transformer=m{k} Winding=2 PTRatio=2 CTPrim=50 Delay=30 {rule}")
    return "\n".join(lines) + "\n"


def bank(rule, size="kvar=3"):
    return (
        f"New Capacitor.c Bus1=P8 kV=0.4 {size}\n"
        f"New CapControl.c Capacitor=c Element=Line.L7 PTRatio=1 CTRatio=1 Delay=5 DelayOff=5 {rule}\n"
    )


def totals(lane):
    return lane.head.filter(regex="time|p_kw|q_kvar")


def positions(run):
    table = run.controls().assign(control=lambda rows: rows.control.str.lower())
    return table.pivot(index="time", columns="control", values="position")


def assert_same_steps(lane, run):
    found = positions(run)
    assert (lane.positions.nunique() > 1).all()
    np.testing.assert_array_equal(found[lane.positions.columns], lane.positions.loc[found.index])
    assert lane.errors_volt(run).abs().max() < 0.05


RULES = {
    "remote bus, tap on the primary, limit": TAP + "TapWinding=1 Vreg=119 Bus=P11.2 VLimit=122",
    "drop by size, lowest phase": TAP + "CTPrim=100 LDC_Z=8 PTPhase=Min",
    "inverse time": TAP + DROP + midway("Vreg=116 Band=2 InverseTime=Yes"),
    "cogeneration": midway("Vreg=118 Band=2 R=2 Cogen=Yes RevVreg=115 RevBand=2 RevR=1 RevThreshold=2"),
    "reversible": midway("Vreg=116 Band=2 Reversible=Yes RevVreg=121 RevBand=3 RevThreshold=2"),
    "back to neutral": midway("Vreg=116 Band=2 Reversible=Yes RevNeutral=Yes RevThreshold=2"),
    "voltage, in steps": bank("Type=Voltage OnSetting=238 OffSetting=244 PTPhase=Avg", "kvar=9 NumSteps=3"),
    "current": bank("Type=Current OnSetting=14 OffSetting=7 CTPhase=Max", "kvar=3 Conn=Delta"),
    "power factor": bank("Type=PF OnSetting=0.96 OffSetting=-0.99 pctMinkvar=110", "kvar=1.5"),
    "time, overridden": bank("Type=Time OnSetting=17 OffSetting=6 VoltOverride=Yes VMin=225 VMax=244"),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_given_true_power(tmp_path, rule):
    lane = step_through(tmp_path, master(RULES[rule]), *demand(step="1h"))
    assert_same_steps(lane, lane.run(head=totals(lane), sensors=lane.meters, **HEAD))


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    text = (
        TAP + DROP + midway("Vreg=116 Band=2 R=2 X=1", "123") + bank("Type=kvar OnSetting=1.4 OffSetting=0.2", "kvar=1")
    )
    return step_through(tmp_path_factory.mktemp("series"), master(text), *demand(step="1h"))


def test_in_series_and_across_blocks(series, monkeypatch):
    monkeypatch.setattr("dssrecon.pipeline._BLOCK_VALUES", 1)
    run = series.run(head=totals(series), sensors=series.meters, report=True, **HEAD)
    assert run.info["backend"] == "batch"
    assert_same_steps(series, run)
    table = run.controls()
    assert set(table.set_by) == {"rule"}
    taps, banks = table.dropna(subset="tap_ratio"), table.dropna(subset="rated_kvar")
    np.testing.assert_allclose(taps.tap_ratio, 1 + 0.00625 * taps.position)
    np.testing.assert_allclose(banks.rated_kvar, banks.position)
    assert "Taps and capacitors" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_they_stand_still_in_a_long_gap(series, monkeypatch):
    monkeypatch.setattr("dssrecon.pipeline._BLOCK_VALUES", 1)
    head = totals(series)[:12]
    head = head.assign(time=head.time + pd.to_timedelta(2 * (head.index > 8), "D"))
    meters = series.meters.assign(time=series.meters.time + pd.to_timedelta(2 * (series.meters.time.dt.hour > 8), "D"))
    run = series.run(head=head, sensors=meters, **HEAD)
    np.testing.assert_array_equal(positions(run)[series.positions.columns], series.positions[:12])


def test_a_tap_before_a_head_whose_voltage_is_read(series):
    run = series.run(sensors=series.meters, **HEAD)
    assert_same_steps(series, run)
    assert any("supply side of RegControl.t," in warning for warning in run.warnings)


def test_in_opendss_itself(series):
    run = series.run(head=totals(series), sensors=series.meters, backend="opendss", **HEAD)
    assert_same_steps(series, run)
    assert run.summary["p_residual_kw"]["max_abs"] < 1e-3


def test_a_backend_that_knows_no_controls(series, monkeypatch):
    class Released:
        def __init__(self, network, circuit):
            self._inner, self.warnings = OpenDssBackend(network, circuit), ()

        def solve(self, s_kva, source_pu):
            return self._inner.solve(s_kva, source_pu)

        def close(self):
            self._inner.close()

    built_in = registry.backend_factory
    monkeypatch.setattr(registry, "backend_factory", lambda name: Released if name == "theirs" else built_in(name))
    run = series.run(head=totals(series)[:12], sensors=series.meters, backend="theirs", **HEAD)
    assert series.errors_volt(run).abs().max() < 0.05
    assert any("built anew" in warning for warning in run.warnings)


def test_the_overlay_in_plain_opendss(series, tmp_path):
    head = totals(series).copy()
    head.iloc[9, 1:] = np.nan
    case = series.case(head=head, sensors=series.meters, **HEAD)
    export, wanted = dssrecon.export(case, tmp_path / "out"), positions(dssrecon.run(case))
    assert export.ok
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f'Redirect "{export.master}"\nRedirect "{export.overlay}"')
    true_volt = series.volts.query("bus == 'p11' and phase == 1").set_index("time").true_volt
    for time in head.time:
        engine.Solution.Solve()
        engine.Transformers.Name("m2")
        engine.Transformers.Wdg(2)
        engine.Circuit.SetActiveBus("p11")
        if time in wanted.index:
            assert engine.Transformers.Tap() == pytest.approx(1 + 0.00625 * wanted["regcontrol.m2"][time])
            assert time > head.time[9] or engine.Bus.VMagAngle()[0] == pytest.approx(true_volt[time], abs=0.05)


def test_attach_moves_them_and_gives_them_back(series):
    engine = opendssdirect.NewContext()
    engine.Text.Command(f'Redirect "{series.network}"')
    with dssrecon.attach(series.case(head=totals(series), sensors=series.meters, **HEAD), engine) as attached:
        taps = [[one.TapNumber() for one in engine.RegControls] for _ in attached]
    np.testing.assert_array_equal(taps, series.positions.filter(like="regcontrol"))
    assert [one.TapNumber() for one in engine.RegControls] == [0] * 4


def test_a_fleets_cache_keeps_them(series, tmp_path):
    case = series.case(head=totals(series), sensors=series.meters, **HEAD)
    with open_case(case) as pipeline:
        cache.dump((pipeline.network.feeder, pipeline.batch.plain_model), tmp_path / "kept")
        feeder, model = cache.load(tmp_path / "kept")
        assert feeder.controls == pipeline.problem.circuit.controls
        assert model.readout.place == pipeline.batch.plain_model.readout.place


def test_the_papers_method_and_a_balanced_run_say_what_they_hold(series):
    paper, balanced = (
        series.run(head=totals(series)[:4], **HEAD, **o) for o in ({"method": "paper"}, {"balanced": True})
    )
    assert paper.controls().empty
    assert any("RegControl.t at tap" in warning and "--method refined" in warning for warning in paper.warnings)
    assert set(balanced.controls().control) == {"RegControl.t", "CapControl.c"}
    assert any("RegControl.m1" in warning and "--balanced" in warning for warning in balanced.warnings)


@pytest.mark.parametrize(
    ("ending", "left", "words"),
    [
        ("Set ControlMode=Off", set(), ""),
        ("Set ControlMode=Off\nSet ControlMode=Static", {"RegControl.t", "CapControl.c"}, ""),
        ("Edit RegControl.t MaxTapChange=0", {"CapControl.c"}, ""),
        ("Disable CapControl.c", {"RegControl.t"}, ""),
        ("Edit CapControl.c Type=kvar Element=Load.H8", {"RegControl.t"}, "CapControl.c (it measures"),
        ("New RegControl.u Like=t", {"CapControl.c"}, "another control moves Transformer.T"),
    ],
)
def test_controls_that_stay(series, tmp_path, ending, left, words):
    (tmp_path / "m.dss").write_text(f"{master(TAP + DROP + bank('Type=Time OnSetting=1 OffSetting=2'))}\n{ending}")
    run = dssrecon.run(dssrecon.Case(tmp_path / "m.dss", head=totals(series)[:3], report=False))
    assert set(run.controls().control) == left
    assert [words in warning for warning in run.warnings if "not followed" in warning] == [True] * bool(words)


def drifting(folder, text, recorded=None):
    time, load_kva, sun = demand(days=3, step="1h", seed=2)
    source_pu = 1.05 + lfilter([0.006], [1, -0.8], np.random.default_rng(3).standard_normal(len(time)))
    return step_through(folder, master(text), time, load_kva, sun, source_pu, recorded and master(recorded))


def test_the_band_behind_a_regulator_is_its_own_and_not_the_sources(tmp_path):
    lane = drifting(tmp_path, TAP + "Band=1")
    both = lane.volts.merge(lane.run(head=totals(lane)).voltages().assign(bus=lambda table: table.bus.str.lower()))
    bar, grid = (both[both.bus == bus] for bus in ("bar", "grid"))
    assert 0.8 < bar.true_volt.between(bar.vm_low_volt, bar.vm_high_volt).mean() < 0.99
    assert (bar.vm_high_volt / bar.vm_volt - 1).mean() < 0.5 * (grid.vm_high_volt / grid.vm_volt - 1).mean()


def test_a_sensor_shows_that_a_regulator_is_stuck(tmp_path):
    regulator = midway("Vreg=118 Band=3")
    lane = drifting(tmp_path, regulator + "Edit RegControl.m MaxTapChange=0", regulator)
    run = lane.run(sensors=lane.volts.query("bus == 'p7'").rename(columns={"true_volt": "vm_volt"}), **HEAD)
    assert set(run.controls().position) == {0}
    assert (run.controls().set_by == "readings").mean() > 0.3
    assert any("do not act as the model says" in warning for warning in run.warnings)


def test_the_heads_q_shows_a_capacitor_on_another_clock(tmp_path):
    lane = drifting(tmp_path, bank("Type=Time OnSetting=1 OffSetting=4"), bank("Type=Time OnSetting=20 OffSetting=23"))
    run = lane.run(sensors=lane.volts.query("bus == 'p11'").rename(columns={"true_volt": "vm_volt"}))
    np.testing.assert_array_equal(positions(run), lane.positions)
    assert run.summary["pv_kwh"] == pytest.approx(lane.given("R").p_kw.sum(), rel=0.15)


def test_controls_that_hunt_are_named(series, tmp_path):
    (tmp_path / "m.dss").write_text(master(bank("Type=kvar OnSetting=0.1 OffSetting=0", "kvar=9")))
    run = dssrecon.run(dssrecon.Case(tmp_path / "m.dss", head=series.head.filter(regex="time|p_kw")[:4], report=False))
    assert run.ok
    assert any("hunt" in warning for warning in run.warnings)


def test_headroom_starts_from_the_positions(tmp_path):
    time, load_kva, sun = demand(step="3h")
    lane = step_through(tmp_path, master(TAP + DROP), time, load_kva, sun)
    found = dssrecon.headroom(lane.case(head=totals(lane), sensors=lane.meters), remedies=False, ignore_ratings=True)
    assert any("kept the position" in warning for warning in found.warnings)
    load_kva[:, 7] -= pd.read_csv(found.folder / "headroom.csv", index_col="id").export_kw["H7"]
    highest_volt = []
    for k, tap in enumerate(lane.positions["regcontrol.t"]):
        text = master(f"Edit Transformer.T Wdg=2 Tap={1 + 0.00625 * tap}")
        volts = step_through(tmp_path, text, time[[k]], load_kva[[k]], sun[[k]]).volts
        highest_volt.append(volts.query("bus != 'grid' and phase == 2").true_volt.max())
    assert max(highest_volt) == pytest.approx(253, abs=0.1)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """A day of pandapower's own controllers."""
    import pandapower as pp
    from pandapower import control

    net = pp.create_empty_network()
    grid, bar, end = (pp.create_bus(net, kv, name=name) for name, kv in (("grid", 20), ("bar", 0.4), ("end", 0.4)))
    pp.create_ext_grid(net, grid, 1.01)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.0, "tap_pos": 1}
    pp.create_transformer_from_parameters(net, grid, bar, 0.1, 20, 0.4, 2, 4, 0, 0, tap_changer_type="Ratio", **taps)
    pp.create_line_from_parameters(net, bar, end, 0.2, 0.2, 0.3, 0, 0.3)
    pp.create_load(net, end, 0.1, name="works")
    pp.create_shunt(net, end, -0.01, step=1, max_step=3)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.DiscreteShuntController(net, 0, 0.985, tol=0.01)
    pp.to_json(net, path := tmp_path_factory.mktemp("net") / "net.json")
    rows = []
    for p_mw in (0.01, 0.05, 0.11, 0.11, 0.06, 0.005):
        net.load.loc[0, ["p_mw", "q_mvar"]] = p_mw, 0.4 * p_mw
        pp.runpp(net, run_control=True, numba=False)
        head = -1e3 * net.res_trafo.loc[0, ["p_lv_mw", "q_lv_mvar"]]
        rows.append([*head, 1e3 * p_mw, net.trafo.tap_pos[0], net.shunt.step[0], net.res_bus.vm_pu[end]])
    table = pd.DataFrame(rows, columns=["p_kw", "q_kvar", "load_kw", "tap", "step", "vm_pu"])
    table["time"] = pd.date_range("2024-01-01", periods=len(table), freq="1h")
    meter = pd.DataFrame({"time": table.time, "bus": "end", "p_kw": table.load_kw, "q_kvar": 0.4 * table.load_kw})
    return table, dssrecon.Case(path, head=table[["time", "p_kw", "q_kvar"]], sensors=meter, report=False)


def test_pandapowers_own_controllers(net, tmp_path):
    table, case = net
    run = dssrecon.run(case)
    assert min(table.tap.nunique(), table.step.nunique()) > 2
    np.testing.assert_array_equal(positions(run), table[["step", "tap"]])
    np.testing.assert_allclose(run.voltages("end").vm_pu, table.vm_pu, atol=1e-5)
    assert not [warning for warning in run.warnings if "ontroller" in warning]
    verified = dssrecon.verify(case)
    assert verified.ok
    assert verified.summary["comparisons"][0]["backends"] == ["pandapower", "opendss", "batch"]
    assert dssrecon.export(case, tmp_path / "out").ok
