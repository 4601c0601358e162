"""Generation with a meter of its own. Taken off the head, it leaves the load that the prior is to share out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Reading, Readings
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.measurement_function import metered_powers, separate
from dssrecon.methods.refined.state import StateLayout


class MeteredPlants:
    def __init__(self, problem: Problem, layout: StateLayout, readings: Sequence[Reading]) -> None:
        sums = metered_powers(problem, layout, readings)
        mostly_read = [np.isfinite(one.values[problem.metered]).mean() > 0.5 for one in readings]
        of_loads = sums @ np.r_[layout.is_load, layout.is_load, 0, 0, 0]
        chosen = separate(sums) & (of_loads == 0) & np.array(mostly_read, bool)
        own = Readings(one for one, taken in zip(readings, chosen, strict=True) if taken)
        # Snapshots x readings. A gap is bridged for this first guess alone.
        rows = np.arange(len(problem.hour))
        self._values = own.at(rows)[0]
        for values in self._values.T:
            values[:] = np.interp(rows, rows[np.isfinite(values)], values[np.isfinite(values)])
        sums = sums[chosen]
        self._along = sparse.diags_array(1 / (sums * sums).sum(axis=1)) @ sums
        is_p = own.of("quantity", object) == "p_kw"
        # By PV contract.
        self.is_read: Bools = (layout.shares @ sums.sum(axis=0)[layout.p] > 0)[len(problem.loads.customers) :]
        self.rest_kw: Floats = problem.head.p_kw - self._values[:, is_p].sum(axis=1)
        self.rest_kvar: Floats = problem.q_kvar - self._values[:, ~is_p].sum(axis=1)

    def states(self, rows: Ints) -> Floats:
        return np.asarray(self._values[rows] @ self._along)
