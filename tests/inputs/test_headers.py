"""The same readings under other makers' headers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors

TIME = pd.date_range("2024-05-20 09:00", periods=6, freq="30min")
P = np.array([[4, 2, 1], [3, -1, 2], [-2, -3, 1], [-4, -1, -2], [1, 2, -3], [5, 1, 2]], float)
VOLT = 230 + P
IN, OUT = np.maximum(P, 0), np.maximum(-P, 0)


def phases(header, values, marks="123"):
    return {header.format(mark): values[:, at] for at, mark in enumerate(marks)}


def head(columns, **options):
    return read_head(pd.DataFrame({"time": TIME, **columns}), TableOptions(**options))


@pytest.mark.parametrize(
    ("header", "marks"),
    [
        ("Voltage {} (V)", "RYB"),
        ("V{}", "RST"),
        ("Voltage {} phase", ["Red", "White", "Blue"]),
        ("Spannung L{} (V)", "123"),
        ("Urms Ph{} avg [V]", "123"),
        ("Voltage Phase {} to Neutral", "ABC"),
        ("1-0:{}.7.0", ["32", "52", "72"]),
    ],
)
def test_voltages_by_phase(header, marks):
    peaks = phases("Voltage L{} (max)", VOLT + 3)
    assert_allclose(head({"p_kw": 5, **peaks, **phases(header, VOLT, marks)}).phase_vm_volt, VOLT)


@pytest.mark.parametrize("marks", [("12", "23", "31"), ("ab", "bc", "ca")])
def test_advice_on_voltages_between_phases(marks):
    columns = {"p_kw": 5, **phases("U{} (V)", np.full((6, 3), 400.0), marks)}
    assert "--line-to-line head" in head(columns).warnings[0]
    assert_allclose(head(columns, line_to_line="head").phase_vm_volt, 400 / 3**0.5)


@pytest.mark.parametrize(
    ("taken", "given"),
    [
        ("Power in", "Power out"),
        ("Active power +", "Active power -"),
        ("Active power (+)", "Active power (-)"),
        ("Power", "Power export"),
        ("Active Power Import", "Exported active power"),
        ("Bezug", "Einspeisung"),
        ("AI", "AE"),
        ("+A", "-A"),
        ("1.7.0", "2.7.0"),
    ],
)
def test_export_is_not_dropped(taken, given):
    assert_allclose(head({f"{taken} (kW)": IN[:, 0], f"{given} (kW)": OUT[:, 0]}).p_kw, P[:, 0])


def test_a_net_power_needs_no_export():
    assert_allclose(head({"Power (kW)": P[:, 0], "Export (kW)": OUT[:, 0]}).p_kw, P[:, 0])


def test_advice_on_an_unknown_export():
    columns = {"Consumption (kW)": IN[:, 0], "Generation (kW)": OUT[:, 0]}
    assert any('--head-columns "p_export_kw=Generation (kW)"' in warning for warning in head(columns).warnings)
    assert_allclose(head(columns, head_columns="p_export_kw=Generation (kW)").p_kw, P[:, 0])


@pytest.mark.parametrize(
    ("taken", "given"),
    [("p_import_kw_{}", "p_export_kw_{}"), ("Import L{} (kW)", "Export L{} (kW)"), ("L{} A+ (kW)", "L{} A- (kW)")],
)
def test_registers_by_phase(taken, given):
    columns = phases(taken, IN) | phases(given, OUT)
    found = head(columns)
    assert_allclose(found.phase_p_kw, P)
    meter = read_sensors(pd.DataFrame({"time": TIME, "meter": "M", **columns}), TableOptions(), found.timeline)
    assert_allclose(np.transpose([channel.values for channel in meter.channels]), P)


def test_q_is_numbered_as_p_is():
    assert_allclose(head(phases("P{} (kW)", P) | phases("Q{} (kvar)", -P)).phase_q_kvar, -P)


@pytest.mark.parametrize(
    "stamps",
    [
        {"From": TIME, "To": TIME + pd.Timedelta("30min")},
        {"Start date": "2024-05-20", "Start time": TIME.strftime("%H:%M"), "End time": "23:59"},
        {"Date": "2024-05-20", "Time": 100 * TIME.hour + TIME.minute},
    ],
)
def test_stamps(stamps):
    assert list(read_head(pd.DataFrame({**stamps, "p_kw": P[:, 0]}), TableOptions()).timeline.time) == list(TIME)


@pytest.mark.parametrize("header", ["Leistung (kWp)", "Rooftop solar system size (kW)"])
def test_pv_in_a_column(header):
    rows = read_contracts(pd.DataFrame({"bus": ["a"], "capacity_kw": 9, header: 5}), TableOptions()).rows
    assert [(row.kind, row.capacity_kw) for row in rows] == [("load", 9), ("pv", 5)]


@pytest.mark.parametrize(("taken", "given"), [("{} A+ (kW)", "{} A- (kW)"), ("{}_delivered_kW", "{}_received_kW")])
def test_registers_in_a_column_for_each_meter(taken, given):
    names = ["007", "1e5", "M3"]
    table = pd.DataFrame({"time": TIME, **phases(taken, IN, names), **phases(given, OUT, names)})
    channels = read_sensors(table, TableOptions(), head({"p_kw": 1}).timeline).channels
    assert {one.meter: list(one.values) for one in channels} == dict(zip(names, P.T.tolist(), strict=True))


def test_a_label_is_no_reading():
    found = head({"Consumption (kW)": IN[:, 0], "Exported": "2024-06-01 10:00", "Tension": "BT"})
    assert_allclose(found.p_kw, IN[:, 0])
