"""Voltage-limit statistics for each customer and week."""

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats
from dssrecon.core.problem import Problem
from dssrecon.core.standards import Limits
from dssrecon.results.block import Block

_WEEK_S = 7 * 24 * 3600
_TURN = np.exp(2j * np.pi / 3 * np.arange(3))


class CustomerPoints:
    """Where each customer's voltages are among the points."""

    def __init__(self, problem: Problem) -> None:
        place = {point: index for index, point in enumerate(problem.points)}
        balanced = problem.circuit.balanced
        own = [[place[c.bus, phase] for phase in ((0,) if balanced else c.phases)] for c in problem.customers]
        # Customers x 3. One with fewer phases repeats its first.
        self.points = np.array([(some + some[:1] * 2)[:3] for some in own])
        self.distinct = np.unique(self.points)
        whole = [[place.get((c.bus, phase), -1) for phase in (1, 2, 3)] for c in problem.customers]
        self._three_phase = np.array(whole).min(axis=1) >= 0
        self._bus_points = np.array(whole)[self._three_phase]

    def unbalance_percent(self, block: Block) -> Floats:
        """Negative over positive sequence at each customer's bus. NaN where that has under three phases."""
        volt = block.v_volt[:, self._bus_points]
        one, other = np.abs((volt * _TURN).sum(axis=2)), np.abs((volt * _TURN.conj()).sum(axis=2))
        percent = np.full((len(block.rows), len(self.points)), np.nan)
        # Either rotation may be the positive one: phases are sometimes crossed on the way.
        percent[:, self._three_phase] = 100 * np.minimum(one, other) / np.maximum(one, other)
        return percent


class WeeklyLimits:
    """A week is seven days from the first snapshot on. Each phase is judged alone, and the worst counts."""

    def __init__(self, problem: Problem, limits: Limits, customers: CustomerPoints) -> None:
        self._problem, self._limits, self._points = problem, limits, customers.points
        self._nominal_volt = problem.nominal_volt[self._points[:, 0]]
        timeline = problem.head.timeline
        # By the wall clock, so that a clock change does not shift the weeks after it.
        wall_s = np.maximum.accumulate((timeline.local - timeline.local[0]).total_seconds().to_numpy())
        self._week = (wall_s // _WEEK_S).astype(int)
        shape = (self._week[-1] + 1, len(self._points))
        self._snapshots = np.zeros(shape[0], int)
        self._outside = np.zeros((*shape, 3), np.int32)
        self._unbalanced = np.zeros(shape, np.int32)
        self._min_volt, self._max_volt, self._max_unbalance = (np.full(shape, np.nan) for _ in range(3))

    def add(self, block: Block, unbalance_percent: Floats) -> None:
        limits, weeks = self._limits, self._week[block.rows]
        nominal_volt = self._nominal_volt[:, None]
        for week in np.unique(weeks):
            volt, unbalance = block.vm_volt[:, self._points][weeks == week], unbalance_percent[weeks == week]
            self._snapshots[week] += len(volt)
            self._outside[week] += ((volt < limits.low * nominal_volt) | (volt > limits.high * nominal_volt)).sum(
                axis=0
            )
            self._unbalanced[week] += (unbalance > (limits.unbalance_percent or np.inf)).sum(axis=0)
            self._min_volt[week] = np.fmin(self._min_volt[week], volt.min(axis=0).min(axis=1))
            self._max_volt[week] = np.fmax(self._max_volt[week], volt.max(axis=0).max(axis=1))
            self._max_unbalance[week] = np.fmax(self._max_unbalance[week], unbalance.max(axis=0))

    def frame(self) -> pd.DataFrame:
        """Weeks with no solved snapshot are left out."""
        limits, timeline, customers = self._limits, self._problem.head.timeline, self._problem.customers
        (weeks,) = np.nonzero(self._snapshots)
        counts = self._snapshots[weeks, None]
        within = 1 - self._outside[weeks].max(axis=2) / counts
        balanced = 1 - self._unbalanced[weeks] / counts
        passes = (
            (np.minimum(within, balanced) >= limits.share - 1e-12)
            & (self._min_volt[weeks] >= limits.lowest * self._nominal_volt)
            & (self._max_volt[weeks] <= limits.high * self._nominal_volt)
        )
        judged = np.isfinite(self._max_unbalance[weeks]) & (limits.unbalance_percent is not None)
        week, customer = (grid.ravel() for grid in np.indices(within.shape))
        who = pd.DataFrame([(c.id, c.kind, c.bus, "".join(map(str, c.phases))) for c in customers])
        return pd.DataFrame(
            who.set_axis(["customer", "kind", "bus", "phases"], axis=1)
            .iloc[customer]
            .assign(
                week_start=timeline.time[np.searchsorted(self._week, weeks)][week],
                coverage_percent=(100 * counts[week, 0] * timeline.step_s / _WEEK_S).clip(max=100),
                nominal_volt=self._nominal_volt[customer],
                vm_min_volt=self._min_volt[weeks].ravel(),
                vm_max_volt=self._max_volt[weeks].ravel(),
                within_percent=100 * within.ravel(),
                unbalance_max_percent=self._max_unbalance[weeks].ravel(),
                unbalance_within_percent=np.where(judged, 100 * balanced, np.nan).ravel(),
                verdict=np.where(passes, "pass", "fail").ravel(),
            )
        )
