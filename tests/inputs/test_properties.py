"""Whatever is written in an accepted form reads back as it was meant, and nothing else crashes a reader."""

import csv
import datetime as dt
import io
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors
from dssrecon.inputs.profiles import read_profiles
from dssrecon.inputs.tables.missing import CODES

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


def save(path, rows, separator=",", encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


@seeded
@given(
    buses=st.lists(st.text("abé019e.-_ ,;\"'", min_size=1).map(lambda name: f"0{name}7"), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(st.lists(st.sampled_from(["Report", "", "Bus", "12", "a, b; c"]), max_size=5), max_size=14),
    order=st.permutations(range(3)),
    blank=st.integers(0, 8),
)
def test_any_dialect_gives_the_same_rows(path, buses, separator, encoding, quoting, ending, titles, order, blank):
    rows = [["BUS ", "Kind", "Capacity [kW]"], *([bus, "load", n] for n, bus in enumerate(buses))]
    rows = [*titles, *([row[at] for at in order] for row in rows)]
    rows.insert(len(titles) + 1 + blank, [])
    found = read_contracts(
        save(path, rows, separator, encoding, quoting=quoting, lineterminator=ending), TableOptions()
    )
    assert found.faults == ()
    assert [(row.bus, row.capacity_kw, row.where) for row in found.rows] == [
        (bus, n, f"table.csv, row {len(titles) + 2 + n + (n >= blank)}") for n, bus in enumerate(buses)
    ]


@seeded
@given(
    counts=st.lists(st.integers(-(10**8), 10**8), min_size=1, max_size=6),
    decimals=st.integers(0, 4),
    marks=st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ",\xa0"]),
    separator=st.sampled_from(",;\t"),
)
def test_numbers_are_right_or_the_doubt_is_named(path, counts, decimals, marks, separator):
    values = np.array(counts) / 10**decimals
    assume(not np.isin(np.abs(values).round(2), CODES).any())  # those stand for no reading
    spelt = [f"{value:,.{decimals}f}".translate({ord("."): marks[0], ord(","): marks[1:]}) for value in values]
    save(path, [["time", "p_kw"], *([f"2024-05-20 0{n}:00", text] for n, text in enumerate(spelt))], separator)
    assert_allclose(read_head(path, TableOptions(decimal=("point" if marks[0] == "." else "comma",))).p_kw, values)
    try:
        head = read_head(path, TableOptions())
        said, right = " ".join(head.warnings), np.allclose(head.p_kw, values)
    except InputError as error:
        said, right = str(error), False
    # With commas between its cells, a file has decimal points unless it shows otherwise.
    assert right or "--decimal" in said or (separator, marks, decimals) == (",", ",.", 0)


@seeded
@given(
    start=st.datetimes(dt.datetime(2001, 1, 1), dt.datetime(2060, 1, 1)),
    step=st.sampled_from(["30s", "1min", "10min", "15min", "1h"]),
    form=st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S", "year-first"),
            ("%y-%m-%d %H:%M:%S", "year-first"),
            ("%d/%m/%Y %H:%M:%S", "day-first"),
            ("%d.%m.%y %H:%M:%S", "day-first"),
            ("%d %b %Y %H:%M:%S", "day-first"),
            ("%m/%d/%y %I:%M:%S %p", "month-first"),
        ]
    ),
    order=st.permutations(range(20)),
    lost=st.sets(st.integers(1, 18), max_size=3),
)
def test_stamps_are_right_or_the_doubt_is_named(start, step, form, order, lost):
    time = pd.date_range(pd.Timestamp(start).floor(step), periods=20, freq=step)
    rows = [n for n in order if n not in lost]
    frame = pd.DataFrame({"time": time[rows].strftime(form[0]), "p_kw": rows})
    head = read_head(frame, TableOptions(date_order=(form[1],), timezone="UTC"))
    assert list(head.timeline.time) == list(time)
    assert_allclose(head.p_kw, [np.nan if n in lost else n for n in range(20)])
    try:
        outcome = list(read_head(frame, TableOptions(timezone="UTC")).timeline.time) == list(time)
    except InputError as error:
        outcome = "--date-order" in str(error)
    assert outcome


@seeded
@given(
    zone=st.sampled_from(["Europe/Dublin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kolkata", "US/Pacific"]),
    day=st.dates(dt.date(2015, 1, 1), dt.date(2030, 1, 1)),
    naive=st.booleans(),
)
def test_local_time_agrees_with_pandas_over_any_season(zone, day, naive):
    true = pd.date_range(day, periods=48 * 120, freq="30min", tz="UTC")
    wall = true.tz_convert(ZoneInfo(zone)).tz_localize(None)
    frame = pd.DataFrame({"time": wall if naive else true, "p_kw": np.arange(len(true))})
    head = read_head(frame[4:-4], TableOptions(timezone=zone))
    assert head.timeline.local.equals(wall[4:-4])
    assert_allclose(head.p_kw, frame.p_kw[4:-4])


@seeded
@given(values=st.lists(st.integers(-99, 99), min_size=12, max_size=12), step=st.sampled_from([5, 10, 15]))
def test_resampling_keeps_the_energy(values, step):
    frame = pd.DataFrame({"time": pd.date_range("2024-05-20", periods=12, freq=f"{step}min"), "p_kw": values})
    assert read_head(frame, TableOptions(resample="15min")).p_kw.sum() * 15 == pytest.approx(sum(values) * step)


SOUND = {
    "head": "time,p_kwh,q_kvar\n" + "".join(f"2024-10-27 0{n}:00,{n % 3}.5,2\n" for n in range(5)),
    "contracts": "bus,kind,capacity_kw,phases\na,load,4.6,1\nb,pv,3,ABC\n",
    "sensors": "time,bus,phase,vm_volt\n" + "".join(f"27/10/2024 0{n}:00,a,1,230\n" for n in range(5)),
    "profiles": "hour,farm\n" + "".join(f"{n},1.5\n" for n in range(24)),
}
PIECES = [b"", b"\0", b"\xff", b"\n", b'"', b",", b";", b" ", b"9", b"99999", b"-", b"Z", b"e", b":", b"\xc3\xa9", b"("]


@settings(seeded, max_examples=400)
@given(
    table=st.sampled_from(sorted(SOUND)),
    edits=st.lists(st.tuples(st.integers(0, 150), st.integers(0, 20), st.sampled_from(PIECES)), min_size=1, max_size=4),
)
def test_a_damaged_file_is_read_or_refused_by_name(path, table, edits):
    data = SOUND[table].encode()
    for at, cut, piece in edits:
        data = data[:at] + piece + data[at + cut :]
    path.write_bytes(data)
    options = TableOptions()
    timeline = read_head(pd.DataFrame({"time": ["2024-10-27 01:00"], "p_kw": 1}), options).timeline
    readers = {"head": read_head, "contracts": read_contracts, "profiles": read_profiles}
    try:
        said = readers.get(table, lambda *given: read_sensors(*given, timeline))(path, options).warnings
    except InputError as error:
        said = error.faults
    assert all(sentence.startswith("table.csv") for sentence in said)
