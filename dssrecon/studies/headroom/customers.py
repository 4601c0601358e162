"""headroom.csv: what each customer alone can add, and what stops more."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import Customer
from dssrecon.core.problem import Problem
from dssrecon.methods.base import RecordDoubt
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.period import Period
from dssrecon.studies.headroom.records import stand_ins, worst_phase
from dssrecon.studies.headroom.search import THOROUGH, largest

SIGNS = {"export": -1, "import": 1}
COLLAPSE = "voltage collapse"
MOST_COMPARED = 200


class Applicants(NamedTuple):
    contracts: tuple[Customer, ...]
    to_ports: Any  # sparse, contracts x ports
    homes: Ints  # the places of those that each stand for one customer
    first: int  # its place among all the contracts


def applicants(problem: Problem) -> Applicants:
    """The load contracts, or on a feeder that has none, the generation."""
    group = problem.loads if any(one.registered for one in problem.loads.customers) else problem.pv
    places = np.flatnonzero([one.registered for one in group.customers])
    first = 0 if group is problem.loads else len(problem.loads.customers)
    homes = np.unique(problem.premises[: len(places)], return_index=True)[1]
    return Applicants(tuple(group.customers[k] for k in places), group.to_ports[places], homes, first)


def customer_table(
    constraints: Constraints,
    period: Period,
    criticals: dict[str, CriticalTimes],
    doubt: RecordDoubt,
    advance: Callable[[int], object],
) -> pd.DataFrame:
    """A row for each load contract. `criticals` are by the keys of `SIGNS`."""
    problem = constraints.problem
    (loads, to_ports, _, first), limits = applicants(problem), _limit_table(constraints)
    figures: dict[str, Any] = {"id": [one.id for one in loads]}
    causes: dict[str, Any] = {
        "meter": [one.meter or "" for one in loads],
        "bus": [one.bus for one in loads],
        "phases": ["".join(map(str, one.phases)) for one in loads],
    }
    others = stand_ins(problem.feeder, loads, () if problem.circuit.balanced else doubt.phases[first:][: len(loads)])
    for way, critical in criticals.items():
        patterns = SIGNS[way] * to_ports
        best, safe_kw = (
            largest(constraints, period, critical, patterns, None, THOROUGH, advance),
            np.full(len(loads), np.nan),
        )
        doubted: dict[str, Any] = dict.fromkeys(("safe_limit", "safe_where"), "")
        if critical.drawn is not None:
            # A truth that is like the 32 histories is worse than all of them once in 33.
            reach = np.minimum(critical.drawn.min(axis=0), critical.reach[0])
            safe = largest(constraints, period, critical, patterns, reach, THOROUGH, advance)
            safe_kw = np.minimum(safe.kw, best.kw)
            worst = worst_phase(problem.feeder, loads, others, safe_kw, limits["where"].iloc[safe.limit].tolist())
            safe_kw = safe_kw[worst]
            doubted = {f"safe_{name}": limits[name].to_numpy()[safe.limit[worst]] for name in ("limit", "where")}
        figures |= {f"{way}_kw": np.round(best.kw, 3), f"{way}_safe_kw": np.round(safe_kw, 3)}
        own = {
            **{name: limits[name].to_numpy()[best.limit] for name in limits.columns},
            "time": problem.head.timeline.time[best.row],
            "share": critical.shape[best.row],
            "already_broken": best.broken,
            **doubted,
        }
        causes |= {f"{way}_{name}": values for name, values in own.items()}
    return pd.DataFrame(figures | causes).drop(columns="import_share")


def best_figures(constraints: Constraints, period: Period, criticals: dict[str, CriticalTimes]) -> dict[str, Floats]:
    """By direction, the best estimate of each load contract alone, or of `MOST_COMPARED` spread evenly among them."""
    to_ports = applicants(constraints.problem).to_ports
    to_ports = to_ports[np.unique(np.linspace(0, to_ports.shape[0] - 1, MOST_COMPARED).round().astype(int))]
    return {
        way: largest(constraints, period, critical, SIGNS[way] * to_ports).kw for way, critical in criticals.items()
    }


def broken_limits(constraints: Constraints, critical: CriticalTimes) -> list[dict[str, Any]]:
    """For each kind of limit that the estimate breaks with nothing added, the worst place. `critical` is constant."""
    margins = critical.reach[0]
    limits = _limit_table(constraints)[:-1].assign(
        excess=-margins, share=-margins / constraints.bound, row=critical.rows[0]
    )
    found = []
    for kind, own in limits[margins < 0].groupby("limit", sort=False):
        worst = own.loc[own.share.idxmax()]
        found.append(
            {
                "limit": kind,
                "places": own["where"].nunique(),
                "where": worst["where"],
                "time": str(constraints.problem.head.timeline.time[worst.row]),
                "bound": float(worst.bound),
                "excess": float(worst.excess),
            }
        )
    return found


def _limit_table(constraints: Constraints) -> pd.DataFrame:
    """A row for each limit, and then one for a collapse."""
    problem, watch = constraints.problem, constraints.problem.watch
    owner: dict[int, str] = {}
    for place, rows in zip(problem.premises, watch.of_contract, strict=True):
        for row in rows:
            owner.setdefault(row, problem.customers[place].id)
    volts = [
        (owner[row], bus, "" if problem.circuit.balanced else "".join(str(phase) for phase in connection if phase))
        for row, (bus, connection) in enumerate(watch.connections)
    ]
    ratings = [(problem.feeder.branches[place].name, "", "") for place in constraints.branch]
    table = pd.DataFrame([*volts, *volts, *ratings, ("", "", "")], columns=["where", "bus", "phase"])
    table.insert(0, "limit", [*constraints.kind.tolist(), COLLAPSE])
    return table.assign(bound=np.r_[constraints.bound, np.nan].round(3))
