"""Stamps, zones, clock changes and steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.head import read_head

QUARTER = pd.Timedelta("15min")


def read(time, p_kw=None, header="time", **options):
    frame = pd.DataFrame({header: time, "p_kw": np.arange(len(time)) if p_kw is None else p_kw})
    return read_head(frame, TableOptions(**options))


def at(*clocks):
    return [f"2024-05-20 {clock}" for clock in clocks]


@pytest.mark.parametrize(
    "stamp",
    [
        *("2024-05-20T13:45:00.000", "2024/5/20 13:45", "20/05/2024 13:45", "5/20/24 1:45 PM", "20.05.24 13.45"),
        *("20-May-24 13:45", "Mon, 20 May 2024 13:45:00", "May 20, 2024 1:45\u202fpm", "20-05-2024  13h45"),
        *("202405201345", "20240520T134500", "45432.5729167", "45432,5729167"),
    ],
)
def test_spellings(stamp):
    line = read([stamp]).timeline
    assert list(line.time) == list(line.local) == [pd.Timestamp("2024-05-20 13:45")]
    assert line.step_s == 900


@pytest.mark.parametrize(
    ("stamp", "header"),
    [
        ("2024-05-20T03:45Z", "time"),
        ("2024-05-20 03:45 UTC", "time"),
        ("2024-05-20 03:45:00+00:00", "time"),
        (1716176700, "time"),
        (1716176700000, "time"),
        (pd.Timestamp("2024-05-20 03:45", tz="UTC"), "time"),
        ("2024-05-20 03:45", "Time (UTC)"),
        ("2024-05-20 03:45", "TimestampUTC"),
        ("2024-05-20 03:45", "DateTimeUtc"),
        ("2024-05-20 03:45", "UTCTime"),
    ],
)
def test_utc_needs_the_feeders_zone(stamp, header):
    with pytest.raises(InputError, match=r"in UTC.*--timezone"):
        read([stamp], header=header)
    assert read([stamp], header=header, timezone="Australia/Sydney").timeline.local[0].hour == 13


def test_offsets_give_local_time():
    line = read(["2024-05-20T13:45-0330"]).timeline
    assert (str(line.time[0]), str(line.local[0])) == ("2024-05-20 13:45:00-03:30", "2024-05-20 13:45:00")


def test_a_meter_on_standard_time_all_year():
    time = pd.date_range("2024-03-31", periods=96, freq=QUARTER)
    with pytest.raises(InputError, match=r"row 9: .* does not exist.*time=UTC\+1"):
        read(time, timezone="Europe/Berlin")
    line = read(time, timezone="Europe/Berlin", head_units=("time=UTC+1",)).timeline
    assert list(line.time) == list(time)
    assert line.local[-1] == time[-1] + pd.Timedelta("1h")


def test_date_order():
    with pytest.raises(InputError, match="--date-order head=day-first or --date-order head=month-first"):
        read(["01/02/2024 00:00"])
    assert read(["01/02/2024 00:00"], date_order=("day-first",)).timeline.time[0].month == 2
    assert read(["01/02/2024 00:00"], date_order=("month-first",)).timeline.time[0].month == 1
    head = read(["01/02/2024 23:00", "02/02/2024 00:00"])
    assert head.timeline.time[0].month == 2
    assert "read day-first" in head.warnings[0]


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_days_that_close_at_midnight(midnight):
    clocks = [f"{n // 4:02}:{n % 4 * 15:02}" for n in range(1, 96)] + [midnight]
    frame = pd.DataFrame({"Date": np.repeat(["20/05/2024", "21/05/2024"], 96), "Time": clocks * 2, "kW": range(192)})
    head = read_head(frame, TableOptions())
    assert list(head.timeline.time) == list(pd.date_range("2024-05-20", periods=192, freq=QUARTER))
    assert_allclose(head.p_kw, range(192))
    assert "end of its interval" in head.warnings[0]


def test_end_stamps_without_24_are_only_hinted_at():
    time = pd.date_range("2024-05-20 00:15", periods=96, freq=QUARTER)
    head = read(time)
    assert head.timeline.time[0] == time[0]
    assert "--stamps head=end" in head.warnings[0]
    for head in (read(time, stamps=("end",)), read(time, header="Interval end"), read(time, header="Time (end)")):
        assert (head.timeline.time[0], head.warnings) == (time[0] - QUARTER, ())


@pytest.mark.parametrize("stamps", [(), ("end",)])
def test_a_table_with_both_ends(stamps):
    frame = pd.DataFrame({"Start": at("00:00", "00:15"), "End": at("00:15", "00:30"), "p_kw": 1})
    assert read_head(frame, TableOptions(stamps=stamps)).timeline.time[0] == pd.Timestamp("2024-05-20")


@pytest.mark.parametrize("text", ["Date (UTC),Time,p_kw\n2024-05-20,03:00,1", "time,Zone,p_kw\n2024-05-20 03:00,UTC,1"])
def test_a_zone_in_another_column(saved, text):
    assert read_head(saved(text), TableOptions(timezone="Australia/Sydney")).timeline.local[0].hour == 13


@pytest.mark.parametrize("top", ["All times in UTC\ntime", "Time (CET)", "Time (GMT/BST)", "Time (UTC+9.5)"])
def test_a_zone_that_is_only_mentioned_is_called_out(saved, top):
    path = saved(f"{top},p_kw\n2024-05-20 03:00,1")
    assert "--head-units time=UTC" in read_head(path, TableOptions()).warnings[0]
    head = read_head(path, TableOptions(head_units=("time=UTC+1",), timezone="Europe/Berlin"))
    assert (head.timeline.local[0].hour, head.warnings) == (4, ())


CHANGES = [
    ("Europe/Lisbon", "2024-03-31", 92),
    ("Europe/Lisbon", "2024-10-27", 100),
    ("Europe/Zurich", "2023-10-29", 100),
    ("America/Chicago", "2024-03-10", 92),
    ("Australia/Melbourne", "2024-04-07", 100),
]


@pytest.mark.parametrize(("zone", "day", "rows"), CHANGES)
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("form", ["start", "newest first", "sorted", "offsets", "end, new clock", "end, old clock"])
def test_clock_change_days(zone, day, rows, told, form):
    true = pd.date_range(day, periods=rows, freq=QUARTER, tz=zone)
    wall = true.tz_localize(None)
    order = {"newest first": np.arange(rows)[::-1], "sorted": wall.to_numpy().argsort(kind="stable")}
    order = order.get(form, np.arange(rows))
    stamps = {
        "offsets": true.astype(str),
        "end, new clock": (true + QUARTER).tz_localize(None),
        "end, old clock": wall + QUARTER,
    }.get(form, wall)
    options = {"timezone": zone if told else None, "stamps": ("end" if "end" in form else "start",)}
    head = read(stamps[order], order, **options)
    assert_allclose(head.p_kw, range(rows))
    assert_allclose(head.timeline.elapsed_s, 900 * np.arange(rows))
    assert list(head.timeline.local) == list(wall)
    assert list(head.timeline.time) == list(true if form == "offsets" else wall)


def test_an_hour_missing_on_another_day_is_a_gap():
    time = pd.date_range("2024-03-24", periods=96, freq=QUARTER).delete(range(8, 12))
    assert np.flatnonzero(np.isnan(read(time).p_kw)).tolist() == [8, 9, 10, 11]


def test_unsorted_repeated_and_missing_rows():
    head = read(at("01:00", "00:00", "00:15", "00:00", "00:30"), [5, 1, 2, 1, 3])
    assert_allclose(head.p_kw, [1, 2, 3, np.nan, 5])
    assert head.warnings == ("the head table, row 4: repeated, and counted once.",)


def test_a_wandering_clock_is_put_on_the_step():
    head = read(at("00:00:02", "00:14:59", "00:30:01", "00:45:00"))
    assert list(head.timeline.time) == list(pd.to_datetime(at("00:00", "00:15", "00:30", "00:45")))
    assert "up to 2 s" in head.warnings[0]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (at("00:00", "00:15", "00:15"), "row 3: repeats the time of row 2"),
        (at("00:00", "00:15", "00:30", "00:37", "00:45", "01:00"), "row 4: .* off the table's step of 15 min"),
        (["2004-05-20 00:00", *at("00:15", "00:30", "00:45")], "row 1: .* over a month"),
        ([*at("00:00", "00:15"), "9999-12-31 00:00"], "row 3: .* not a date"),
        ([*at("00:00", "00:15"), "2024-02-30 00:00"], "row 3: .* not a date"),
        (at("00:00", "00:15", "24:15"), "row 3: .* not a date"),
        (at("00:00", "00:15", "00:30+01:00"), "row 3: .* has an offset"),
        (["2024-05-20", "2024-05-20"], "No stamp has a time of day"),
        ([*at("00:00:00", "00:00:01"), "2024-06-19 00:00:00"], "over the limit of 2,000,000"),
        (["2024-05-20", "2024-05-27"], "longest step is a day"),
    ],
)
def test_refusals(time, message):
    with pytest.raises(InputError, match=message):
        read(time)


def test_resampling_weighs_by_time_and_keeps_gaps():
    time = at("00:00", "00:10", "00:20", "00:30", "01:00", "01:10")
    head = read(time, [3, 6, 9, 12, 1, 4], resample="15min")
    assert_allclose(head.p_kw, [4, 8, 12, np.nan, 2])


def test_resampling_a_meter_that_changed_its_step():
    time = pd.date_range("2024-05-20", periods=24, freq="5min")
    time = time.append(pd.date_range("2024-05-20 02:00", periods=12, freq=QUARTER))
    assert_allclose(read(time, [2] * 24 + [5] * 12, resample="15min").p_kw, [2] * 8 + [5] * 12)


@pytest.mark.parametrize(("header", "hour"), [("Time (UTC + 10)", 3), ("Time (UTC\u221205:00)", 18)])
def test_an_offset_in_the_header_is_read_whole(header, hour):
    assert read(["2024-05-20 03:00"], header=header, timezone="Australia/Brisbane").timeline.local[0].hour == hour


@pytest.mark.parametrize("top", ["EndDateTime,p_kw", "ENDTIME,p_kw", "To,p_kw", "time,p_kw\ninterval end,kW"])
def test_a_mapped_column_of_end_stamps(saved, top):
    path = saved(f"{top}\n2024-05-20 03:15,1\n2024-05-20 03:30,2")
    head = read_head(path, TableOptions(head_columns=(f"time={top.partition(',')[0]}",)))
    assert str(head.timeline.time[0]) == "2024-05-20 03:00:00"


def test_late_midnights_newest_first(saved):
    rows = [f"2024-05-{day},{hour % 24:02}:00,{24 * day + hour}" for day in (20, 21) for hour in range(1, 25)]
    head = read_head(saved("\n".join(["Date,End time,p_kw", *rows[::-1]])), TableOptions())
    assert list(head.p_kw) == list(range(481, 529))


@pytest.mark.parametrize("mark", "/.")
def test_a_short_year_in_front_is_told_by_consecutive_days(mark):
    time = pd.date_range("2023-10-02", periods=72, freq="h")
    assert list(read(time.strftime(f"%y{mark}%m{mark}%d %H:%M")).timeline.time) == list(time)
