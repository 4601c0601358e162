"""limits.csv: a row for each contract and week."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats
from dssrecon.core.problem import Problem
from dssrecon.core.standards import CLEAR, Limits
from dssrecon.results.block import Block
from dssrecon.results.chance import band_of, fail_probability
from dssrecon.results.judge import Judge
from dssrecon.results.periods import WEEK_S
from dssrecon.results.reasons import likely_reasons, reasons


class WeeklyLimits:
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        self._judge, self._drawn = Judge(problem, limits), Judge(problem, limits)
        self.contracts = contracts_frame(problem)
        self._solved = np.zeros(len(problem.head.timeline), bool)
        self.any_fail_probability: float | None = None  # of any customer in any week, once `frame` has weighed it

    def add(self, block: Block) -> None:
        self._solved[block.rows] = True
        self._judge.add(block.rows, block.connection_volt, block.unbalance_percent)
        if block.doubt:
            self._drawn.add(block.rows, block.doubt.drawn_volt, block.doubt.drawn_unbalance_percent)

    def take(self, span: slice) -> tuple[Any, ...]:
        drawn = {week: [one.astype(np.float32) for one in figures] for week, figures in self._drawn.take().items()}
        return self._solved[span], self._judge.take(), drawn

    def restore(self, span: slice, taken: tuple[Any, ...]) -> None:
        self._solved[span], judged, drawn = taken
        self._judge.restore(judged)
        self._drawn.restore({week: [one.astype(float) for one in figures] for week, figures in drawn.items()})

    def frame(self) -> pd.DataFrame:
        """Weeks with no solved snapshot are left out."""
        found, timeline = self._judge.finish(), self._problem.head.timeline
        week_of = self._judge.periods.week
        week, contract = (grid.ravel() for grid in np.indices(found.within.shape))
        coverage_percent = 100 * np.bincount(week_of, self._solved)[found.weeks] * timeline.step_s / WEEK_S
        who = {name: column.to_numpy()[contract] for name, column in self.contracts.items()}
        nominal_volt = who["nominal_volt"]
        columns = dict(
            {name: who[name] for name in ("customer", "kind", "bus", "phases")},
            week_start=timeline.time[np.searchsorted(week_of, found.weeks)][week],
            coverage_percent=coverage_percent.clip(max=100)[week],
            nominal_volt=nominal_volt,
            vm_min_volt=found.min_volt.ravel(),
            vm_max_volt=found.max_volt.ravel(),
            within_percent=100 * found.within.ravel(),
            unbalance_max_percent=found.unbalance_max_percent.ravel(),
            unbalance_within_percent=100 * found.unbalance_within.ravel(),
            verdict=np.where(found.fails, "fail", "pass").ravel(),
            reason=reasons(found, nominal_volt, self._limits),
            low_margin_volt=found.low_margin_volt.ravel(),
            high_margin_volt=found.high_margin_volt.ravel(),
            unbalance_margin_percent=found.unbalance_margin_percent.ravel(),
            premises=who["premises"],
            meter=who["meter"],
        )
        return pd.DataFrame(columns | (self._doubts(nominal_volt) if self._problem.traits.gives_bands else {}))

    def _doubts(self, nominal_volt: Floats) -> dict[str, Any]:
        names = ("fail_probability", "unbalance_max_low_percent", "unbalance_max_high_percent", "likely_reason")
        if not self._solved.any():
            return dict.fromkeys(names, np.nan) | {"likely_reason": ""}
        drawn = self._drawn.finish()
        low, _, high = band_of(drawn.unbalance_max_percent)
        chance = fail_probability(drawn.margins.values()).round(3).ravel()
        worst = [np.fmin.reduce(margin, axis=(1, 2)) for margin in drawn.margins.values()]
        self.any_fail_probability = max(round(float(fail_probability(worst)), 3), float(chance.max()))
        why = likely_reasons(drawn, chance >= CLEAR, nominal_volt, self._limits)
        return dict(zip(names, (chance, low.ravel(), high.ravel(), why), strict=True))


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
