"""Lay the head meter's stamps on an even timeline. Times are in microseconds."""

import re
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from dssrecon.core.arrays import Ints
from dssrecon.core.readings import Timeline
from dssrecon.errors import InputError
from dssrecon.inputs.tables.clock import Clock, clock_of, clock_through, real_times, zone_by_pattern
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR, SECOND, Stamps, as_index
from dssrecon.inputs.tables.steps import JITTER, spoken

MAX_SNAPSHOTS = 2_000_000
_SECONDS = {"s": 1, "m": 60, "h": 3600}


@dataclass(frozen=True)
class Record:
    """When each row was read, and which clocks the feeder and the stamps keep."""

    times: Ints  # real time: UTC wherever a zone is known
    clock: Clock  # the feeder's
    zone: tzinfo | None = None  # the feeder's, if it is known
    written_in: tzinfo | None = None  # of naive stamps that are not local time
    aware: bool = False


def resampling_step(text: str | None) -> int | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(s|sec|seconds?|m|mins?|minutes?|h|hours?)", text.strip().lower())
    step = round(float(found[1]) * _SECONDS[found[2][0]]) * SECOND if found else 0
    if not 0 < step <= DAY:
        raise InputError(f'--resample: "{text}" should be a step from 1s to 24h, such as 30s, 15min or 1h.')
    return step


def record_of(sheet: Sheet, stamps: Stamps) -> Record:
    zone = sheet.settings.zone
    if stamps.offset is not None:
        times = stamps.wall - stamps.offset
    elif stamps.zone is not None:
        times = real_times(sheet, stamps, clock_of(stamps.zone, stamps.wall))
    else:
        clock = clock_of(zone or _inferred_zone(sheet, stamps) or UTC, stamps.wall)
        return Record(real_times(sheet, stamps, clock), clock)
    order = np.argsort(times, kind="stable")
    offsets = (stamps.wall - times)[order]
    if zone is None:
        _check_local(sheet, stamps, offsets)
    zone, aware = zone or stamps.zone, stamps.offset is not None
    clock = clock_of(zone, times) if zone else clock_through(times[order], offsets)
    return Record(times, clock, zone, None if aware else stamps.zone, aware)


def _inferred_zone(sheet: Sheet, stamps: Stamps) -> tzinfo | None:
    zone = zone_by_pattern(stamps)
    if zone is not None:
        sheet.warnings.append(
            f"{sheet.name}: the stamps skip or repeat an hour just when clocks change in {zone}, so that was "
            "taken as a clock change. --timezone settles it."
        )
    return zone


def _check_local(sheet: Sheet, stamps: Stamps, offsets: Ints) -> None:
    """Without --timezone, the stamps' own offsets must be able to pass for local time."""
    named = "/" in str(stamps.zone) and not str(stamps.zone).startswith("Etc")
    changes = np.count_nonzero(np.diff(offsets))
    if not offsets.any() and not named:
        cause = "the stamps are in UTC"
    elif np.ptp(offsets) > HOUR or changes > 2 + np.ptp(stamps.wall) // (100 * DAY):
        cause = "the stamps have several offsets"
    else:
        return
    raise InputError(
        f"{sheet.where(0)}: {cause}, so the local hour of sun and demand is unknown. Give the feeder's zone, "
        "as in --timezone Europe/Lisbon, or --timezone UTC if that is its local time."
    )


def check_span(sheet: Sheet, times: Ints, rows: Ints, step: int) -> None:
    """Refuse sorted times of which a few lie far from the rest, or that need too many snapshots."""
    gaps = np.diff(times)
    parts = np.split(rows, np.flatnonzero(gaps > 31 * DAY) + 1)
    most = max(map(len, parts))
    for part in parts:
        if len(part) < most and (len(part) <= 2 or len(part) * 100 < most):
            sheet.faults.append(
                f"{sheet.where_all(part)}: the stamp lies over a month from all the other readings. "
                "Correct the date or remove the row."
            )
    sheet.faults.raise_if_any()
    if step > DAY:
        raise InputError(f"{sheet.where_all(rows[:2])}: readings are {spoken(step)} apart. The longest step is a day.")
    count = (times[-1] - times[0]) // step + 1
    if count > MAX_SNAPSHOTS:
        raise InputError(
            f"{sheet.name}: spans {count:,} steps of {spoken(step)}, over the limit of {MAX_SNAPSHOTS:,}. "
            "Split it by period, or give a longer step with --resample."
        )
    if count > 100_000 and count > 50 * len(times):
        raise InputError(
            f"{sheet.where(rows[gaps.argmax() + 1])}: follows a gap of {gaps.max() // DAY:,} days, and under 2 % "
            "of the whole span has readings. Correct the dates, or split the table by period."
        )


def on_the_step(sheet: Sheet, times: Ints, rows: Ints, step: int) -> Ints:
    """Sorted times moved onto an even step. Those that are more than slightly off it are faults."""
    if not (np.diff(times) % step).any():
        return times
    # The usual lag behind whole steps, as an angle because it wraps round.
    turns = np.exp(2j * np.pi * (times % step) / step)
    lag = (times % step)[np.argmax((turns * turns.sum().conj()).real)]
    lag = 0 if min(lag, step - lag) <= JITTER * step else lag
    even: Ints = (times - lag + step // 2) // step * step + lag
    off = np.abs(times - even) > JITTER * step
    sheet.refuse(
        rows[off],
        lambda _: f"the stamp is off the table's step of {spoken(step)}. --resample averages uneven readings.",
    )
    sheet.faults.raise_if_any()
    worst = np.abs(times - even).max() / SECOND
    sheet.warnings.append(f"{sheet.name}: stamps were moved by up to {worst:g} s onto a step of {spoken(step)}.")
    return even


def hint_at_end_stamps(sheet: Sheet, stamps: Stamps, step: int) -> None:
    unstated = not stamps.at_end and sheet.settings.stamps is None
    if unstated and stamps.wall.min() % DAY == step and stamps.wall.max() % DAY == 0:
        sheet.warnings.append(
            f"{sheet.name}: the stamps run from one step after midnight to midnight, as if each marked the end "
            f"of its interval. They were taken as starts; --stamps {sheet.settings.table}=end says otherwise."
        )


def timeline_of(record: Record, start: int, step: int, count: int) -> Timeline:
    times = start + step * np.arange(count)
    offsets = record.clock.offsets_at(times)
    time = local = as_index(times + offsets)
    if record.written_in is not None:
        time = as_index(times + clock_of(record.written_in, times).offsets_at(times))
    elif record.aware:
        fixed = timezone(timedelta(microseconds=int(offsets[0]))) if np.ptp(offsets) == 0 else UTC
        time = as_index(times).tz_localize(UTC).tz_convert(record.zone or fixed)
    return Timeline(time, local, (times - start) / SECOND, step / SECOND)
