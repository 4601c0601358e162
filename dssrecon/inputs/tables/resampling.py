"""Bring one meter's readings onto the head's timeline. Times are in microseconds since its start."""

from collections.abc import Iterator, Mapping

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.readings import Timeline
from dssrecon.inputs.tables.energy import as_power, is_energy
from dssrecon.inputs.tables.registers import with_idle_registers
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR, SECOND
from dssrecon.inputs.tables.steps import JITTER, average, is_usual, step_of


def resample(
    sheet: Sheet, values: Mapping[str, Floats], rows: Ints, times: Ints, at_end: bool, timeline: Timeline
) -> Iterator[tuple[str, Floats, float]]:
    """Each column that has a reading: its name, its value in each snapshot, and the snapshots that a reading spans."""
    step, usual = round(timeline.step_s * SECOND), step_of(times)
    for name, column in with_idle_registers(sheet, values).items():
        read = ~np.isnan(column)
        if not (count := int(read.sum())):
            continue
        # A quantity may be read less often than its neighbours, but a few readings do not show that.
        own = step_of(times[read]) if 3 < count < len(times) else usual
        column = as_power(sheet, name, column[read], rows[read], times[read], own, at_end=at_end)
        length = _length(sheet, name, own, count, step)
        yield name, *_place(times[read] - length * at_end, length, column, step, len(timeline))


def _length(sheet: Sheet, name: str, own: int | None, count: int, step: int) -> int:
    """How long one reading holds. Rare or irregular readings are spot values, not long averages."""
    if own is None:
        return step
    longest = DAY if not name.startswith("vm") and count > 2 else HOUR
    if own <= step or is_energy(sheet, name) or (is_usual(own) and own <= longest):
        return own
    sheet.warnings.append(
        f'{sheet.name}: some readings of "{sheet.columns[name].header}" are too rare or uneven to be averages '
        "over the time between them. Each was used for one snapshot only."
    )
    return step


def _place(starts: Ints, length: int, values: Floats, step: int, count: int) -> tuple[Floats, float]:
    nearest = (starts + step // 2) // step
    if length % step == 0 and (np.abs(starts - nearest * step) <= JITTER * step).all() and np.diff(nearest).all():
        placed = np.full(count, np.nan)
        slots = nearest[:, None] + np.arange(length // step)
        inside = (slots >= 0) & (slots < count)
        placed[slots[inside]] = np.broadcast_to(values[:, None], slots.shape)[inside]
        return placed, length // step
    # Otherwise each reading is cut into pieces of a step or less, so that energy is kept.
    ends = starts + np.minimum(np.diff(starts, append=starts[-1] + length), length)
    pieces = starts[:, None] + np.arange(0, length, step)
    lengths = np.clip(ends[:, None] - pieces, 0, step)
    placed = average(pieces.ravel(), lengths.ravel(), np.repeat(values, pieces.shape[1]), step, count)
    return placed, _span(starts, length, step)


def _span(starts: Ints, length: int, step: int) -> float:
    """One over the share of a value that is its own snapshot's: a reading across an edge brings in the next."""
    edges = (starts // step)[:, None] * step + np.arange(0, length + 2 * step, step)
    shares = np.diff(edges.clip(starts[:, None], starts[:, None] + length)) / length
    span = float(1 / (shares**2).sum(axis=1).mean())
    return span if span > 1 + 2 * JITTER else 1
