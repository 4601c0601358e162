"""Validate a case, and say what was understood of it."""

from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from dssrecon.core.case import CaseLike
from dssrecon.core.customer import Group
from dssrecon.core.possible_heads import possible_heads
from dssrecon.core.problem import Problem
from dssrecon.core.readings import Kind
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
        "loads": _group(problem.loads, "load"),
        "pv": _group(problem.pv, "pv"),
        "generators": _group(problem.pv, "generator"),
        "storage": _group(problem.pv, "storage"),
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


def _group(group: Group, kind: Kind) -> dict[str, Any]:
    own = group.of_kind(kind) & np.array([one.registered or kind != "load" for one in group.customers], bool)
    customers = list(compress(group.customers, own))
    return {
        "count": len(customers),
        "buses": len({customer.bus for customer in customers}),
        "capacity_kw": float(group.capacity_kw[own].sum()),
        "phases": dict(sorted(Counter("".join(map(str, c.phases)) for c in customers).items())),
        "classes": dict(sorted(Counter(compress(group.classes, own)).items())),
        "inverters": dict(sorted(Counter(c.inverter.name for c in customers if c.inverter).items())),
    }
