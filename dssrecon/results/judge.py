"""Apply a standard to the customers' voltages, week by week, for one series or for many drawn ones."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Bools, Ints
from dssrecon.core.problem import Problem
from dssrecon.core.standards import Limits
from dssrecon.results.periods import Means, Periods

Values: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Judgement:
    """Arrays of (any leading axes) x `weeks` x `Problem.customers`. Each is of a contract's worst connection.

    A margin is the distance of the standard's statistic from its limit, and negative where it fails.
    """

    weeks: Ints  # those that had a value
    low_margin_volt: Values
    high_margin_volt: Values
    unbalance_margin_percent: Values  # NaN where unbalance is not judged
    min_volt: Values
    max_volt: Values
    within: Values  # the share of values between the limits
    unbalance_max_percent: Values  # NaN where the bus has under three phases
    unbalance_within: Values

    @property
    def margins(self) -> dict[str, Values]:
        return {"high": self.high_margin_volt, "low": self.low_margin_volt, "unbalance": self.unbalance_margin_percent}

    @property
    def fails(self) -> Bools:
        return (self.low_margin_volt < 0) | (self.high_margin_volt < 0) | (self.unbalance_margin_percent < 0)


class Judge:
    """Holds no more of a week than the values that the standard lets stray."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._watch, self._limits = problem.watch, limits
        self.periods = Periods(problem, limits.mean_s)
        self._means = Means(self.periods)
        self._week: _Week | None = None
        self._done: dict[int, list[Values]] = {}

    def add(self, rows: Ints, volt: Values, unbalance_percent: Values) -> None:
        """Both are (any leading axes) x `rows` x `Watch.connections` or `Watch.buses`. Rows come in order."""
        self._take(*self._means.add(rows, [volt, unbalance_percent]))

    def take(self) -> dict[int, list[Values]]:
        """Close the weeks so far, and give them up."""
        self._take(*self._means.finish())
        self._close()
        done, self._done = self._done, {}
        return done

    def restore(self, weeks: dict[int, list[Values]]) -> None:
        self._done |= weeks

    def finish(self) -> Judgement:
        self.restore(self.take())
        nothing = [np.empty((0, len(self._watch.of_contract)))] * 8
        parts = [np.stack(part, axis=-2) for part in zip(*self._done.values(), strict=True)]
        return Judgement(np.array(list(self._done), int), *(parts or nothing))

    def _take(self, weeks: Ints, values: list[Values]) -> None:
        numbers, starts = np.unique(weeks, return_index=True)
        for number, start, end in zip(numbers, starts, [*starts[1:], len(weeks)], strict=False):
            if self._week is None or self._week.number != number:
                self._close()
                self._week = _Week(int(number), self.periods, self._limits, self._watch.nominal_volt)
            self._week.add(*(one[..., start:end, :] for one in values))

    def _close(self) -> None:
        week, watch, limits = self._week, self._watch, self._limits
        if week is None:
            return
        nominal = watch.nominal_volt
        # A contract's connections may differ in their nominal voltage. Its figures are on the scale of its first.
        scale = nominal[[rows[0] for rows in watch.of_contract]]

        def worst(pick: np.ufunc, volt: Values) -> Values:
            return np.asarray(watch.worst(pick, volt / nominal) * scale)

        lowest, usual_low = (-one for one in week.low.largest(week.allowed(limits.share), -nominal))
        highest, usual_high = week.high.largest(week.allowed(limits.high_share), nominal)
        allowed = week.allowed(limits.share) if limits.unbalance_percent else 0
        most, usual = map(watch.at_contracts, week.unbalance.largest(allowed, np.zeros(1)))
        balanced = watch.at_contracts(1 - week.unbalanced / week.count)
        self._done[week.number] = [
            worst(np.minimum, np.minimum(usual_low - limits.low * nominal, lowest - limits.lowest * nominal)),
            worst(np.minimum, limits.high * nominal - usual_high),
            (limits.unbalance_percent or np.nan) - usual,
            worst(np.minimum, lowest),
            worst(np.maximum, highest),
            1 - watch.worst(np.maximum, week.outside) / week.count,
            most,
            balanced * (1 if limits.unbalance_percent else np.nan),
        ]
        self._week = None


class _Week:
    def __init__(self, number: int, periods: Periods, limits: Limits, nominal_volt: Values) -> None:
        self.number, self._limits, self._nominal_volt = number, limits, nominal_volt
        self._beyond_end = int(periods.beyond_end[number])
        # The tails are sized for a week in which every snapshot solves.
        self.count = int(periods.count[number])
        self.low, self.high = _Tail(self.allowed(limits.share)), _Tail(self.allowed(limits.high_share))
        self.unbalance = _Tail(self.allowed(limits.share) if limits.unbalance_percent else 0)
        self.count = 0
        self.outside: Any = 0
        self.unbalanced: Any = 0

    def allowed(self, share: float) -> int:
        """How many values may stray."""
        return int((1 - share) * (self.count + self._beyond_end) + 1e-9)

    def add(self, volt: Values, unbalance_percent: Values) -> None:
        limits, nominal = self._limits, self._nominal_volt
        low_volt, high_volt = ((share * nominal).astype(volt.dtype) for share in (limits.low, limits.high))
        self.count += volt.shape[-2]
        self.outside += ((volt < low_volt) | (volt > high_volt)).sum(axis=-2, dtype=np.int32)
        self.unbalanced += (unbalance_percent > (limits.unbalance_percent or np.inf)).sum(axis=-2, dtype=np.int32)
        self.low.add(-volt)
        self.high.add(volt)
        self.unbalance.add(unbalance_percent)


class _Tail:
    """The largest values of each series so far, with time as the last axis."""

    def __init__(self, most_skipped: int) -> None:
        self._size = most_skipped + 1
        self._parts: list[Values] = []

    def add(self, values: Values) -> None:
        if self._size == 1:
            values = values.max(axis=-2, keepdims=True)
        # The series come first in memory, as draws do, which makes the copy quicker.
        self._parts.append(np.moveaxis(np.array(np.moveaxis(values, -1, 0), order="C"), 0, -2))
        if sum(part.shape[-1] for part in self._parts) > 3 * self._size:
            values = np.concatenate(self._parts, axis=-1) if self._parts[1:] else self._parts[0]
            values.partition(-self._size, axis=-1)
            self._parts = [values[..., -self._size :].copy()]

    def largest(self, skipped: int, ideal: Values) -> tuple[Values, Values]:
        """The largest, and the largest once `skipped` are set aside, or `ideal` if that leaves none."""
        values = np.sort(np.concatenate(self._parts, axis=-1), axis=-1)
        left = values[..., -1 - skipped] if skipped < values.shape[-1] else np.broadcast_to(ideal, values.shape[:-1])
        return values[..., -1], left
