import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors

NAN = np.nan


def stamps(count, step="15min", start="2024-05-20", tz=None):
    return pd.date_range(start, periods=count, freq=step, tz=tz)


def read(*meters, head=None, **options):
    options = TableOptions(**options)
    timeline = read_head(pd.DataFrame({"time": stamps(8) if head is None else head, "p_kw": 1}), options).timeline
    table = pd.concat([pd.DataFrame({"bus": "a", "phase": 1} | meter) for meter in meters], ignore_index=True)
    return read_sensors(table, options, timeline)


def test_each_meter_keeps_its_own_step():
    fine, same, coarse = read(
        {"time": stamps(10, "5min"), "vm_volt": 230 + np.arange(10)},
        {"time": stamps(8)[[5, 0, 1]], "phase": "B", "vm_volt": [235, 230, 231]},
        {"time": stamps(2, "1h"), "bus": "007", "phase": "", "p_kw": [2, 3]},
    ).channels
    assert [(c.bus, c.phase, c.quantity, c.span, c.where) for c in (fine, same, coarse)] == [
        ("a", 1, "vm_volt", 1, "the sensors table, row 1"),
        ("a", 2, "vm_volt", 1, "the sensors table, row 11"),
        ("007", 0, "p_kw", 4, "the sensors table, row 14"),
    ]
    assert_allclose(fine.values, [231, 234, 237] + [NAN] * 5)
    assert_allclose(same.values, [230, 231, NAN, NAN, NAN, 235, NAN, NAN])
    assert_allclose(coarse.values, [2] * 4 + [3] * 4)


def test_ten_minute_readings_are_shared_between_snapshots():
    (channel,) = read({"time": stamps(3, "10min"), "p_kw": [3, 6, 9]}).channels
    assert_allclose(channel.values[:3], [4, 8, NAN])
    assert channel.span == pytest.approx(6 / 5)  # half of the middle reading is a sixth of each snapshot


def test_hourly_energy_beside_quarter_hourly_volts():
    energy = np.full(24, NAN)
    energy[[0, 4, 8, 16, 20]] = [2, 3, 1, 5, 4]
    volts, power = read({"time": stamps(24), "vm_volt": 230, "p_kwh": energy}, head=stamps(24)).channels
    assert (volts.span, power.span) == (1, 4)
    assert_allclose(power.values, np.repeat([2, 3, 1, NAN, 5, 4], 4))


def test_rare_readings_are_not_spread():
    found = read({"time": stamps(2, "105min"), "vm_volt": [230, 231]})
    assert_allclose(found.channels[0].values, [230] + [NAN] * 6 + [231])
    assert "one snapshot only" in found.warnings[0]


def test_options_for_the_sensors_leave_the_head_alone():
    meter = {"time": stamps(2, "30min", "2024-05-20 00:30"), "U": 400, "P": [-500, -1000]}
    volts, power = read(
        meter, stamps=("sensors=end",), sensors_units=("Wh",), line_to_line=("sensors",), reverse_sign=("sensors",)
    ).channels
    assert_allclose(volts.values[:5], [400 / 3**0.5] * 4 + [NAN])
    assert_allclose(power.values[:5], [1, 1, 2, 2, NAN])


@pytest.mark.parametrize("head_form", ["naive", "local", "utc"])
@pytest.mark.parametrize("sensor_form", ["naive", "local", "utc"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_zones_are_reconciled_through_clock_changes(head_form, sensor_form, day):
    true = stamps(24, start=day, tz="Europe/Berlin")
    forms = {"naive": true.tz_localize(None), "local": true.astype(str), "utc": true.tz_convert("UTC")}
    meters = [{"time": forms[sensor_form], "bus": bus, "p_kw": np.arange(24)} for bus in "ab"]
    found = read(*meters, head=forms[head_form], timezone="Europe/Berlin")
    assert_allclose([channel.values for channel in found.channels], [np.arange(24)] * 2)


def test_offsets_against_a_naive_head_need_the_zone():
    with pytest.raises(InputError, match=r"cannot be lined up.*--timezone"):
        read({"time": stamps(2, tz="UTC"), "vm_volt": 230})


def test_readings_elsewhere_in_time_are_called_out():
    late = {"time": stamps(4, start="2031-01-01"), "bus": "b", "vm_volt": 230}
    found = read(late)
    assert found.channels == ()
    assert "no reading falls on the snapshots" in found.warnings[0]
    assert 'at bus "b".' in read(late, {"time": stamps(4), "vm_volt": 230}).warnings[0]


def test_rows_of_one_time_merge_unless_they_clash():
    assert len(read({"time": stamps(2), "vm_volt": 230}, {"time": stamps(2), "p_kw": 1}).channels) == 2
    with pytest.raises(InputError, match="row 3: repeats the time of row 1"):
        read({"time": stamps(2), "p_kw": 2}, {"time": stamps(1), "p_kw": 1})


def test_faulty_cells():
    with pytest.raises(InputError) as caught:
        read({"time": stamps(3), "bus": ["", "a", "a"], "phase": [1, 12, 1], "vm_volt": [230, 230, "high"]})
    assert [fault.split(":")[0][-5:] for fault in caught.value.faults] == ["row 1", "row 2", "row 3"]


def test_faults_of_cells_and_of_series_come_at_once():
    with pytest.raises(InputError, match=r"(?s)row 4: the bus is empty.*row 2: vm_volt.*row 3: repeats"):
        read({"time": stamps(2)[[0, 1, 0, 1]], "bus": ["a", "a", "a", ""], "vm_volt": [230, "x", 231, 230]})


def test_cells_are_checked_without_a_head():
    table = pd.DataFrame({"time": stamps(2), "bus": "a", "vm_volt": [230, "x"]})
    with pytest.raises(InputError, match="row 2"):
        read_sensors(table, TableOptions(), None)
    assert read_sensors(table[:1], TableOptions(), None).channels == ()


def test_a_column_for_each_phase():
    found = read({"time": stamps(8), "phase": "", "U L1": 230, "U L2": 231, "U L3": 232, "P (W)": 1500})
    assert [(c.phase, c.quantity, c.values[7]) for c in found.channels] == [
        *((n, "vm_volt", 229 + n) for n in (1, 2, 3)),
        (0, "p_kw", 1.5),
    ]
    found = read({"time": stamps(8), "phase": "", "V1": 400, "V2": 400, "V3": 400}, line_to_line=("sensors",))
    assert_allclose([channel.values for channel in found.channels], np.full((3, 8), 400 / 3**0.5))


def test_a_single_phase_meter_under_l1_is_not_taken_on_trust():
    with pytest.raises(InputError, match='row 1: phase "2" contradicts'):
        read({"time": stamps(1), "phase": 2, "V1": 230})
    assert "phase 1 alone" in read({"time": stamps(1), "phase": "", "V1": 230}).warnings[0]


def test_each_meter_has_its_own_running_total():
    meters = [{"time": stamps(3, "1h"), "bus": bus, "p": [at, at + 2, at + 5]} for bus, at in (("a", 900), ("b", 70))]
    found = read(*meters, sensors_units=("kWh cumulative",))
    assert_allclose([channel.values for channel in found.channels], [[2] * 4 + [3] * 4] * 2)


def test_stamps_that_may_be_ends_are_hinted_at():
    assert "--stamps sensors=end" in read({"time": stamps(97)[1:], "vm_volt": 230}).warnings[0]
