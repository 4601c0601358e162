"""Solve one circuit on several backends, and keep the worst of their differences."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.backends.base import Backend, optional
from dssrecon.backends.solution import statuses
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Circuit
from dssrecon.core.feeder import Feeder
from dssrecon.core.schedule import OK
from dssrecon.studies.verify.differences import DROP, QUANTITIES, Ruler, Solved


class Comparison:
    """Every backend against every other."""

    def __init__(self, feeder: Feeder, circuit: Circuit, backends: Mapping[str, Backend], base_kva: float) -> None:
        self.circuit = circuit
        self.backends = backends
        self.model = "balanced" if circuit.balanced else "three-phase"
        self._ruler = Ruler(feeder, circuit, base_kva)
        self._worst: dict[str, dict[str, Any]] = {}
        self._tables: list[pd.DataFrame] = []

    def add(
        self,
        time: pd.DatetimeIndex,
        s_kva: Complexes,
        source_pu: Floats,
        negative_pu: Complexes | None = None,
        steps: Ints | None = None,
    ) -> None:
        """Solve and compare a block of snapshots."""
        solved, faults = {}, []
        for name, backend in self.backends.items():
            solution = backend.solve(s_kva, source_pu, negative_pu, **optional(steps=steps))
            solved[name] = Solved(solution, solution.flows())
            faults.append([f"{name}: {status}" if status != OK else "" for status in _statuses(solved[name], s_kva)])
        largest = {quantity: np.full(len(time), np.nan) for quantity in QUANTITIES}
        for pair in combinations(solved, 2):
            for quantity, pu in self._ruler.differences(solved[pair[0]], solved[pair[1]]).items():
                self._keep_worst(quantity, pu, time, pair)
                if quantity in largest:
                    largest[quantity] = np.fmax(largest[quantity], pu.max(axis=1, initial=0.0))
        status = ["; ".join(filter(None, of_snapshot)) or OK for of_snapshot in zip(*faults, strict=True)]
        columns = {f"{quantity}_difference_pu": pu for quantity, pu in largest.items()}
        self._tables.append(pd.DataFrame({"time": time, "model": self.model, "status": status, **columns}))

    def _keep_worst(self, quantity: str, pu: Floats, time: pd.DatetimeIndex, pair: tuple[str, str]) -> None:
        if np.isnan(pu).all():
            return
        row, column = divmod(int(np.nanargmax(pu)), pu.shape[1])
        if quantity not in self._worst or pu[row, column] > self._worst[quantity]["pu"]:
            place = self._ruler.places[quantity][column]
            self._worst[quantity] = {"pu": float(pu[row, column]), **place, "time": str(time[row]), "between": [*pair]}

    def table(self) -> pd.DataFrame:
        """A row for each snapshot."""
        return pd.concat(self._tables, ignore_index=True)

    def summary(self, tolerance_pu: float) -> dict[str, Any]:
        table = self.table()
        failed = table[table.status != OK]
        differences = {quantity: self._worst[quantity] for quantity in QUANTITIES if quantity in self._worst}
        return {
            "model": self.model,
            "backends": list(self.backends),
            "agree": failed.empty and all(worst["pu"] <= tolerance_pu for worst in differences.values()),
            "differences": differences,
            "worst_branch": self._worst.get(DROP),
            "unsolved": [{"time": str(time), "status": status} for time, status in failed[["time", "status"]].values],
        }


def _statuses(solved: Solved, s_kva: Complexes) -> Any:
    """A value that is missing could never differ, so it fails the snapshot."""
    solution, flows = solved
    arrays = (solution.v_volt, solution.head_kva, flows.s_kva, flows.loss_kw, flows.i_amp)
    whole = np.all([np.isfinite(array).all(axis=1) for array in arrays], axis=0)
    status = statuses(solution, s_kva)
    status[(status == OK) & ~whole] = "some results are missing"
    return status
