"""Validate a case, and say what was understood of it."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from dssrecon.case import CaseLike, as_case
from dssrecon.customers.customer import Group
from dssrecon.methods import open_method
from dssrecon.problem import Problem, prepare
from dssrecon.stage_two import chosen_backend


@dataclass(frozen=True)
class Check:
    """A case that can be run."""

    summary: dict[str, Any]
    warnings: tuple[str, ...]


def check(case: CaseLike) -> Check:
    """Do all that `run` does before it solves the series, and write nothing. Raises `InputError`."""
    with closing(prepare(as_case(case))) as problem:
        method = open_method(problem)
        with chosen_backend(problem, method) as choice:
            warnings = (*problem.warnings, *choice.backend.warnings, *choice.warnings, *method.warnings)
        return Check(_understood(problem), tuple(dict.fromkeys(warnings)))


def _understood(problem: Problem) -> dict[str, Any]:
    feeder, head, timeline = problem.feeder, problem.head, problem.head.timeline
    return {
        "format": problem.network.format,
        "model": "balanced" if problem.circuit.balanced else "three-phase",
        "buses": len(feeder.buses),
        "fed_buses": sum(bus.fed for bus in feeder.buses),
        "neutral_buses": sum(bool(bus.neutral) for bus in feeder.buses),
        "branches": len(feeder.branches),
        "head": feeder.head.label,
        "head_base_volt": feeder.bus[feeder.head.bus].base_volt,
        "nominal_volt": float(problem.nominal_volt.min()),
        "source_pu": problem.source_pu,
        "customers_from": "model" if problem.case.contracts is None else "contracts",
        "loads": _group(problem.loads),
        "pv": _group(problem.pv),
        "sensors": len(problem.sensors),
        "measured": problem.measured,
        "snapshots": len(timeline),
        "gaps": len(timeline) - len(problem.metered),
        "start": str(timeline.time[0]),
        "end": str(timeline.time[-1]),
        "step_s": timeline.step_s,
        "p_min_kw": float(np.nanmin(head.p_kw)),
        "p_max_kw": float(np.nanmax(head.p_kw)),
    }


def _group(group: Group) -> dict[str, Any]:
    return {
        "count": len(group.customers),
        "buses": len({customer.bus for customer in group.customers}),
        "capacity_kw": float(group.capacity_kw.sum()),
        "phases": dict(sorted(Counter("".join(map(str, c.phases)) for c in group.customers).items())),
        "classes": dict(sorted(Counter(group.classes).items())),
    }
