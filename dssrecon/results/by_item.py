"""A row for each bus and phase, and for each branch, over the whole run."""

from collections.abc import Callable
from operator import add, or_
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.problem import Problem
from dssrecon.core.standards import Limits
from dssrecon.methods.base import BAND_SIGMAS
from dssrecon.results.block import Block
from dssrecon.results.chance import band_of
from dssrecon.results.tally import Joins, Peak

_FAR_SIGMAS = 4.5  # from a limit, where the chance of passing it rounds to nothing


class BusSummary:
    JOINS: ClassVar[Joins] = {
        **dict.fromkeys(("_lowest", "_highest"), Peak.joined),
        **dict.fromkeys(("_snapshots", "_sum_volt", "_outside", "_sum_band_volt", "_sum_chance"), add),
        "_most_chance": np.maximum,
        "_banded": or_,
    }

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._problem = problem
        self._low_volt, self._high_volt = (
            limits.low * problem.nominal_volt,
            limits.high * problem.nominal_volt,
        )
        count = len(problem.points)
        self._lowest, self._highest = Peak(count, lowest=True), Peak(count)
        self._snapshots = 0
        self._sum_volt, self._outside = np.zeros(count), np.zeros(count)
        self._banded = False
        self._sum_band_volt, self._sum_chance, self._most_chance = np.zeros((3, count))

    def add(self, block: Block) -> None:
        vm_volt = block.vm_volt
        self._lowest.add(block.rows, vm_volt)
        self._highest.add(block.rows, vm_volt)
        self._snapshots += len(vm_volt)
        self._sum_volt += vm_volt.sum(axis=0)
        self._outside += np.count_nonzero((vm_volt < self._low_volt) | (vm_volt > self._high_volt), axis=0)
        if block.doubt:
            self._banded = True
            self._sum_band_volt += block.doubt.band_volt.sum(axis=0)
            chance = chance_outside(vm_volt, block.doubt.band_volt, self._low_volt, self._high_volt)
            self._sum_chance += chance.sum(axis=0)
            self._most_chance = np.maximum(self._most_chance, chance.max(axis=0))

    def frame(self) -> pd.DataFrame:
        problem = self._problem
        count = self._snapshots or np.nan
        columns: dict[str, Any] = dict(
            zip(("bus", "phase"), map(list, zip(*problem.points, strict=True)), strict=True),
            base_volt=problem.base_volt,
            nominal_volt=problem.nominal_volt,
            vm_min_volt=self._lowest.value,
            vm_min_time=_times(problem, self._lowest.row),
            vm_max_volt=self._highest.value,
            vm_max_time=_times(problem, self._highest.row),
            vm_mean_volt=self._sum_volt / count,
            outside_percent=100 * self._outside / count,
        )
        if self._banded:
            columns["band_mean_volt"] = 2 * self._sum_band_volt / count
            columns["outside_probability_mean"] = (self._sum_chance / count).round(3)
            columns["outside_probability_max"] = self._most_chance.round(3)
        return pd.DataFrame(columns)


class CustomerExtremes:
    """The lowest and the highest voltage of any customer, against its own nominal."""

    JOINS: ClassVar[Joins] = dict.fromkeys(("_lowest", "_highest"), Peak.joined)

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        count = len(problem.watch.connections)
        self._lowest, self._highest = Peak(count, lowest=True), Peak(count)

    def add(self, block: Block) -> None:
        self._lowest.add(block.rows, block.connection_volt)
        self._highest.add(block.rows, block.connection_volt)

    def summary(self) -> dict[str, Any]:
        return {
            "lowest_customer": self._record(self._lowest, np.argmin),
            "highest_customer": self._record(self._highest, np.argmax),
        }

    def _record(self, peak: Peak, pick: Callable[[Floats], Any]) -> dict[str, Any] | None:
        problem, watch = self._problem, self._problem.watch
        if np.isnan(peak.value).any():
            return None
        place = int(pick(peak.value / watch.nominal_volt))
        contract = next(k for k, rows in enumerate(watch.of_contract) if place in rows)
        bus, connection = watch.connections[place]
        phase, to_phase = (0, 0) if problem.circuit.balanced else connection
        return {
            "vm_volt": float(peak.value[place]),
            "nominal_volt": float(watch.nominal_volt[place]),
            "customer": problem.customers[problem.premises[contract]].id,
            "bus": bus,
            "phase": phase,
            "to_phase": to_phase,
            "time": str(problem.head.timeline.time[peak.row[place]]),
        }


class BranchSummary:
    JOINS: ClassVar[Joins] = {"_loading": Peak.joined, "_most_amp": np.fmax, "_sum_loss_kw": add, "_drawn_amp": np.fmax}

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        count = len(problem.feeder.branches)
        self._loading = Peak(count)
        self._most_amp = np.full(count, np.nan)
        self._sum_loss_kw = np.zeros(count)
        self._drawn_amp: Floats | None = None  # draws x branches: the peaks so far

    def add(self, block: Block) -> None:
        self._loading.add(block.rows, block.flows.loading_percent)
        self._most_amp = np.fmax(self._most_amp, block.flows.i_amp.max(axis=0))
        self._sum_loss_kw += block.flows.loss_kw.sum(axis=0)
        if block.doubt:
            self._drawn_amp = np.fmax(block.doubt.drawn_peak_amp, 0.0 if self._drawn_amp is None else self._drawn_amp)

    def frame(self) -> pd.DataFrame:
        problem = self._problem
        loss_kwh = self._sum_loss_kw * problem.head.timeline.step_s / 3600
        return pd.DataFrame(
            {
                "element": [branch.name for branch in problem.feeder.branches],
                "loading_max_percent": self._loading.value,
                "loading_max_time": _times(problem, self._loading.row),
                "i_max_amp": self._most_amp,
                "loss_kwh": np.where(np.isnan(self._most_amp), np.nan, loss_kwh),
                **(self._peaks() if problem.traits.gives_bands else {}),
            }
        )

    def _peaks(self) -> dict[str, Floats]:
        """The estimate is smoother than the truth, so its own peak is too low. Those of the draws are not."""
        drawn_amp = self._most_amp[None] if self._drawn_amp is None else self._drawn_amp
        peaks = dict(zip(("_low", "", "_high"), band_of(drawn_amp), strict=True))
        percent_per_amp = self._loading.value / np.maximum(self._most_amp, 1e-9)
        amps = {f"i_peak{which}_amp": amp for which, amp in peaks.items()}
        return amps | {f"loading_peak{which}_percent": amp * percent_per_amp for which, amp in peaks.items()}


def chance_outside(vm_volt: Floats, band_volt: Floats, low_volt: Floats, high_volt: Floats) -> Floats:
    """The probability that a normal voltage with this mean and half band is outside the limits, to 1e-3."""
    chance = np.zeros(vm_volt.shape, np.float32)
    reach_volt = _FAR_SIGMAS / BAND_SIGMAS * np.maximum(band_volt.max(axis=0), 1e-3)
    for sign, limit_volt, nearest_volt in ((1, low_volt, vm_volt.min(axis=0)), (-1, high_volt, vm_volt.max(axis=0))):
        (near,) = np.nonzero(~(sign * (nearest_volt - limit_volt) > reach_volt))
        own = slice(None) if 2 * len(near) > len(limit_volt) else near
        margin = np.subtract(vm_volt[:, own], limit_volt[own], dtype=np.float32)
        margin *= np.float32(sign * BAND_SIGMAS) / np.maximum(band_volt[:, own], 1e-3, dtype=np.float32)
        # This tanh form of the normal distribution is twenty times as fast as the exact one.
        chance[:, own] += 0.5 - 0.5 * np.tanh(margin * (0.7978846 + 0.0356774 * margin * margin))
    return np.asarray(chance)


def _times(problem: Problem, rows: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(problem.head.timeline.time[rows].where(rows >= 0))
