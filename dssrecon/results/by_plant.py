"""generation.csv: a row for each contract of PV, a generator or storage."""

from operator import add
from typing import ClassVar

import numpy as np
import pandas as pd

from dssrecon.core.problem import Problem
from dssrecon.results.block import Block
from dssrecon.results.tally import Joins

_COLUMNS = ["id", "premises", "bus", "kind", "inverter", "capacity_kw", "energy_kwh", "curtailed_kwh"]


class GenerationSummary:
    JOINS: ClassVar[Joins] = {"_sums_kw": add}

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sums_kw = np.zeros((2, len(problem.pv.customers)))

    def add(self, block: Block) -> None:
        self._sums_kw[0] -= block.contract_kw[:, len(self._problem.loads.customers) :].sum(axis=0)
        if block.curtailed_kw is not None:
            self._sums_kw[1] += block.curtailed_kw.sum(axis=0)

    def frame(self, premises: "pd.Series[str]") -> pd.DataFrame:
        """`premises` are by `Problem.customers`."""
        problem = self._problem
        names = premises[[one.kind != "load" for one in problem.customers]]
        energies_kwh = (self._sums_kw.T * problem.head.timeline.step_s / 3600).tolist()
        follows = problem.traits.uses_all_readings
        rows = [
            (c.id, name, c.bus, c.kind, c.inverter.name if c.inverter and follows else "", c.capacity_kw, *kwh)
            for c, name, kwh in zip(problem.pv.customers, names, energies_kwh, strict=False)  # unregistered come last
        ]
        return pd.DataFrame(rows, columns=_COLUMNS)
