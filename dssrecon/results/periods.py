"""The weeks of a run, and the means within them that a standard judges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Ints
from dssrecon.core.problem import Problem

WEEK_S = 7 * 24 * 3600


class Periods:
    """A week is seven days from the first snapshot on. A period is a snapshot, or `mean_s` of finer ones."""

    def __init__(self, problem: Problem, mean_s: float) -> None:
        timeline, metered = problem.head.timeline, problem.metered
        local, step_s = timeline.local, timeline.step_s
        # By the wall clock, so that a clock change does not shift the weeks after it.
        wall_s = np.maximum.accumulate((local - local[0]).total_seconds().to_numpy())
        self.week: Ints = (wall_s // WEEK_S).astype(int)  # by snapshot
        self.averaged = step_s < mean_s
        self.period: Ints = np.arange(len(local))  # by snapshot
        self.judged = np.ones(len(local), bool)
        if self.averaged:
            of_day_s = (local[0] - local[0].normalize()).total_seconds()
            self.period = ((of_day_s + step_s * self.period + 1e-6) // mean_s).astype(int)
            # A minute or two at the edge of a gap are no mean. They count only in a week that has nothing better.
            whole = np.bincount(self.period[metered], minlength=self.period[-1] + 1)[self.period] * step_s >= mean_s / 2
            self.judged = whole | (np.bincount(self.week, whole) == 0)[self.week]
        # A period that straddles two weeks is in the first.
        self.week_of_period: Ints = self.week[np.searchsorted(self.period, np.arange(self.period[-1] + 1))]
        # By week: the most periods that it can get, and those that the end of the run cuts off.
        self.count = np.bincount(self.week_of_period, minlength=self.week[-1] + 1)
        self.beyond_end = np.zeros_like(self.count)
        if self.week[-1]:  # a run of under a week is all that is known, and is judged on what it has
            self.beyond_end[-1] = max(round(WEEK_S / max(step_s, mean_s)) - self.count[-1], 0)


class Means:
    """Turns blocks of snapshots into blocks of periods. Time is the last axis but one."""

    def __init__(self, periods: Periods) -> None:
        self._periods = periods
        # The last period so far, which the next block may add to: its number, its snapshots and their sums.
        self._open: tuple[Ints, Ints, list[NDArray[Any]]] | None = None

    def add(self, rows: Ints, arrays: list[NDArray[Any]]) -> tuple[Ints, list[NDArray[Any]]]:
        """The week of each period that is complete, and its means."""
        periods = self._periods
        if not periods.averaged:
            return periods.week[rows], arrays
        judged = periods.judged[rows]
        numbers, counts = periods.period[rows[judged]], np.ones(judged.sum(), int)
        sums = [array[..., judged, :] for array in arrays]
        if self._open:
            numbers, counts = np.append(self._open[0], numbers), np.append(self._open[1], counts)
            sums = [np.concatenate(pair, axis=-2) for pair in zip(self._open[2], sums, strict=True)]
        if not numbers.size:
            return numbers, sums
        numbers, starts = np.unique(numbers, return_index=True)
        counts, sums = np.add.reduceat(counts, starts), [np.add.reduceat(one, starts, axis=-2) for one in sums]
        self._open = numbers[-1:], counts[-1:], [one[..., -1:, :] for one in sums]
        return self._means(numbers[:-1], counts[:-1], [one[..., :-1, :] for one in sums])

    def finish(self) -> tuple[Ints, list[NDArray[Any]]]:
        last, self._open = self._open, None
        return self._means(*last) if last else (np.empty(0, int), [])

    def _means(self, numbers: Ints, counts: Ints, sums: list[NDArray[Any]]) -> tuple[Ints, list[NDArray[Any]]]:
        return self._periods.week_of_period[numbers], [one / counts[:, None].astype(one.dtype) for one in sums]
