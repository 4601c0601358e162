"""controls.csv: where each tap changer and switched capacitor stood in each snapshot that was solved."""

import numpy as np
import pandas as pd

from dssrecon.core.problem import Problem
from dssrecon.results.block import Block
from dssrecon.results.run import CONTROL_COLUMNS


class ControlTable:
    def __init__(self, problem: Problem) -> None:
        self._controls, self._time = problem.circuit.controls, problem.head.timeline.time
        shape = (len(self._time), len(self._controls))
        self._steps, self._by_readings = np.zeros(shape, int), np.zeros(shape, bool)
        self._solved = np.zeros(len(self._time), bool)

    def add(self, block: Block) -> None:
        if block.steps is not None:
            self._solved[block.rows] = True
            self._steps[block.rows], self._by_readings[block.rows] = block.steps, block.by_readings

    def frame(self) -> pd.DataFrame:
        controls, steps = self._controls, self._steps[self._solved]
        settings = np.transpose(
            [np.take(one.settings, one.place(own)) for one, own in zip(controls, steps.T, strict=True)]
        )
        is_tap = np.array([one.kind == "tap" for one in controls])
        columns = (
            self._time[self._solved].repeat(len(controls)),
            np.tile([one.name for one in controls], len(steps)),
            np.tile([one.element for one in controls], len(steps)),
            (steps + [one.start for one in controls]).ravel(),
            np.where(is_tap, settings, np.nan).ravel(),
            np.where(is_tap, np.nan, settings).ravel(),
            np.where(self._by_readings[self._solved], "readings", "rule").ravel(),
        )
        return pd.DataFrame(dict(zip(CONTROL_COLUMNS, columns, strict=True)))
