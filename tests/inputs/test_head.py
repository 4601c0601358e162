"""The head meter's quantities and units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.head import read_head

NAN = np.nan


def read(columns, **options):
    frame = pd.DataFrame(columns)
    frame["time"] = pd.date_range("2024-05-20", periods=len(frame), freq="15min")
    return read_head(frame, TableOptions(**options))


def test_four_quadrants():
    registers = {"q1_kvar": [8, 0], "q2_kvar": [4, 1], "q3_kvar": [2, 5], "q4_kvar": [1, NAN]}
    head = read({"p_import_kw": [10, 1], "p_export_kw": [0, 5]} | registers)
    assert_allclose(head.p_kw, [10, -4])
    assert_allclose(head.q_kvar, [9, -4])


def test_inductive_and_capacitive_with_a_minus_sign():
    head = read({"p_kw": [1, 1], "Inductive (kvar)": [3, 1], "Capacitive (kvar)": [0, -4]})
    assert_allclose(head.q_kvar, [3, -3])
    assert "minus sign" in head.warnings[0]


def test_phases_add_up_and_the_total_fills_their_gaps():
    head = read({"p_kw_1": [1, NAN], "P L2 (W)": [2000, 2000], "P (C) [kW]": [3, 3], "p_kw": [6.1, 7], "V1": [230, 0]})
    assert_allclose(head.p_kw, [6, 7])
    assert_allclose(head.phase_p_kw, [[1, 2, 3], [NAN, 2, 3]])
    assert_allclose(head.phase_vm_volt, [[230, NAN, NAN], [NAN, NAN, NAN]])
    assert head.q_kvar is head.phase_q_kvar is head.vm_volt is None


def test_a_total_that_contradicts_the_phases_is_called_out():
    head = read({"p_kw_1": [1], "p_kw_2": [2], "p_kw_3": [3], "p_kw": [60]})
    assert "differ by over 5 %" in head.warnings[0]


@pytest.mark.parametrize(
    ("columns", "options", "p_kw", "q_kvar"),
    [
        ({"P (W)": 12000, "Q (Mvar)": 0.003}, {}, 12, 3),
        ({"p_kwh": 3, "q_kvarh": 0.75}, {}, 12, 3),
        ({"p": 12000, "q": 3000}, {"head_units": ("W",)}, 12, 3),
        ({"p_kw": 0.012, "q_kvar": 3}, {"head_units": ("p_kw=MW",)}, 12, 3),
        ({"Wirk [Wh]": 3000, "Blind": 3}, {"head_columns": ("p_kw=wirk", "q_kvar=#2")}, 12, 3),
        ({"P (kW·h)": 3, "Q kvar h": 0.75}, {}, 12, 3),
        ({"Wert": 3, "Einheit": "kWh", "q_kvar": 3}, {"head_columns": ("p_kw=Wert",)}, 12, 3),
        ({"P (kW)": 12, "Güte": "W", "q_kvar": 3}, {}, 12, 3),
        ({"A+ (kWh)": 4, "A- (kWh)": 1, "+R (kvar)": 5, "-R (kvar)": 2}, {}, 12, 3),
        ({"kW+": 13, "kW-": 1, "Q+ [kvar]": 3}, {}, 12, 3),
        ({"p_kw": -12, "q_kvar": -3}, {"reverse_sign": ("head",)}, 12, 3),
        ({"p_kw": 12, "q_kvar": -3}, {"reverse_sign": ("head=q", "sensors")}, 12, 3),
    ],
)
def test_units_and_signs(columns, options, p_kw, q_kvar):
    head = read({name: [value, value] for name, value in columns.items()}, **options)
    assert_allclose([head.p_kw, head.q_kvar], [[p_kw] * 2, [q_kvar] * 2])


def test_line_to_line_volts_give_the_phasors_back():
    phasors = np.array([235, 228 * np.exp(-2.08j), 0])
    phasors[2] = -phasors.sum()
    lines = np.abs(phasors - np.roll(phasors, -1))
    head = read({"p_kw": [1], "U (kV)": [0.4]} | {f"v{n + 1}": [lines[n]] for n in range(3)}, line_to_line=("head",))
    assert_allclose(head.phase_vm_volt[0], np.abs(phasors))
    assert_allclose(head.vm_volt, 400 / 3**0.5)


def test_missing_readings_are_gaps():
    head = read({"p_kw": ["1", "", "n/a", "-", "0", "0"], "q_kvar": [None] * 6, "vm_volt": [230] * 5 + [0]})
    assert_allclose(head.p_kw, [1, NAN, NAN, NAN, 0, NAN])
    assert head.q_kvar is None


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p_kw_1": [1], "p_kw_2": [1]}, "no readings of p_kw_3"),
        ({"p_kw": [1], "q1_kvar": [1], "q2_kvar": [1], "q3_kvar": [1]}, "phases and not quadrants"),
        ({"p_import_kw": [1, -2], "p_export_kw": [0, 0]}, "row 2: .* is negative"),
        ({"p_kw": [NAN, NAN]}, "no complete reading"),
        ({"p_kw": [1], "Unit": "kWh"}, 'another unit in "Unit".*--head-units'),
        ({"P": [1, 900], "Unit": ["kW", "W"]}, "mixes kW, W"),
        ({"p_kw": [1, 2], "q_kvar": 1, "Flow": ["Import", "Export"]}, "never negative"),
        ({"P- (kW)": [1]}, "no column p_kw"),
        ({"p_kwh": [5]}, "one reading does not show"),
        ({"p_kwh": 52000 + np.arange(8.0)}, "running total"),
        ({"p_kwh": [4, NAN, NAN, NAN] * 12}, "step is not 15 min"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(InputError, match=message):
        read(columns)


@pytest.mark.parametrize("header", ["Consumption", "Énergie active", "PeakWh", "Last kW/h"])
def test_a_mapped_column_that_may_be_energy_needs_its_unit(header):
    with pytest.raises(InputError, match="--head-units p_kw="):
        read({header: [3, 2]}, head_columns=(f"p_kw={header}",))
    assert_allclose(read({header: [3, 2]}, head_columns=(f"p_kw={header}",), head_units=("kWh",)).p_kw, [12, 8])


def test_a_unit_that_was_assumed_is_said():
    assert "taken as kW. --head-units" in read({"Value": [3]}, head_columns=("p_kw=Value",)).warnings[0]


USED = np.tile([3.0, 2, 5, 4], 48)
TOTAL = 5000 + USED.cumsum()


@pytest.mark.parametrize(
    "total",
    [np.where(np.arange(8) == 4, 0, TOTAL[:8]), np.tile(USED[:96].cumsum(), 2), 33 + (np.arange(192) > 180)],
    ids=["with a dropout", "reset each day", "seldom moving"],
)
def test_running_totals_are_recognised(total):
    with pytest.raises(InputError, match=r'running total.*"p_kw=Wh cumulative"'):
        read({"P (Wh)": total})


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_running_totals_give_the_power_between_their_stamps(stamps):
    head = read({"p_kwh": TOTAL, "q_kvarh": TOTAL / 2}, head_units=("kWh cumulative",), stamps=(stamps,))
    assert head.timeline.time[0] == pd.Timestamp("2024-05-20")
    assert_allclose([head.p_kw, head.q_kvar], [4 * USED[1:], 2 * USED[1:]])


@pytest.mark.parametrize(
    ("total", "p_kw"),
    [
        ([50, 51, NAN, 55, 57], [4, NAN, NAN, 8]),
        ([50, 51, 0, 0, 55, 57], [4, NAN, NAN, NAN, 8]),
        ([50, 51, 1, 2, 4], [4, NAN, 4, 8]),
    ],
    ids=["gap", "dropout", "reset"],
)
def test_running_totals_invent_nothing(total, p_kw):
    assert_allclose(read({"p": total}, head_units=("kWh cumulative",)).p_kw, p_kw)


def test_a_still_register_beside_a_running_total():
    columns = {"p_import_kwh": TOTAL[:8], "p_export_kwh": 33}
    with pytest.raises(InputError, match="p_export_kw=kWh cumulative"):
        read(columns, head_units=("p_import_kw=kWh cumulative",))
    assert_allclose(read(columns, head_units=("kWh cumulative",)).p_kw, 4 * USED[1:8])


def test_energy_that_only_rises_can_be_vouched_for():
    assert_allclose(read({"p": 100 + np.arange(4.0)}, head_units=("kWh/interval",)).p_kw, [400, 404, 408, 412])


def test_all_faults_come_at_once(saved):
    text = "time,p_kw\n2024-05-20 00:00,x\nnoon,2\n2024-05-20 00:15,3\n2024-05-20 00:15,4\n2024-05-20 00:30,5\n"
    with pytest.raises(InputError) as caught:
        read_head(saved(text), TableOptions())
    assert sorted(fault.split(":")[0] for fault in caught.value.faults) == [f"table.csv, row {n}" for n in (2, 3, 5)]


def test_a_fault_in_every_row_is_summed_up():
    with pytest.raises(InputError, match=r"rows 11, .* and 482 more: the same kind") as caught:
        read({"p_kw": ["x"] * 500})
    assert len(caught.value.faults) == 11


def test_real_substation_export(shared):
    path = shared / "meters" / "substation-30s.csv"
    head = read_head(path, TableOptions(head_units=("W",), line_to_line=("head",), resample="15min"))
    raw = pd.read_csv(path, index_col=0, parse_dates=True).query("v1 > 0").resample("15min").mean()
    assert list(head.timeline.time) == list(raw.index)
    assert_allclose([head.p_kw, head.q_kvar], [raw.p / 1000, raw.q / 1000])
    assert_allclose(head.phase_vm_volt.mean(axis=1), raw[["v1", "v2", "v3"]].mean(axis=1) / 3**0.5, rtol=1e-5)
