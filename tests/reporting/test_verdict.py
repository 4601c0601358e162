"""What the report says in words, for each kind of run."""

import numpy as np
import pandas as pd
import pytest

import dssrecon
from tests.reporting.runs import data_of, make_run, page_of, tone_of, uneven_head, words_of
from tests.support import CONTRACTS, MASTER, head_frame

WEEK = 7 * 24
SECOND_LEVEL = """\
New Transformer.T2 buses=[D Low] kVs=[0.4 0.208] kVAs=[15 15] XHL=4 %loadloss=3
Set VoltageBases=[11 0.4 0.208]
CalcVoltageBases
"""


def test_a_quiet_week_passes(tmp_path):
    run = make_run(tmp_path, head_frame(WEEK))
    words, weeks = words_of(page_of(run)), run.limits()
    assert (tone_of(page_of(run)), run.summary["outcome"], run.summary["reason"]) == ("pass", "pass", None)
    assert "Pass: all 4 customers meet EN 50160 at 230 V. The estimate stays within 207 to 253 V" in words
    assert f"Lowest at a customer {weeks.vm_min_volt.min():.1f} V" in words
    assert f"Highest at a customer {weeks.vm_max_volt.max():.1f} V" in words
    assert "source voltage is assumed to be 1.02 p.u." in words
    assert "indicative: the standard wants measured 10-minute means" in words
    assert "synthetic" not in words
    assert str(tmp_path) not in page_of(run).read_text(encoding="utf-8")


def test_a_short_run_or_a_gap_is_no_clear_pass(tmp_path):
    day = page_of(make_run(tmp_path / "day"))
    assert tone_of(day) == "doubt"
    assert "this run has less than one" in words_of(day)
    head = head_frame(WEEK)
    head.loc[30:45, ["p_kw", "q_kvar"]] = np.nan
    gap = page_of(make_run(tmp_path / "gap", head))
    assert tone_of(gap) == "doubt"
    assert "fill the gaps in the head's readings" in words_of(gap)
    assert "no reading in 16 snapshots (9.5 %)" in words_of(gap)


def test_a_band_that_crosses_a_limit_is_no_clear_pass(tmp_path):
    run = make_run(tmp_path, head_frame(WEEK), source_pu=1.075)
    assert run.summary["customers_failing"] == 0
    assert tone_of(page_of(run)) == "doubt"
    assert "To settle it, measure the head's voltage and the head's power by phase." in words_of(page_of(run))
    weeks = run.limits().query("fail_probability > 0.1")
    low, high = weeks.likely_reason.str.extract(r"^high: (\S+) to (\S+) V, limit 253 V$").astype(float).T.to_numpy()
    assert (len(weeks) > 0, (low < 253).all(), (high > 253).all()) == (True, True, True)
    assert weeks.fail_probability.max() <= run.summary["fail_probability"] < 0.95

    # The advice works when it is followed.
    head, drawn = head_frame(WEEK)[["time"]], run.injections()
    drawn.loc[drawn.kind == "pv", ["p_kw", "q_kvar"]] *= -1
    for rows, name in [(run.voltages("Busbar"), "vm_volt"), (drawn, "p_kw"), (drawn, "q_kvar")]:
        head = head.join(rows.pivot_table(name, "time", "phase", "sum").add_prefix(f"{name}_"), on="time")
    assert make_run(tmp_path / "read", head, report=False).summary["outcome"] == "pass"


@pytest.mark.parametrize(("source_pu", "cause", "column"), [(0.88, "low", "min"), (1.12, "high", "max")])
def test_failure_names_its_cause_place_and_time(tmp_path, source_pu, cause, column):
    run = make_run(tmp_path, uneven_head(), source_pu=source_pu, method="paper")
    words, volt = words_of(page_of(run)), run.snapshots()[f"customer_{column}_volt"].agg(column)
    (row,) = run.voltages().query("abs(vm_volt - @volt) < 2e-5").itertuples()
    assert tone_of(page_of(run)) == "fail"
    assert "Fail: all 4 customers fail EN 50160 at 230 V. The paper's method cannot weigh doubt." in words
    assert f"the voltage is too {cause} for 4 customers." in words
    assert f"is {volt:.1f} V, at customer {row.bus.lower()} (bus {row.bus}, phase {row.phase}), on " in words
    assert f"on {row.time.day} May 2024, {row.time:%H:%M}." in words
    assert "The paper's method gives no uncertainty band, and assumes the source voltage." in words
    assert "90 % band" not in words


def test_unbalance_and_overload_are_named(tmp_path):
    contracts = "id,bus,kind,capacity_kw,phases\nc,C,load,60,3\n"
    master = MASTER.replace("normamps=200", "normamps=50").replace("R0=1.28 X0=0.32", "R0=0.32 X0=0.08")
    run = make_run(tmp_path, uneven_head(), master, contracts, source_pu=1.06, method="paper")
    words, peak = words_of(page_of(run)), run.limits().unbalance_max_percent.max()
    assert "the voltage is too unbalanced for 1 customer." in words
    assert f"Unbalance peaks at {peak:.2f} % at bus C" in words
    assert "There are 3 overloaded branches" in words


def test_own_limits_and_the_hours_of_trouble(tmp_path):
    head = head_frame(WEEK)
    head.loc[head.time.dt.hour.isin([23, 0]), ["p_kw", "q_kvar"]] = 55, 18
    run = make_run(tmp_path, head, method="paper", source_pu=1.0, limit_low_percent=3, nominal_volt=230)
    words = words_of(page_of(run))
    assert "outside 223.1 to 253 V for 8.3 % of the time, mostly between 23:00 and 01:00." in words
    assert "By your own limits, all values must lie between 97 % and 110 % of nominal." in words


def test_a_brief_dip_passes_and_is_explained(tmp_path):
    head = head_frame(WEEK)
    head.loc[20, ["p_kw", "q_kvar"]] = 55, 18
    run = make_run(tmp_path, head, method="paper", source_pu=0.93)
    assert (run.limits().vm_min_volt < 207).sum() == 1
    words = words_of(page_of(run))
    assert "At least one customer is outside 207 to 253 V for 0.6 % of the time" in words
    assert "For 1 customer that is brief enough, as the standard allows 5 % of a week." in words


def test_measured_voltages_and_a_stuck_sensor(tmp_path):
    head = uneven_head().assign(vm_volt=232 + np.sin(np.arange(48)))
    sensors = pd.DataFrame({"time": head.time, "bus": "B", "phase": 2, "vm_volt": 230.0})
    run = make_run(tmp_path, head, sensors=sensors)
    words, data = words_of(page_of(run)), data_of(page_of(run))
    assert "source voltage is estimated from the readings" in words
    assert run.warnings
    assert all(warning in words for warning in run.warnings)
    assert [data["network"]["names"][bus] for bus in data["network"]["sensors"]] == ["B"]
    assert data["tables"]["set-aside"][0]["cells"] == ["B"]


@pytest.mark.parametrize("keep", ["all", "summaries"])
def test_customers_on_two_levels_are_compared_by_their_own_nominal(tmp_path, keep):
    contracts = CONTRACTS + "e,Low,load,20,123\n"
    run = make_run(tmp_path, uneven_head(), MASTER + SECOND_LEVEL, contracts, method="paper", keep=keep)
    weeks, data, words = run.limits(), data_of(page_of(run)), words_of(page_of(run))
    assert set(weeks.nominal_volt) == {120, 230}
    assert data["nominal"] is None
    assert ("The limits are not drawn" in words) == (keep == "summaries")
    if keep == "all":
        assert min(data["series"]["lowest"]["y"]) == pytest.approx((weeks.vm_min_volt / weeks.nominal_volt).min())
        assert max(data["series"]["highest"]["y"]) == pytest.approx((weeks.vm_max_volt / weeks.nominal_volt).max())


def test_published_feeder_with_several_levels(tmp_path, shared):
    head = uneven_head(6, scale=120)
    case = dssrecon.Case(shared / "models/ieee/13Bus/IEEE13Nodeckt.dss", head=head, limits="ansi")
    run = dssrecon.run(case, tmp_path / "run")
    network = data_of(page_of(run))["network"]
    # The published line lengths: 2,000 + 2,000 + 1,000 ft.
    assert network["distance"][network["names"].index("680")] == pytest.approx(5000 * 0.3048, abs=0.5)
    assert "95 to 105 % of nominal" in words_of(page_of(run))
