"""A row for each snapshot."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dssrecon.core.arrays import Floats
from dssrecon.core.customer import PLANTS
from dssrecon.core.problem import Problem
from dssrecon.core.standards import Limits
from dssrecon.results.block import Block

_COLUMNS = (
    *("p_residual_kw", "q_residual_kvar", "vm_min_pu", "vm_max_pu", "customer_min_volt", "customer_max_volt"),
    *(
        "customers_outside",
        "unbalance_max_percent",
        "loading_max_percent",
        "p_measured_kw",
        "q_measured_kvar",
    ),
    *("p_head_kw", "q_head_kvar", "load_kw", "pv_kw", "loss_kw", "source_pu"),
    *("generator_kw", "storage_kw", "curtailed_kw"),
)


class SnapshotTable:
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        watch = problem.watch
        pairs = [(row, own) for own, rows in zip(problem.premises, watch.of_contract, strict=True) for row in rows]
        self._to_premises = sparse.csr_array((np.ones(len(pairs), np.float32), tuple(zip(*pairs, strict=True))))
        self._columns = {name: np.full(len(problem.head.timeline), np.nan) for name in _COLUMNS}
        self._is_load = problem.circuit.is_load
        feeder = problem.feeder
        fed = {bus.name for bus in feeder.buses if bus.fed}
        metered = feeder.head.branches if feeder.head.sending else ()
        self._behind_head = np.array([fed.issuperset(b.buses) or b.name in metered for b in feeder.branches], bool)

    def add(self, block: Block) -> None:
        problem, rows, flows = self._problem, block.rows, block.flows
        vm_pu = block.vm_volt / problem.base_volt
        share = block.connection_volt / problem.watch.nominal_volt
        outside = (share < self._limits.low) | (share > self._limits.high)
        plants_kw = {kind: 0.0 - block.plant_kva.get(kind, np.zeros((1, 1))).real.sum(axis=1) for kind in PLANTS}
        values = {
            "p_residual_kw": block.head_kva.real - problem.head.p_kw[rows],
            "q_residual_kvar": block.head_kva.imag - problem.q_kvar[rows],
            "vm_min_pu": vm_pu.min(axis=1),
            "vm_max_pu": vm_pu.max(axis=1),
            "customer_min_volt": block.connection_volt.min(axis=1),
            "customer_max_volt": block.connection_volt.max(axis=1),
            "customers_outside": np.count_nonzero(outside @ self._to_premises, axis=1),
            "unbalance_max_percent": np.fmax.reduce(block.unbalance_percent, axis=1, initial=np.nan),
            "loading_max_percent": np.fmax.reduce(flows.loading_percent, axis=1, initial=np.nan),
            "p_measured_kw": problem.head.p_kw[rows],
            "q_measured_kvar": problem.q_kvar[rows],
            "p_head_kw": block.head_kva.real,
            "q_head_kvar": block.head_kva.imag,
            "load_kw": block.s_kva.real[:, self._is_load].sum(axis=1),
            "pv_kw": 0.0 - block.s_kva.real[:, ~self._is_load].sum(axis=1) - sum(plants_kw.values()),
            **{f"{kind}_kw": p_kw for kind, p_kw in plants_kw.items()},
            "curtailed_kw": 0.0 if block.curtailed_kw is None else block.curtailed_kw.sum(axis=1),
            "loss_kw": flows.loss_kw @ self._behind_head.astype(float),
            "source_pu": block.source_pu,
        }
        for name, column in self._columns.items():
            column[rows] = values[name]

    def take(self, span: slice) -> dict[str, Floats]:
        return {name: column[span] for name, column in self._columns.items()}

    def restore(self, span: slice, taken: dict[str, Floats]) -> None:
        for name, column in self._columns.items():
            column[span] = taken[name]

    def frame(self, status: NDArray[np.object_]) -> pd.DataFrame:
        outside = self._columns["customers_outside"]
        counts = pd.arrays.IntegerArray(np.nan_to_num(outside).astype(np.int64), np.isnan(outside))
        columns = {"time": self._problem.head.timeline.time, "status": status, **self._columns}
        return pd.DataFrame(columns | {"customers_outside": counts})
