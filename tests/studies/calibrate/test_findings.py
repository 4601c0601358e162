"""Faults that were planted in a synthetic village are found, and no others."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import dssrecon
from dssrecon.studies.calibrate.propagation import Feature, propagate
from tests.studies.calibrate.village import Village, coverage, rmse, totals

_POWERS = ["p_kw", "q_kvar"]


def test_the_phases_and_what_they_gain(village, found):
    village.assert_phases(found)
    assert len(found.changes().query("kind == 'phase'")) >= 4
    assert found.summary["error_after_volt"] < found.summary["error_before_volt"] / 2
    for meters, most_volt in ((False, 0.7), (True, 0.25)):
        after = village.later(meters=meters, calibration=found)[1]
        assert rmse(after) < most_volt
        assert 0.83 < coverage(after) < 0.99


def test_before_it_the_bands_widen_and_the_warning_points_here(village, found):
    trusting, doubting = village.later(), village.later(wrong_phase_percent=20, impedance_percent=25)
    assert coverage(trusting[1]) < 0.8 < coverage(doubting[1])
    width_amp = [run.branches(["Line.main1"]).eval("i_high_amp - i_low_amp").mean() for run, _ in (trusting, doubting)]
    assert width_amp[1] > 1.05 * width_amp[0]

    run, both = village.later(meters=True)
    assert any("run `dssrecon calibrate` on this case" in warning for warning in run.warnings)
    assert coverage(both) > 0.8
    assert not any("calibrate" in one for one in village.later(meters=True, calibration=found)[0].warnings)


@pytest.mark.parametrize(("dropped", "total"), [(_POWERS, False), (_POWERS, True), (["vm_volt", "q_kvar"], False)])
def test_from_voltage_or_power_alone(village, dropped, total):
    head = totals(village.head) if total else village.head
    village.assert_phases(village.calibrate(head=head, sensors=village.meters.drop(columns=dropped)))


@pytest.mark.parametrize("contracts", ["without ids", None])
def test_with_sensors_by_bus(village, contracts):
    sensors = village.meters.assign(bus=village.meters.meter.str.replace("M", "home")).drop(columns="meter")
    contracts = contracts and village.contracts.drop(columns=["id", "meter"])
    found = village.calibrate(sensors=sensors, contracts=contracts)
    village.assert_phases(found)
    if contracts is not None:  # the rows may be sorted afterwards
        case = dssrecon.Case(village.case.network, head=village.head[:4], contracts=contracts[::-1], calibration=found)
        assert dssrecon.check(case).warnings == ()


def test_true_records_stay(tmp_path):
    village = Village(tmp_path, wrong_phase_share=0, impedance_percent=0, seed=4)
    found = village.calibrate()
    assert found.changes().empty
    assert "Edit" not in (found.folder / "edits.dss").read_text()
    assert rmse(village.later(calibration=found)[1]) < 1.05 * rmse(village.later()[1]) + 0.02


def test_a_tap_and_the_oddities(tmp_path):
    village = Village(tmp_path, oddities=True, taps=-1, seed=5, impedance_percent=0)
    found = village.calibrate()
    changes = found.changes().set_index(["kind", "name"])
    assert set(village.planted.kind) >= {"meter phases", "not on feeder", "gain", "unregistered pv", "tap"}
    unmetered = {("phase", name) for name in village.phases.index if f"M{name[1:]}" not in set(village.meters.meter)}
    planted = set(village.planted.itertuples(index=False, name=None))
    assert planted - unmetered <= set(changes.index) <= planted
    assert changes.found["tap"].item() == "0.975"
    assert changes.found["meter phases"].item() == "312"
    assert float(changes.found["gain"].item()) == pytest.approx(1.015, abs=0.002)
    assert float(changes.found["impedance"].item()) == pytest.approx(3, rel=0.2)
    assert 3 < float(changes.found["unregistered pv"].item()) < 6


def test_a_head_with_a_wrong_ratio_and_order(village):
    head = village.head.rename(columns=lambda name: name.translate(str.maketrans("123", "231")))
    head[[name for name in head if name[:2] in ("p_", "q_")]] /= 2
    found = village.calibrate(head=head)
    changes = found.changes().set_index("kind").found
    assert (float(changes["head ratio"]), changes["head phases"]) == (pytest.approx(2, rel=0.03), "312")
    village.assert_phases(found)


def test_a_swapped_head_where_the_meters_cannot_follow_it(village, tmp_path):
    """A second, slight line holds each home to its phase, so that none can take the head's labels."""
    text = (village.folder / "truth" / "Master.dss").read_text()
    services = re.findall(r"bus1=\S+ bus2=\S+ phases=1 linecode=service ", text)
    twins = [f"New Line.twin{k} {one} length=50 units=km" for k, one in enumerate(services)]
    (tmp_path / "Master.dss").write_text("\n".join([text, *twins]))
    loads = village.contracts.assign(phases=lambda rows: rows.bus.str.replace("home", "H").map(village.phases))
    found = village.calibrate(
        network=tmp_path / "Master.dss",
        contracts=loads,
        head=village.head.rename(columns=lambda name: name.translate(str.maketrans("12", "21"))),
        sensors=village.meters[village.meters.meter.isin(loads.meter[loads.phases.str.len() == 1])],
    )
    assert found.changes().set_index("kind").found.to_dict() == {"head phases": "213"}


def test_a_head_in_doubt_is_not_blamed_on_the_cables(village):
    """It shows a steady load that is in no contract."""
    head = village.head.assign(**{name: own + own.mean() / 2 for name, own in village.head.filter(like="p_kw").items()})
    found = village.calibrate(head=head)
    assert not {"head ratio", "cable type", "impedance"} & set(found.changes().kind)
    assert {("head ratio", "head"), ("impedance", "all")} <= set(found.doubts().set_index(["kind", "name"]).index)


def test_one_large_meter_does_not_convict_the_head(village):
    """Its own ratio may be the wrong one."""
    largest = village.meters.groupby("meter").p_kw.std().idxmax()
    sensors = village.meters[village.meters.meter == largest].assign(p_kw=lambda rows: 1.5 * rows.p_kw)
    found = village.calibrate(sensors=sensors)
    assert "head ratio" not in set(found.changes().kind)
    assert "head ratio" in set(found.doubts().kind)


def test_the_head_alone_says_little(village):
    contracts = village.contracts.assign(inverter=lambda rows: rows.kind.map({"pv": "0.98"}), street="Elm")
    found = village.calibrate(sensors=None, contracts=contracts, report=True)
    assert found.contracts()[["inverter", "street"]].dropna().drop_duplicates().values.tolist() == [[0.98, "Elm"]]
    assert "give --sensors" in found.summary["headline"]
    assert found.changes().empty
    assert found.contracts().phase_probability.isna().all()
    # The supply's level carries over to a head that reads no voltage.
    head = totals(pd.read_csv(village.folder / "head_test.csv"))
    source_pu = village.later(head=head, contracts=contracts, calibration=found)[0].info["findings"]["learned"][
        "source_pu"
    ]
    assert source_pu == found.info["calibration"]["source_pu"] == pytest.approx(1.02, abs=0.005)


def test_a_pandapower_net(village, tmp_path):
    import pandapower

    one_phase = r"(pole\d+)\.\d bus2=(home\d+)\.\d phases=1 linecode=service "
    text = re.sub(one_phase, r"\1 bus2=\2 phases=3 linecode=service3 ", village.case.network.read_text())
    (tmp_path / "Master.dss").write_text(text)
    dssrecon.convert(tmp_path / "Master.dss", tmp_path / "net.json")
    found = village.calibrate(network=tmp_path / "net.json")
    village.assert_phases(found)
    before, after = (pandapower.from_json(path) for path in (tmp_path / "net.json", found.network))
    for move in found.changes().query("kind == 'phase'").itertuples():
        (load,) = after.asymmetric_load[after.asymmetric_load.bus.map(after.bus.name) == move.bus].itertuples()
        assert [load.p_a_mw > 0, load.p_b_mw > 0, load.p_c_mw > 0] == [move.found == phase for phase in "123"]
    factors = found.info["calibration"]["network"]["impedances"]
    assert sorted(after.line.length_km / before.line.length_km)[-1] == pytest.approx(max(1, *factors.values()))


def test_propagation_agrees_with_counting_every_case():
    random, count = np.random.default_rng(0), 4
    marks, size, sd = random.standard_normal((5, 3 * count)), 1.0, 0.2
    seen = marks[:, [1, 3, 8, 9]].sum(axis=1) + 0.8 * random.standard_normal(5)
    prior, exact = np.tile([0.8, 0.1, 0.1], (count, 1)), np.zeros((count, 3))
    cases = np.indices((3,) * count).reshape(count, -1).T
    log_odds = []
    for options in cases:
        own = marks[:, 3 * np.arange(count) + options]
        covariance, rest = np.eye(5) + sd**2 * own @ own.T, seen - size * own.sum(axis=1)
        fit = rest @ np.linalg.solve(covariance, rest) + np.linalg.slogdet(covariance)[1]
        log_odds.append(np.log(prior[range(count), options]).sum() - fit / 2)
    for options, chance in zip(cases, softmax(log_odds), strict=True):
        exact[range(count), options] += chance
    feature = Feature(marks.T @ marks, seen @ marks, *(np.full((count, 1), one) for one in (1.0, size, sd)))
    assert np.abs(exact - prior).max() > 0.4
    np.testing.assert_allclose(propagate([feature], prior)[0], exact, atol=0.12)


def test_real_voltages_from_the_head_alone(shared):
    folder = shared / "field" / "keele"
    case = dssrecon.Case.from_file(folder / "case.toml", sensors=folder / "meters_history.csv", report=False)
    found = dssrecon.calibrate(case)
    assert found.summary["changes"]["tap"] >= 12
    # The head shows about 0.75 of the plants' changes, but half of the load has no meter, and the share is not steady.
    assert "head ratio" in set(found.doubts().kind) - set(found.changes().kind)
    assert "not on feeder" not in {*found.doubts().kind, *found.changes().kind}
    later = dssrecon.Case.from_file(
        folder / "case.toml", head=folder / "head_test.csv", calibration=found, report=False
    )
    score = dssrecon.score(dssrecon.run(later), folder / "meters_test.csv", line_to_line=["sensors"]).summary
    assert score["rmse_volt"] < 0.35
    assert 0.8 < score["coverage"] < 0.97
