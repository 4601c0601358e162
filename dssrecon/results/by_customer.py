"""limits.csv: a row for each contract and week."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.problem import Problem
from dssrecon.core.standards import Limits
from dssrecon.results.block import Block
from dssrecon.results.chance import band_of, fail_probability
from dssrecon.results.judge import Judge
from dssrecon.results.periods import WEEK_S


class WeeklyLimits:
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        self._judge, self._drawn = Judge(problem, limits), Judge(problem, limits)
        self._solved = np.zeros(len(problem.head.timeline), bool)

    def add(self, block: Block) -> None:
        self._solved[block.rows] = True
        self._judge.add(block.rows, block.connection_volt, block.unbalance_percent)
        if block.doubt:
            self._drawn.add(block.rows, block.doubt.drawn_volt, block.doubt.drawn_unbalance_percent)

    def frame(self) -> pd.DataFrame:
        """Weeks with no solved snapshot are left out."""
        found, timeline = self._judge.finish(), self._problem.head.timeline
        week_of = self._judge.periods.week
        week, contract = (grid.ravel() for grid in np.indices(found.within.shape))
        coverage_percent = 100 * np.bincount(week_of, self._solved)[found.weeks] * timeline.step_s / WEEK_S
        who = contracts_frame(self._problem).iloc[contract].reset_index(drop=True)
        frame = who[["customer", "kind", "bus", "phases"]].assign(
            week_start=timeline.time[np.searchsorted(week_of, found.weeks)][week],
            coverage_percent=coverage_percent.clip(max=100)[week],
            nominal_volt=who.nominal_volt,
            vm_min_volt=found.min_volt.ravel(),
            vm_max_volt=found.max_volt.ravel(),
            within_percent=100 * found.within.ravel(),
            unbalance_max_percent=found.unbalance_max_percent.ravel(),
            unbalance_within_percent=100 * found.unbalance_within.ravel(),
            verdict=np.where(found.fails, "fail", "pass").ravel(),
            reason="",
            low_margin_volt=found.low_margin_volt.ravel(),
            high_margin_volt=found.high_margin_volt.ravel(),
            unbalance_margin_percent=found.unbalance_margin_percent.ravel(),
            premises=who.premises,
            meter=who.meter,
        )
        if self._problem.traits.gives_bands:
            frame = frame.assign(**self._doubts())
        failing = frame[frame.verdict == "fail"]
        frame.loc[failing.index, "reason"] = ["; ".join(_reasons(row, self._limits)) for row in failing.itertuples()]
        return frame

    def _doubts(self) -> dict[str, Any]:
        names = ("fail_probability", "unbalance_max_low_percent", "unbalance_max_high_percent")
        if not self._solved.any():
            return dict.fromkeys(names, np.nan)
        drawn = self._drawn.finish()
        low, _, high = band_of(drawn.unbalance_max_percent)
        return dict(zip(names, map(np.ravel, (fail_probability(drawn).round(3), low, high)), strict=True))


def contracts_frame(problem: Problem) -> pd.DataFrame:
    """A row for each of `Problem.customers`. `premises` names the customer, and no two share a name."""
    contracts, watch = problem.customers, problem.watch
    names: dict[int, str] = {}
    seen: Counter[str] = Counter()
    for place in dict.fromkeys(problem.premises.tolist()):
        name = contracts[place].id
        seen[name] += 1
        names[place] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    rows = [
        (c.id, c.kind, c.bus, "".join(map(str, c.phases)), watch.nominal_volt[own[0]], names[first], c.meter or "")
        for c, own, first in zip(contracts, watch.of_contract, problem.premises, strict=True)
    ]
    return pd.DataFrame(rows, columns=["customer", "kind", "bus", "phases", "nominal_volt", "premises", "meter"])


def _reasons(week: Any, limits: Limits) -> Iterator[str]:
    def reason(word: str, limit: float, beyond: float, unit: str, share: float) -> str:
        # As many decimals as it takes to tell the figure from the limit.
        digits = int(np.clip(np.ceil(-np.log10(abs(beyond))), 1 if unit == "V" else 2, 6))
        when = "" if share == 1 else f" for {100 * (1 - share):.0f} % of the time"
        return f"{word}: {limit + beyond:.{digits}f} {unit}{when}, limit {round(limit, digits):g} {unit}"

    if week.high_margin_volt < 0:
        yield reason("high", limits.high * week.nominal_volt, -week.high_margin_volt, "V", limits.high_share)
    if week.low_margin_volt < 0:
        floor_volt = limits.lowest * week.nominal_volt
        if week.vm_min_volt < floor_volt:
            yield reason("low", floor_volt, week.vm_min_volt - floor_volt, "V", 1)
        else:
            yield reason("low", limits.low * week.nominal_volt, week.low_margin_volt, "V", limits.share)
    if limits.unbalance_percent and week.unbalance_margin_percent < 0:
        yield reason("unbalance", limits.unbalance_percent, -week.unbalance_margin_percent, "%", limits.share)
