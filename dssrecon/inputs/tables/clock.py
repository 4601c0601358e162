"""Wall time and real time: zones and clock changes. Times are in microseconds."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Bools, Ints
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR, SECOND, Stamps, as_index
from dssrecon.inputs.tables.steps import step_of

NEVER = np.iinfo(np.int64).min  # the instant of a wall time that the clock skips
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WEEK_S = 7 * 86400

# One zone for each widespread rule of when clocks change, and at which hour of the wall clock.
_RULES = (
    *("Europe/Lisbon", "Europe/Berlin", "Europe/Helsinki", "Atlantic/Azores", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)


@dataclass(frozen=True)
class Clock:
    """A wall clock, as a table: pandas converts with `zoneinfo` one stamp at a time."""

    changes: Ints  # the instants at which it is set forward or back
    offsets: Ints  # how far it is ahead: before the first change, and after each

    def offsets_at(self, instants: Ints) -> Ints:
        return self.offsets[np.searchsorted(self.changes, instants, "right")]

    def instants(self, wall: Ints) -> tuple[Ints, Ints]:
        """The first and the last time that it shows each wall time."""
        first = np.searchsorted(self.changes + self.offsets[:-1], wall, "right")
        last = np.searchsorted(self.changes + self.offsets[1:], wall, "right")
        skipped = first > last
        return np.where(skipped, NEVER, wall - self.offsets[first]), np.where(skipped, NEVER, wall - self.offsets[last])


def clock_through(instants: Ints, offsets: Ints) -> Clock:
    """The clock that has these offsets at these instants, which are in order."""
    at = np.flatnonzero(np.diff(offsets)) + 1
    return Clock(instants[at], offsets[np.r_[0, at]])


def clock_of(zone: tzinfo, around: Ints) -> Clock:
    """A zone's clock, for the span of these times."""

    def offset(second: int) -> int:
        there = (_EPOCH + timedelta(seconds=second)).astimezone(zone)
        return round((there.utcoffset() or timedelta()).total_seconds()) * SECOND

    def change_after(start: int) -> int:
        before = offset(start)
        return start + bisect_left(range(start, start + _WEEK_S), True, key=lambda second: offset(second) != before)

    weeks = range(int(around.min()) // SECOND - _WEEK_S, int(around.max()) // SECOND + 2 * _WEEK_S, _WEEK_S)
    offsets = np.array([offset(second) for second in weeks])
    at = np.flatnonzero(np.diff(offsets))
    changes = np.array([change_after(weeks[week]) for week in at], dtype=np.int64)
    return Clock(changes * SECOND, offsets[np.r_[0, at + 1]])


def real_times(sheet: Sheet, stamps: Stamps, clock: Clock, meters: Ints | None = None) -> Ints:
    """The instant of each wall time. Rows with the same number in `meters` are one series."""
    times, doubtful = _best(stamps, clock, meters)
    table = sheet.settings.table
    sheet.refuse(
        times == NEVER,
        lambda row: (
            f"{as_index(stamps.wall[[row]])[0]} does not exist, for the clocks went forward. If the meter "
            f"keeps one offset all year, state it, as in --{table}-units time=UTC+1."
        ),
    )
    sheet.faults.raise_if_any()
    if doubtful.any():
        sheet.warnings.append(
            f"{sheet.where_all(doubtful)}: the clocks went back, and the order of the rows does not show which "
            "of the two hours these belong to. The first of each stamp was put in the first hour."
        )
    return times


def zone_by_pattern(stamps: Stamps) -> tzinfo | None:
    """A zone whose clock changes fall exactly where these stamps skip or repeat an hour."""
    wall = np.sort(stamps.wall)
    step = step_of(wall)
    gaps = np.diff(wall)
    if step is None or not ((gaps == 0) | (gaps == HOUR + step)).any():
        return None
    best, fewest = None, _breaks(wall, None)
    for zone in map(ZoneInfo, _RULES):
        times, _ = _best(stamps, clock_of(zone, wall), None)
        repeats = [np.count_nonzero(np.diff(np.sort(series)) == 0) for series in (times, wall)]
        # Where whole stretches are repeated, a repeated hour proves nothing.
        if NEVER not in times and repeats[0] in (0, repeats[1]) and (breaks := _breaks(times, None)) < fewest:
            best, fewest = zone, breaks
    return best


def _best(stamps: Stamps, clock: Clock, meters: Ints | None) -> tuple[Ints, Bools]:
    """The end of the interval before a change is stamped by the old clock in some exports, by the new in others."""
    times, doubtful = _resolve(stamps.wall, clock, meters)
    if not stamps.at_end:
        return times, doubtful
    before, unsure = _resolve(stamps.wall - SECOND, clock, meters)
    before = np.where(before == NEVER, NEVER, before + SECOND)
    return min((times, doubtful), (before, unsure), key=lambda found: (NEVER in found[0], _breaks(found[0], meters)))


def _breaks(times: Ints, meters: Ints | None) -> int:
    """How often a series changes its spacing."""
    ordered = np.sort(times) if meters is None else times[np.lexsort((times, meters))]
    return int(np.count_nonzero(np.diff(ordered[ordered != NEVER], 2)))


def _resolve(wall: Ints, clock: Clock, meters: Ints | None) -> tuple[Ints, Bools]:
    """Instants, with the hour that comes twice told apart by the order of the rows; and the rows in doubt."""
    first, last = clock.instants(wall)
    times, doubtful = first.copy(), np.zeros(len(wall), dtype=bool)
    twice = np.flatnonzero(first != last)
    if not len(twice):
        return times, doubtful
    meters = np.zeros(len(wall), dtype=np.int64) if meters is None else meters
    moves = np.sign(np.diff(wall[meters == meters[twice[0]]]))
    if moves.sum() < -1 and (moves < 0).sum() > 2 * (moves > 0).sum():  # newest first
        twice, moves = twice[::-1], -moves
    shuffled = (moves < 0).sum() > 2 + len(moves) / 10
    for rows in pd.Series(twice).groupby([meters[twice], wall[twice] // DAY]).indices.values():
        at = twice[rows]
        back = np.flatnonzero(np.diff(wall[at]) <= 0)
        if len(back) == 1 and not shuffled:
            second = at[back[0] + 1 :]
        else:
            second = at[pd.Series(at).groupby(wall[at]).cumcount().to_numpy() % 2 == 1]
            doubtful[at] = shuffled or not len(second)
        times[second] = last[second]
    return times, doubtful
