"""Dates and times as people write them. Times here are whole microseconds since 1970."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.inputs.tables.cells import Arrow, distinct, matches
from dssrecon.inputs.tables.settings import zone_named
from dssrecon.inputs.tables.sheet import Sheet

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = "january february march april may june july august september october november december"
_DATE = r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/., ] ?(?P<c>\d{4}|\d{1,2})"
_CLOCK = r"(?P<hour>\d{1,2})[:.h](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_OFFSET = r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>0?\d|1[0-4])(?::?(?P<minutes>[0-5]\d))?)?"
_STAMP = rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_DATE}(?:[t ,_]+{_CLOCK})? ?{_OFFSET}$"
_END = re.compile(
    r"(?i)(?<![a-z])(end|ending|ende|bis|fin|fim|fine|eind|to|until)(?![a-z])|(?-i:[a-z](End|To)(?![a-z]))"
    r"|(?<![a-z])(end|eind)(time|date|zeit|datum|tijd)"
)
_START = re.compile(r"(?i)start|begin|from|von|d[eé]but|in[ií][cz]io")
_ZONE_NAME = re.compile(
    r"(?<![A-Z])(UTC|GMT|BST|[CEW]ES?T|MES?Z|A[CEW][SD]T|NZ[SD]T|[CEMP][SD]T)(?![a-z]|[A-Z](?![a-z]))"
)
_ORDERS = {"day-first": "cba", "month-first": "cab", "year-first": "abc"}  # where year, month and day stand
_YEARS = np.array(["1901", "2200"], dtype="datetime64[us]").astype(np.int64)


@dataclass(frozen=True)
class Stamps:
    wall: Ints  # as written
    offset: Ints | None = None  # from UTC, if the stamps carry one
    zone: tzinfo | None = None  # that the table states for its stamps
    at_end: bool = False

    def only(self, rows: Ints) -> "Stamps":
        return replace(self, wall=self.wall[rows], offset=None if self.offset is None else self.offset[rows])


@dataclass(frozen=True)
class _Parsed:
    wall: Ints
    offset: Floats  # NaN where there is none
    sound: Bools
    has_24: bool = False


def as_index(times: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.astype("datetime64[us]")).as_unit("ns")


def as_times(index: pd.DatetimeIndex) -> Ints:
    """Instants in UTC of an index that has a zone; otherwise its wall time."""
    return index.as_unit("us").to_numpy("datetime64[us]").astype(np.int64)


def read_stamps(sheet: Sheet) -> Stamps:
    """Every row's stamp. Those of faulty rows mean nothing."""
    choices = ("time_end", "time", "date") if sheet.settings.stamps == "end" else ("time", "time_end", "date")
    name = next(name for name in choices if name in sheet.columns)
    column = sheet.columns[name]
    stated = column.zone or sheet.columns[_dated(sheet, name)].zone
    zone = zone_named(stated, f"{sheet.name}, {column.header or name}") if stated else None
    if pa.types.is_timestamp(column.cells.values.type):
        index = pd.DatetimeIndex(column.cells.values.to_pandas())
        wall = as_times(index.tz_localize(None))
        offset = (wall - as_times(index)).astype(float) if index.tz else np.full(len(wall), np.nan)
        parsed, zone = _Parsed(wall, offset, np.asarray(index.notna())), index.tz or zone
    else:
        text, codes = distinct(_with_date(sheet, name))
        parsed = _parse(text, sheet, lambda at: int((codes == at).argmax()), name)
        parsed = _Parsed(parsed.wall[codes], parsed.offset[codes], parsed.sound[codes], parsed.has_24)
    sound = parsed.sound & (parsed.wall >= _YEARS[0]) & (parsed.wall < _YEARS[1])
    sheet.refuse(~sound, lambda row: _unreadable(sheet, name, row))
    parsed = _with_late_midnights(parsed)
    offsets = _offsets(sheet, name, parsed.offset, sound)
    if offsets is None and zone is None:
        _hint_at_zone(sheet, name)
    return Stamps(parsed.wall, offsets, zone, _at_end(sheet, name, parsed))


def _hint_at_zone(sheet: Sheet, name: str) -> None:
    """A title's UTC may be that of the export's own date, and CET may or may not include summer time."""
    headers = " ".join(sheet.columns[part].heading for part in (name, _dated(sheet, name)))
    if found := _ZONE_NAME.search(f"{headers} {sheet.title}"):
        sheet.warnings.append(
            f"{sheet.name}: mentions {found[0]}, but its stamps were taken as the feeder's local time. If they keep "
            f"another offset, state it, as in --{sheet.settings.table}-units {name}=UTC or {name}=UTC+1."
        )


def _with_late_midnights(parsed: _Parsed) -> _Parsed:
    """Some exports close each day with 00:00 under that day's own date, where others write 24:00."""
    starts = np.flatnonzero(np.diff(parsed.wall, prepend=-1))
    runs = parsed.wall[starts]
    runs = runs[::-1] if (np.diff(runs) < 0).sum() > len(runs) / 2 else runs  # newest first
    midnights = np.flatnonzero(runs % DAY == 0)
    if not len(midnights) or midnights[0] == 0 or (np.diff(runs) > 0).mean() < 0.7:
        return parsed
    back = runs[midnights - 1] - runs[midnights]
    if not ((back >= 23 * HOUR) & (back < DAY)).all():
        return parsed
    return replace(parsed, wall=parsed.wall + DAY * (parsed.wall % DAY == 0), has_24=True)


def _offsets(sheet: Sheet, name: str, offset: Floats, sound: Bools) -> Ints | None:
    aware = ~np.isnan(offset) & sound
    if not aware.any():
        return None
    if (sound & ~aware).any():
        few, has = (aware, "has an") if aware.sum() * 2 < sound.sum() else (sound & ~aware, "has no")
        sheet.refuse(few, lambda row: f"{sheet.cell(name, row)} {has} offset, unlike the other stamps.")
    if len(pd.unique(offset[aware])) > 3:
        sheet.faults.append(
            f"{sheet.where(0)}: {sheet.cell(name, 0)} looks like a range of time. Give one stamp for each row."
        )
    return np.where(aware, offset, 0).astype(np.int64)


def _at_end(sheet: Sheet, name: str, parsed: _Parsed) -> bool:
    if sheet.settings.stamps is not None:
        return sheet.settings.stamps == "end"
    header = sheet.columns[name].heading
    if name == "time_end" or (_END.search(header) and not _START.search(header)):
        return True
    if parsed.has_24:
        sheet.warnings.append(
            f"{sheet.name}: the days end with a stamp at midnight (24:00), so each stamp was taken as the end of "
            f"its interval. Results are stamped with the start. {sheet.settings.flag('stamps', 'end')} settles it."
        )
    return parsed.has_24


def _unreadable(sheet: Sheet, name: str, row: int) -> str:
    cells = " with ".join(sheet.cell(part, row) for part in dict.fromkeys(("date", name)) if part in sheet.columns)
    order = f" ({sheet.settings.date_order})" if sheet.settings.date_order else ""
    return f"{cells} is not a date and time{order}. Write it as 2024-01-31 13:45."


def _with_date(sheet: Sheet, name: str) -> Arrow:
    """The column's text, with the date column's in front of any bare time of day."""
    text = sheet.columns[name].cells.text()
    if name == "date" or "date" not in sheet.columns:
        return text
    date = pc.replace_substring_regex(sheet.columns["date"].cells.text(), r"[T ]00:00(:00(\.0+)?)?$", "")
    bare = matches(text, r"^(\d{1,2}[:h]\d\d|\d{1,2}\.\d\d(\.\d\d)?$)")
    return pc.if_else(bare, pc.binary_join_element_wise(date, text, " "), text)


def _parse(text: Arrow, sheet: Sheet, row_of: Callable[[int], int], name: str) -> _Parsed:
    try:
        wall = np.asarray(text.cast(pa.timestamp("us")).cast(pa.int64()))
        return _Parsed(wall, np.full(len(wall), np.nan), np.ones(len(wall), dtype=bool))
    except pa.ArrowInvalid:
        text = pc.ascii_lower(pc.replace_substring_regex(text, r"[\s\p{Z}]{2,}|[^\P{Z} ]", " "))
    counts = matches(text, r"^(\d{5}|1\d{9}|1\d{12})([.,]\d+)?$")
    if counts.sum() * 2 > len(text):
        return _from_counts(text, counts)
    if matches(text, r"^\d{8}").any():
        text = pc.replace_substring_regex(text, r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5")
        text = pc.replace_substring_regex(text, r"( \d\d:\d\d)(\d\d)", r"\1:\2")
    parts = pc.extract_regex(text, _STAMP)
    fields = {field.name: values.fill_null("") for field, values in zip(parts.type, parts.flatten(), strict=True)}
    clock = _clock(fields)
    dates = _dates(
        fields, sheet, lambda at: f"{sheet.where(row_of(at))}: {sheet.cell(_dated(sheet, name), row_of(at))}"
    )
    sound = clock.sound & ~np.isnan(dates)
    return replace(clock, wall=np.nan_to_num(dates).astype(np.int64) * DAY + clock.wall, sound=sound)


def _dated(sheet: Sheet, name: str) -> str:
    return "date" if "date" in sheet.columns else name


def _from_counts(text: Arrow, sound: Bools) -> _Parsed:
    """A spreadsheet's days since 1899, or Unix seconds or milliseconds."""
    count = np.asarray(pc.if_else(sound, pc.replace_substring(text, ",", "."), "0").cast(pa.float64()))
    seconds = np.select([count < 1e5, count < 1e11], [np.round((count - 25569) * 86400), count], count / 1e3)
    return _Parsed(np.round(seconds * SECOND).astype(np.int64), np.where(count < 1e5, np.nan, 0.0), sound)


def _each(text: Arrow, value: Callable[[str], float]) -> Floats:
    """A function of a field that has few different values."""
    words, codes = distinct(text)
    return np.array([value(word) for word in words.to_pylist()], dtype=np.float64)[codes]


def _figure(text: Arrow) -> Floats:
    return _each(text, lambda word: float(word or 0))


def _clock(fields: dict[str, Arrow]) -> _Parsed:
    """The time of day and the offset."""
    hour = _figure(fields["hour"])
    afternoon = _each(fields["half"], lambda word: {"am": 0, "pm": 12}.get(word, np.nan))
    sound = np.isnan(afternoon) | (hour <= 12)
    hour = np.where(np.isnan(afternoon), hour, hour % 12 + afternoon)
    seconds = hour * 3600 + _figure(fields["minute"]) * 60 + _figure(fields["second"])
    sign = _each(fields["sign"], lambda word: {"+": 1, "-": -1}.get(word, np.nan))
    offset = sign * (_figure(fields["hours"]) + _figure(fields["minutes"]) / 60) * HOUR
    offset[np.isnan(offset) & (_each(fields["utc"], len) > 0)] = 0
    wall = np.round(seconds * SECOND).astype(np.int64)
    return _Parsed(wall, np.round(offset), sound & (wall <= DAY), has_24=bool((wall == DAY).any()))


def _month(word: str) -> float:
    return next((n for n, month in enumerate(_MONTHS.split(), 1) if word and month.startswith(word)), np.nan)


def _days(fields: dict[str, Arrow], order: str) -> Floats:
    """Days since 1970 if the dates are in this order; NaN where that gives no date."""
    year, month, day = (fields[key] for key in _ORDERS[order])
    years = _each(year, lambda word: int(word[-4:]) + 2000 * (len(word) == 2) if word.isdigit() else 0)
    months = _each(month, lambda word: int(word) if word.isdigit() else _month(word))
    days = _each(day, lambda word: int(word) if word.isdigit() and len(word) < 3 else 0)
    sound = (years > 1000) & (months >= 1) & (months <= 12) & (days >= 1)
    first = np.where(sound, (years - 1970) * 12 + months - 1, 0).astype(np.int64).astype("datetime64[M]")
    start, end = (edge.astype("datetime64[D]").astype(np.int64) for edge in (first, first + 1))
    return np.where(sound & (days <= end - start), start + days - 1, np.nan)


def _dates(fields: dict[str, Arrow], sheet: Sheet, cite: Callable[[int], str]) -> Floats:
    """Days since 1970, in the one order of day, month and year that the whole column allows."""
    by_order = {order: _days(fields, order) for order in _ORDERS}
    # A four-digit year in front, or a month's name in front, leaves no doubt whatever the order.
    front = _each(fields["a"], lambda word: 1 if word.isalpha() else len(word) // 4 * 2)
    sure = np.select([front == 1, front == 2], [by_order["month-first"], by_order["year-first"]], np.nan)
    by_order = {order: np.where(front > 0, sure, days) for order, days in by_order.items()}
    if sheet.settings.date_order:
        return by_order[sheet.settings.date_order]
    readable = {order: int((~np.isnan(days)).sum()) for order, days in by_order.items()}
    orders = [order for order in by_order if readable[order] == max(readable.values())]
    running = [order for order in orders if _is_run_of_days(by_order[order])]
    if running != ["year-first"]:
        if orders[0] == "day-first" and (matches(fields["mark"], r"\.") | matches(fields["b"], "[a-z]")).any():
            return by_order["day-first"]  # as 01.02.24 and 01-Feb-24 nearly always are
        if len(orders) > 1 and not matches(fields["mark"], "-").any():
            orders = [order for order in orders if order != "year-first"]
    first = by_order[orders[0]]
    differ = np.any([np.nan_to_num(by_order[order]) != np.nan_to_num(first) for order in orders], axis=0)
    if not differ.any():
        return first
    doubt = f"{cite(int(differ.argmax()))} may be {' or '.join(orders)}"
    running = [order for order in running if order in orders]
    if len(running) == 1:
        sheet.warnings.append(
            f"{doubt}. It was read {running[0]}, which makes the days consecutive; "
            f"{sheet.settings.flag('date-order', running[0])} settles it."
        )
        return by_order[running[0]]
    sheet.faults.append(f"{doubt}, and no other date tells. Give {sheet.settings.flag('date-order', *orders)}.")
    return first


def _is_run_of_days(days: Floats) -> bool:
    days = np.unique(days[~np.isnan(days)])
    return len(days) > 1 and bool((np.diff(days) == 1).all())
