"""Voltage-limit statistics, against the same worked out from the voltages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.core.standards import STANDARDS
from dssrecon.pipeline import open_case
from dssrecon.results.judge import Judge
from tests.support import CONTRACTS, MASTER, head_frame, write_case

WEEK = 7 * 24


def run(tmp_path, dips=(), dip_kw=0.0, master=MASTER, contracts="id,bus,kind,capacity_kw\nx,C,load,500\n", **options):
    head = head_frame(WEEK + 24).assign(p_kw=lambda h: h.p_kw / 10, q_kvar=0.0)
    head.loc[list(dips), "p_kw"] = dip_kw
    return dssrecon.run(dssrecon.Case.from_file(write_case(tmp_path, master, contracts, head), **options))


@pytest.mark.parametrize(
    ("count", "dip_kw", "lowest", "verdict"),
    [(8, 40, (0.85, 0.9), "pass"), (9, 40, (0.85, 0.9), "fail"), (1, 58, (0.7, 0.85), "fail")],
    ids=["under 5 % of the week", "over 5 %", "once under -15 %"],
)
def test_en_50160(tmp_path, count, dip_kw, lowest, verdict):
    found = run(tmp_path, range(count), dip_kw)
    weeks, volts = found.limits(), found.voltages(["C"]).query("phase == 3").vm_volt.to_numpy()
    assert lowest[0] < volts.min() / 230 < lowest[1]
    assert list(weeks.verdict) == [verdict, "pass"]
    assert list(weeks.week_start) == [pd.Timestamp("2024-05-06"), pd.Timestamp("2024-05-13")]
    assert_allclose(weeks.within_percent, [100 - 100 * count / WEEK, 100])
    assert_allclose(weeks.coverage_percent, [100, 100 / 7])
    assert_allclose(weeks.vm_min_volt, [volts[:WEEK].min(), volts[WEEK:].min()])
    figure = {9: f"low: {np.sort(volts)[8]:.1f} V for 5 % of the time, limit 207 V", 8: ""}
    assert weeks.reason[0].split(";")[0] == figure.get(count, f"low: {volts.min():.1f} V, limit 195.5 V")
    assert found.summary["customers_failing"] == (verdict == "fail")


def test_unbalance_is_negative_over_positive_sequence(tmp_path):
    found = run(tmp_path, range(20), 30)
    volts = found.voltages(["C"])
    phasors = (volts.vm_volt * np.exp(1j * np.radians(volts.va_degree))).to_numpy().reshape(-1, 3)
    # From the line-to-line magnitudes alone, as in IEC 61000-4-30.
    sides = abs(phasors - np.roll(phasors, 1, axis=1))
    root = np.sqrt(3 - 6 * (sides**4).sum(axis=1) / (sides**2).sum(axis=1) ** 2)
    percent = 100 * np.sqrt((1 - root) / (1 + root))
    first = found.limits().iloc[0]
    assert first.unbalance_max_percent == pytest.approx(percent.max(), abs=1e-5)
    assert first.unbalance_within_percent == pytest.approx(100 - 100 * 20 / WEEK)
    assert (first.within_percent, first.verdict) == (100, "fail")
    assert first.reason == f"unbalance: {np.sort(percent)[-9]:.2f} % for 5 % of the time, limit 2 %"


@pytest.mark.parametrize(("hours", "verdict"), [(8, "pass"), (9, "fail")])
def test_a_remainder_has_a_whole_weeks_allowance(tmp_path, hours, verdict):
    weeks = run(tmp_path, range(WEEK, WEEK + hours), 40, method="paper", coupler_scale=0, balanced=False).limits()
    assert weeks.within_percent[1] == pytest.approx(100 - 100 * hours / 24)
    assert list(weeks.verdict) == ["pass", verdict]


@pytest.mark.parametrize(("limits", "verdict"), [("en50160", "pass"), ("ansi", "fail")])
def test_ten_minute_means_are_by_the_clock(tmp_path, limits, verdict):
    head = head_frame(33, "1min", "2024-05-06 17:59").assign(p_kw=2.0, q_kvar=0.0)
    head.loc[[0, 15], "p_kw"] = 58
    case = write_case(tmp_path, MASTER, "id,bus,kind,capacity_kw\nx,C,load,500\n", head)
    found = dssrecon.run(dssrecon.Case.from_file(case, limits=limits, nominal_volt=230))
    volts, week = found.customers().vm_volt, found.limits().iloc[0]
    assert week.vm_min_volt == pytest.approx(volts[11:21].mean() if verdict == "pass" else volts.min())
    assert (week.verdict, volts.min() < 195.5) == (verdict, True)


@pytest.mark.parametrize("standard", STANDARDS)
@pytest.mark.parametrize(("step", "each"), [("10min", 1), ("5min", 2)])
def test_margins_of_draws_are_the_standards_order_statistics(tmp_path, standard, step, each):
    count, limits = 2 * 1008 * each, STANDARDS[standard].limits
    with open_case(write_case(tmp_path, head=head_frame(count, step))) as pipeline:
        judge = Judge(pipeline.problem, limits)
    random = np.random.default_rng(0)
    volt, unbalance = random.normal(230, 9, (2, 3, count, 6)), random.random((2, 3, count, 4)) * 2.1
    for rows in np.array_split(np.arange(count), 37):
        judge.add(rows, volt[:, :, rows].astype(np.float32), unbalance[:, :, rows].astype(np.float32))
    found = judge.finish()

    def ranked(values):
        weeks = values.reshape(2, 3, 2, -1, each if limits.mean_s else 1, values.shape[-1])
        return np.sort(weeks.mean(axis=4), axis=3)

    shop = ranked(volt)[..., 3:]
    low, high = {
        "en50160": (np.minimum(shop[..., 50, :] - 207, shop[..., 0, :] - 195.5), 253 - shop[..., -1, :]),
        "ansi": (shop[..., 0, :] - 218.5, 241.5 - shop[..., -1, :]),
        "as61000": (shop[..., 10, :] - 216, 253 - shop[..., -11, :]),
    }[standard]
    assert_allclose(found.low_margin_volt[..., 3], low.min(axis=-1), atol=1e-3)
    assert_allclose(found.high_margin_volt[..., 3], high.min(axis=-1), atol=1e-3)
    margin = 2 - ranked(unbalance)[..., -51, 3] if standard == "en50160" else np.nan
    assert_allclose(found.unbalance_margin_percent[..., 3], margin, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "nominal_volt", "verdict"),
    [
        ({}, 230, "pass"),
        ({"limits": "ansi"}, 240, "pass"),
        ({"limits": "ansi", "nominal_volt": 230}, 230, "fail"),
        ({"limit_high_percent": 6}, 230, "fail"),
    ],
)
def test_nominal_is_the_declared_voltage_and_not_the_base(tmp_path, options, nominal_volt, verdict):
    master = MASTER.replace("11 0.4]", "11 0.433]").replace("pu=1.02", "pu=1")
    weeks = run(tmp_path, master=master, contracts=CONTRACTS, **options).limits()
    assert (set(weeks.nominal_volt), set(weeks.verdict)) == ({nominal_volt}, {verdict})
