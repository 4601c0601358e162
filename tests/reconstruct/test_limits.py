"""Voltage-limit statistics, against the same worked out from the voltages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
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
    assert first.unbalance_max_percent == pytest.approx(percent.max())
    assert first.unbalance_within_percent == pytest.approx(100 - 100 * 20 / WEEK)
    assert (first.within_percent, first.verdict) == (100, "fail")


@pytest.mark.parametrize(
    ("options", "nominal_volt", "verdict"),
    [
        ({}, 230, "pass"),
        ({"limits": "ansi"}, 230, "fail"),
        ({"limits": "ansi", "nominal_volt": 240}, 240, "pass"),
        ({"limit_high_percent": 6}, 230, "fail"),
    ],
)
def test_nominal_is_the_declared_voltage_and_not_the_base(tmp_path, options, nominal_volt, verdict):
    master = MASTER.replace("11 0.4]", "11 0.433]").replace("pu=1.02", "pu=1")
    weeks = run(tmp_path, master=master, contracts=CONTRACTS, **options).limits()
    assert (set(weeks.nominal_volt), set(weeks.verdict)) == ({nominal_volt}, {verdict})
