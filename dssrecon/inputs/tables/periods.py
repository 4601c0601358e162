"""Times that name a whole interval: a range in one cell, or an hour or settlement period by its number."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Ints
from dssrecon.inputs.tables.cells import Arrow, Cells, distinct, matches
from dssrecon.inputs.tables.clock import NEVER, clock_of
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR, Stamps, read_stamps

_CLOCK = r"\d\d?[:h]\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?:z|[-+]\d\d:?\d\d)"
RANGE = (
    rf"(?i)^(?P<start>.*?{_CLOCK}{_ZONE}??)(?P<mark> ?[-–—/] ?| (?:to|bis|à|a|tot) )"  # noqa: RUF001
    rf"(?P<end>(?:[^:]{{6,}}[t ])?{_CLOCK}{_ZONE}?)$"
)
_NUMBER = r"^\d{1,3}([.,]0+)?$"
_BARE_CLOCK = r"^(\d{4}|\d\d? ?- ?\d\d?)$"  # 1345, or the hour 13-14
_PERIODS_AN_HOUR = (1, 2, 4, 6, 12)


def read_times(sheet: Sheet) -> Stamps:
    """Every row's stamp. Those of faulty rows mean nothing."""
    name = next((name for name in ("time", "time_end") if name in sheet.columns), None)
    if name is None or pa.types.is_timestamp(sheet.columns[name].cells.values.type):
        return read_stamps(sheet)
    text = sheet.columns[name].cells.text()
    if "date" in sheet.columns and matches(text, r"^\d{1,4}$").all() and matches(text, r"^\d{4}$").any():
        text = pc.utf8_lpad(text, 4, "0")  # a spreadsheet made 15 of 0015
    top = Cells(text).top()
    if "date" in sheet.columns and matches(top, _NUMBER).mean() > 0.5:
        return _numbered(sheet, name, text)
    if "date" in sheet.columns and matches(top, _BARE_CLOCK).all():
        text = pc.replace_substring_regex(text, r"^(\d\d?) ?- ?\d\d?$", r"\1:00-00:00")
        text = pc.replace_substring_regex(text, r"^(\d\d)(\d\d)$", r"\1:\2")
        sheet = replace(sheet, columns=sheet.columns | {name: replace(sheet.columns[name], cells=Cells(text))})
        top = Cells(text).top()
    if _are_ranges(top):
        cells, codes = distinct(text)
        starts = pc.struct_field(pc.extract_regex(cells, RANGE), "start")
        return read_stamps(_with_starts(sheet, name, pc.coalesce(starts, cells).take(codes)))
    return read_stamps(sheet)


def _are_ranges(text: Arrow) -> bool:
    """After a date, 13:00-13:15 is a range and 13:00-05:00 has an offset. Only a range's end moves with its start."""
    parts = [part for part in pc.extract_regex(text, RANGE).to_pylist() if part]
    if len(parts) * 2 <= len(text):
        return False
    start, mark, end = parts[0].values()
    if mark != "-" or re.fullmatch(_CLOCK, start, re.IGNORECASE) or len(end) > len("00:00"):
        return True
    ends = len({part["end"] for part in parts})
    return ends > 3 or ends == len(parts) > 2


def _with_starts(sheet: Sheet, name: str, starts: Arrow) -> Sheet:
    columns = {key: column for key, column in sheet.columns.items() if key != "time_end"}
    columns["time"] = replace(sheet.columns[name], cells=Cells(starts))
    return replace(sheet, columns=columns, settings=replace(sheet.settings, stamps="start"))


def _numbered(sheet: Sheet, name: str, text: Arrow) -> Stamps:
    header = sheet.columns[name].header
    sound = matches(text, _NUMBER)
    sheet.refuse(~sound, lambda row: f"{sheet.cell(name, row)} should be a number, like the others.")
    numbers = np.asarray(pc.replace_substring_regex(pc.if_else(sound, text, "1"), r"[.,].*", "").cast(pa.int64()))
    days = read_stamps(_with_starts(sheet, name, pa.repeat("00:00", len(text))))
    from_zero = bool(numbers.min() == 0)
    numbers = numbers + from_zero
    most = int(numbers.max())
    per_hour = next((count for count in _PERIODS_AN_HOUR if most <= 25 * count), 0)
    per_hour = per_hour and max(per_hour, 2 * ("settlement" in header.lower()))
    if not per_hour or (most < 23 * per_hour and not re.search("(?i)settlement|hour|hora|heure|stunde|uur", header)):
        sheet.faults.append(
            f'{sheet.name}: column "{header}" counts to {most - from_zero}, which does not show how long each period '
            "is. Give a whole day, or write times such as 13:45."
        )
        return days
    if not from_zero and most < 24 * per_hour:
        sheet.warnings.append(f'{sheet.name}: 1 in column "{header}" was taken as the period that starts at midnight.')
    wall = _on_the_clock(sheet, days, numbers, per_hour)
    return replace(days, wall=wall, at_end=from_zero and sheet.settings.stamps == "end")


def _on_the_clock(sheet: Sheet, days: Stamps, numbers: Ints, per_hour: int) -> Ints:
    """When each period starts. On a day of 23 or 25 hours, periods count from midnight, unless they end at 24."""
    wall: Ints = days.wall + (numbers - 1) * (HOUR // per_hour)
    hours = pd.Series(numbers).groupby(days.wall).transform("max").to_numpy() / per_hour
    if zone := days.zone or sheet.settings.zone:
        clock = clock_of(zone, wall)
        midnights = clock.instants(days.wall)[0]
        instants = np.where(midnights == NEVER, clock.instants(days.wall + HOUR)[0], midnights) + wall - days.wall
        by_label = np.where(clock.instants(wall)[0] == NEVER, wall - HOUR, wall)
        wall = np.where(hours == 24, by_label, instants + clock.offsets_at(instants))
    elif (short := (hours == 23) & (days.wall < days.wall.max())).any():
        sheet.warnings.append(
            f"{sheet.where(int(short.argmax()))}: this day has 23 hours. If the clocks went forward, give --timezone."
        )
    sheet.refuse(
        wall >= days.wall + DAY,
        lambda _: "this period is past the end of its day. If the clocks went back, give the feeder's --timezone.",
    )
    return wall
