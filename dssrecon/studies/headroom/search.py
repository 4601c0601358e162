"""The most extra power that fits: sensitivities say where to look, and the AC solver gives the figure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.period import Period, settled

NO_SOLUTION = -1
_PROBE_KW = 0.1
_TOLERANCE = 3e-4  # of the figure
_MOST_STEPS, _MOST_ROUNDS, _MOST_COUPLER_STEPS = 40, 30, 6
_MOST_GROWTH, _POWERS = 4.0, (0.1, 1.5)
# The likeliest rival snapshots are solved, if the sensitivities put them within this factor of the figure.
_RIVAL_FACTOR, _LIMITS_PER_RIVAL = 1.3, 4
_RIVALS, THOROUGH = 12, 64
_CHUNK_VALUES = 2_000_000


class Found(NamedTuple):
    """By pattern."""

    kw: Floats  # the factor on the pattern: zero where it would worsen a limit that is broken already
    limit: Ints  # its place in `Constraints`, or `NO_SOLUTION` where the voltage collapses first
    row: Ints  # on the timeline
    broken: Bools


def largest(
    constraints: Constraints,
    period: Period,
    critical: CriticalTimes,
    patterns: Any,
    reach: Floats | None = None,
    rivals: int = _RIVALS,
    advance: Callable[[int], object] = int,
) -> Found:
    """The largest factor on each of `patterns`, which is sparse: patterns x ports, in kW drawn.

    `reach` is by limit, or by pattern and limit. It moves the limits to where a plausible history would meet them.
    `rivals` is how many other snapshots may be solved, to see that none meets a limit sooner.
    `advance` is told how many more are done.
    """
    count, limits = patterns.shape[0], len(constraints.bound)
    wanted = np.broadcast_to(critical.reach[0] if reach is None else reach, (count, limits))
    size = max(_CHUNK_VALUES // (limits * max(rivals, len(critical.reach))), 4)
    parts = []
    for own in (slice(start, start + size) for start in range(0, count, size)):
        parts.append(_Search(constraints, period, critical, patterns[own].toarray(), wanted[own], rivals).run())
        advance(len(wanted[own]))
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


class _Trial(NamedTuple):
    """AC solutions, each of one pattern in one snapshot."""

    growth: Floats  # the factor on the power that would reach the first limit, in a straight line; 0 with no solution
    limit: Ints
    broken: Bools
    before: Complexes
    after: Complexes


@dataclass
class _Search:
    constraints: Constraints
    period: Period
    critical: CriticalTimes
    patterns: Floats
    reach: Floats
    rivals: int

    def run(self) -> Found:
        count, critical = len(self.patterns), self.critical
        every = np.arange(count)
        # The probe only gives sensitivities, so any snapshot with some of the shape does.
        row, kw = np.full(count, critical.rows[0, 0]), np.full(count, _PROBE_KW)
        trial = self._try(every, row, kw)
        guesses, rows = self._guesses(every, row, kw, trial)
        best = guesses.argmin(axis=1)
        kw, row = np.nan_to_num(guesses[every, best], posinf=_PROBE_KW), rows[every, best]

        found = Found(np.zeros(count), np.zeros(count, int), row.copy(), np.zeros(count, bool))
        going = every
        for _ in range(_MOST_ROUNDS):
            kw[going], trial = self._converge(going, row[going], kw[going])
            broken = trial.broken | self.constraints.overloaded(trial.before, trial.limit)
            found.kw[going], found.limit[going], found.broken[going] = kw[going] * ~broken, trial.limit, broken
            found.row[going] = row[going]
            going, rival = self._rivals(going, row[going], kw[going], trial)
            if not going.size:
                break
            row[going] = rival
        return found._replace(row=np.where(found.broken, critical.rows[0, found.limit], found.row))

    def _converge(self, which: Ints, rows: Ints, kw: Floats) -> tuple[Floats, _Trial]:
        """Secant steps on the logarithms, kept inside a bracket. Gives the last solution that there was."""
        low, high, solved_kw = np.zeros(len(kw)), np.full(len(kw), np.inf), np.zeros(len(kw))
        going, last, logs = np.arange(len(kw)), None, np.full((2, len(kw)), np.nan)
        for _ in range(_MOST_STEPS):
            trial = self._try(which[going], rows[going], kw[going])
            last, solves = last or trial, trial.growth > 0
            for kept, new in zip(last, trial, strict=True):
                kept[going[solves]] = new[solves]
            solved_kw[going[solves]] = kw[going[solves]]
            low[going] = np.where(trial.growth >= 1, kw[going], low[going])
            high[going] = np.where(trial.growth < 1, kw[going], high[going])
            with np.errstate(all="ignore"):
                moved, logs[:, going] = logs[:, going], np.log([kw[going], trial.growth])
                moved -= logs[:, going]
                power = np.nan_to_num(-moved[0] / moved[1], nan=1.0).clip(*_POWERS)
            step = kw[going] * np.minimum(trial.growth, _MOST_GROWTH) ** power
            inside = (low[going] < step) & (step < high[going])
            kw[going] = np.where(inside, step, (low[going] + high[going]) / 2)
            going = going[(np.abs(trial.growth - 1) > _TOLERANCE) & (low[going] < (1 - _TOLERANCE / 10) * high[going])]
            if not going.size:
                break
        assert last is not None
        collapses = (last.growth > 1 + 2 * _TOLERANCE) & np.isfinite(high)
        last.limit[collapses], last.broken[collapses] = NO_SOLUTION, False
        return solved_kw, last

    def _rivals(self, which: Ints, rows: Ints, kw: Floats, trial: _Trial) -> tuple[Ints, Ints]:
        """The patterns that meet a limit sooner in another snapshot, and that snapshot."""
        guesses, others = self._guesses(which, rows, kw, trial)
        near = (guesses < _RIVAL_FACTOR * kw[:, None]) & (others != rows[:, None]) & ~trial.broken[:, None]
        place, other = np.unique(np.array([np.nonzero(near)[0], others[near]]), axis=1)
        if not place.size:
            return place, other
        growth = self._try(which[place], other, kw[place]).growth
        order = np.lexsort((growth, place))
        worst = order[np.unique(place[order], return_index=True)[1]]
        worst = worst[growth[worst] < 1 - 2 * _TOLERANCE]
        return which[place[worst]], other[worst]

    def _guesses(self, which: Ints, rows: Ints, kw: Floats, trial: _Trial) -> tuple[Floats, Ints]:
        """By the trial's sensitivities, the snapshots in which a limit is met first, after the factors that do so."""
        critical, wanted = self.critical, self.reach[which]
        slope = self.constraints.approach(trial.before, trial.after) / (kw * critical.shape[rows])[:, None]
        slope = np.fmax(slope, 1e-30)
        least = np.where(wanted > 0, wanted, self.constraints.slack) / slope
        count = min(self.rivals * _LIMITS_PER_RIVAL, least.shape[1])
        limits = np.argpartition(least, count - 1, axis=1)[:, :count]
        least, slope = (np.take_along_axis(one, limits, axis=1) for one in (least, slope))
        guesses = np.hstack(list(least + (critical.reach - critical.reach[0])[: self.rivals, limits] / slope))
        others = np.hstack(list(critical.rows[: self.rivals, limits]))
        # Neighbours share their worst snapshots, and each snapshot counts once.
        order = np.lexsort((guesses, others))
        guesses, others = (np.take_along_axis(one, order, axis=1) for one in (guesses, others))
        guesses[:, 1:][others[:, 1:] == others[:, :-1]] = np.inf
        first = np.argsort(guesses, axis=1)[:, : self.rivals]
        return np.take_along_axis(guesses, first, axis=1), np.take_along_axis(others, first, axis=1)

    def _try(self, which: Ints, rows: Ints, kw: Floats) -> _Trial:
        constraints, period, shape = self.constraints, self.period, self.critical.shape[rows, None]
        distinct, place = np.unique(rows, return_inverse=True)
        plain = settled(constraints.batch, period.at(distinct))
        loaded = self._loaded(rows, self.patterns[which] * shape * kw[:, None], plain[:, place])
        before, after = constraints.read(plain)[place], constraints.read(loaded)
        own = np.zeros_like(loaded)
        own[: self.patterns.shape[1]] = (loaded - plain[:, place])[: self.patterns.shape[1]] * (
            self.patterns[which].T != 0
        )
        after = np.where(constraints.bypassed(self.reach[which] <= 0, after - before, own), before, after)

        limits, margins, gone = constraints.paths(before, after)
        wanted = self.reach[which[:, None], limits]
        margins += shape * (wanted - self.critical.reach[0, limits])
        broken = (wanted <= 0) | (margins <= 0)
        growth = np.where(broken, shape * constraints.slack[limits], margins) / np.maximum(gone, 1e-30)
        first = np.arange(len(rows)), growth.argmin(axis=1)
        return _Trial(np.nan_to_num(growth[first]), limits[first], broken[first], before, after)

    def _loaded(self, rows: Ints, extra_kw: Floats, plain: Complexes) -> Complexes:
        """The power is added at the customers' buses. The solver takes it behind a coupler, whose loss comes off."""
        circuit, ports = self.constraints.problem.circuit, extra_kw.shape[1]
        kva_per_square = (extra_kw != 0) * np.array(circuit.coupler_ohm) * (3e-3 if circuit.balanced else 1e-3)
        estimate, lost_kva = self.period.at(rows), np.zeros(extra_kw.shape, complex)
        for _ in range(_MOST_COUPLER_STEPS):
            loaded = settled(self.constraints.batch, estimate, extra_kw - lost_kva)
            squares = np.nan_to_num(np.abs(loaded[:ports]) ** 2 - np.abs(plain[:ports]) ** 2).T
            lost_kva, before_kva = kva_per_square * squares, lost_kva
            if not (np.abs(lost_kva - before_kva) > _TOLERANCE / 10 * np.abs(extra_kw)).any():
                break
        return loaded
