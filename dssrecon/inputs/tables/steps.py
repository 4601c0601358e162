"""The step of a series of readings, and their averages on another step. Times are in microseconds."""

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.inputs.tables.stamps import DAY, HOUR, SECOND

JITTER = 0.05  # of a step: how far a logger's clock may wander and its stamp still count as on time
_USUAL = SECOND * np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_USUAL = np.r_[_USUAL, 60 * _USUAL, HOUR * np.array([1, 2, 3, 4, 6, 8, 12, 24])]


def spacings(times: Ints) -> Ints:
    """The spacing of sorted times, without zeros, and rounded to a usual step if it is nearly one."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    nearest = _USUAL[np.searchsorted(np.sqrt(_USUAL[1:] * _USUAL[:-1].astype(float)), gaps)]
    return np.where(np.abs(gaps - nearest) <= JITTER * nearest, nearest, gaps)


def step_of(times: Ints) -> int | None:
    """The shortest spacing of sorted times that is common; gaps and the odd stray stamp do not count."""
    gaps = np.diff(times)
    if len(gaps) and is_usual(least := int(gaps.min())) and 2 * np.count_nonzero(gaps == least) > len(gaps):
        return least
    sizes, counts = np.unique(spacings(times), return_counts=True)
    if not len(sizes):
        return None
    common = counts * 3 > counts.max()
    usual = common & np.isin(sizes, _USUAL)
    return int(sizes[usual][0] if usual.any() else sizes[common][0])


def is_usual(step: int) -> bool:
    return step in _USUAL


def step_changes_at(times: Ints, step: int) -> int | None:
    """Where, in sorted and distinct times, eight readings in a row keep to some other step."""
    gaps = spacings(times)
    steady = (gaps[1:] == gaps[:-1]) & (gaps[1:] != step)
    if steady.sum() < 6:
        return None
    runs = np.flatnonzero(np.convolve(steady, np.ones(6), "valid") == 6)
    return int(runs[0]) if len(runs) else None


def average(starts: Ints, lengths: Ints | int, values: Floats, step: int, count: int) -> Floats:
    """Time-weighted means over `count` steps from time 0, of readings that last a step or less.

    A step is NaN unless readings cover half of it.
    """
    first = starts // step
    inside = np.minimum(lengths, (first + 1) * step - starts)
    slots, weights, values = np.r_[first, first + 1], np.r_[inside, lengths - inside], np.r_[values, values]
    used = (slots >= 0) & (slots < count) & (weights > 0) & ~np.isnan(values)
    slots, share = slots[used], weights[used] / step
    covered = np.bincount(slots, share, count)
    total = np.bincount(slots, share * values[used], count)
    return np.where(covered >= 0.5 - 1e-9, total / np.maximum(covered, 0.1), np.nan)


def spoken(step: int) -> str:
    size, unit = next(
        ((size, unit) for size, unit in ((DAY, "d"), (HOUR, "h"), (60 * SECOND, "min")) if step % size == 0),
        (SECOND, "s"),
    )
    return f"{step / size:g} {unit}"
