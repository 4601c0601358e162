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
        of_loads = sums @ layout.padded(1.0 * np.tile(layout.is_load, 2))
        chosen = separate(sums) & (of_loads == 0) & np.array(mostly_read, bool)
        own = Readings(one for one, taken in zip(readings, chosen, strict=True) if taken)
        # Snapshots x readings. A gap is bridged for this first guess alone.
        rows = np.arange(len(problem.hour))
        self._values = own.at(rows)[0]
        for values in self._values.T:
            values[:] = np.interp(rows, rows[np.isfinite(values)], values[np.isfinite(values)])
        sums = sums[chosen]
        read, loads = sums.sum(axis=0), len(problem.loads.customers)
        # By generation contract.
        self.is_read: Bools = (layout.shares @ read[layout.p] > 0)[loads:]
        self.reads_q: Bools = (layout.shares @ read[layout.q] > 0)[loads:]
        self._along = sparse.diags_array(1 / (sums * sums).sum(axis=1)) @ sums
        ratio = np.array([one.inverter.q_over_p if one.inverter else 0.0 for one in layout.contracts])[layout.contract]
        self._along += layout.with_q(self._along, ratio * (read[layout.q] == 0))
        self.rest_kw: Floats = problem.head.p_kw - self._values @ self._along[:, layout.p].sum(axis=1)
        self.rest_kvar: Floats = problem.q_kvar - self._values @ self._along[:, layout.q].sum(axis=1)

    def states(self, rows: Ints) -> Floats:
        if not self._values.size:
            return np.zeros((len(rows), self._along.shape[1]))
        return np.asarray(self._values[rows] @ self._along)
