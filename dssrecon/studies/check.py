"""Validate a case, and say what was understood of it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dssrecon.core.case import CaseLike
from dssrecon.core.customer import Group
from dssrecon.core.possible_heads import possible_heads
from dssrecon.core.problem import Problem
from dssrecon.pipeline import open_case
from dssrecon.runtime import paused_collector


@dataclass(frozen=True)
class Check:
    """A case that can be run."""

    summary: dict[str, Any]
    warnings: tuple[str, ...]


@paused_collector()
def check(case: CaseLike) -> Check:
    """Do all that `run` does before it solves the series, and write nothing. Raises `InputError`."""
    with open_case(case) as pipeline:
        warnings = (*pipeline.warnings, *pipeline.problem.watch.nominals.doubts)
        return Check(_understood(pipeline.problem, pipeline.network.format), warnings)


def _understood(problem: Problem, format: str) -> dict[str, Any]:
    feeder, head, timeline = problem.feeder, problem.head, problem.head.timeline
    return {
        "format": format,
        "model": "balanced" if problem.circuit.balanced else "three-phase",
        "buses": len(feeder.buses),
        "fed_buses": sum(bus.fed for bus in feeder.buses),
        "neutral_buses": sum(bool(bus.neutral) for bus in feeder.buses),
        "branches": len(feeder.branches),
        "head": feeder.head.label,
        "possible_heads": possible_heads(feeder),
        "head_base_volt": feeder.bus[feeder.head.bus].base_volt,
        "nominal_volt": float(problem.nominal_volt.min()),
        "source_pu": problem.source_pu,
        "customers_from": "model" if problem.case.contracts is None else "contracts",
        "loads": _group(problem.loads),
        "pv": _group(problem.pv),
        "sensors": len(problem.sensors),
        "meters": len({channel.meter for channel in problem.sensors} - {None}),
        "layouts": {table: name for table, name in problem.layouts.items() if name},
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
