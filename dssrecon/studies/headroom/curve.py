"""hosting_curve.csv: what fits when many customers add PV or a charger at once, over random placements."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dssrecon.core.arrays import Floats
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.customers import applicants
from dssrecon.studies.headroom.period import Period
from dssrecon.studies.headroom.search import largest

PLACEMENTS = 40
_COUNTS = 8
_SAFE_SHARE = 0.95


def hosting_curve(
    constraints: Constraints, period: Period, critical: CriticalTimes, sign: int, unit_kw: float
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each of some counts of customers, and how many units of `unit_kw` fit.

    A placement is an order in which the customers join. Each is tried in another of the plausible histories.
    """
    contracts, to_ports, homes, _ = applicants(constraints.problem)
    random = np.random.default_rng(0)
    orders = np.array([random.permutation(homes) for _ in range(PLACEMENTS)])
    reach = None if critical.drawn is None else critical.drawn[np.arange(PLACEMENTS) % len(critical.drawn)]
    tried: dict[int, Floats] = {}

    def kw_each(count: int) -> Floats:
        if count not in tried:
            cells = np.repeat(np.arange(PLACEMENTS), count), orders[:, :count].ravel()
            chosen = sparse.csr_array((np.full(len(cells[0]), sign), cells), (PLACEMENTS, len(contracts)))
            tried[count] = largest(constraints, period, critical, chosen @ to_ports, reach).kw
        return tried[count]

    counts = np.unique(np.ceil(len(homes) * np.linspace(1 / _COUNTS, 1, _COUNTS) ** 2).astype(int)).tolist()
    for count in counts:
        kw_each(count)

    def most(share: float) -> int:
        return _most(counts, lambda count: bool((kw_each(count) >= unit_kw).mean() >= share))

    # Without the histories, only the placements are in doubt.
    fit = {"likely": most(0.5), "safe": None if reach is None else most(_SAFE_SHARE)}
    counts = sorted(tried)
    kw = np.array([tried[count] for count in counts])
    low, median, high = np.quantile(kw, (1 - _SAFE_SHARE, 0.5, _SAFE_SHARE), axis=1, method="higher").round(3)
    table = pd.DataFrame(
        {
            "customers": counts,
            "each_low_kw": low,
            "each_kw": median,
            "each_high_kw": high,
            "total_kw": (median * counts).round(3),
            "unit_kw": unit_kw,
            "fit_probability": (kw >= unit_kw).mean(axis=1),
        }
    )
    return table, {"unit_kw": unit_kw, **fit, "customers": len(homes), "each_if_all_kw": float(median[-1])}


def _most(counts: list[int], fits: Callable[[int], bool]) -> int:
    """The count before the first that does not fit, found between `counts` by halving."""
    high = next((count for count in counts if not fits(count)), counts[-1] + 1)
    low = max((count for count in counts if count < high), default=0)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
