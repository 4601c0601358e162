"""feeder.json: what a reader of the run folder needs to draw the feeder."""

from typing import Any

from dssrecon.problem import Problem


def feeder_layout(problem: Problem) -> dict[str, Any]:
    feeder = problem.feeder
    classes = problem.loads.classes + problem.pv.classes
    return {
        "head": {"label": feeder.head.label, "bus": feeder.head.bus, "branches": feeder.head.branches},
        "source_bus": feeder.source_bus,
        "buses": [
            {"name": bus.name, "alias": bus.alias, "fed": bus.fed, "x": bus.x, "y": bus.y} for bus in feeder.buses
        ],
        "branches": [
            {
                "name": one.name,
                "kind": one.kind,
                "buses": one.buses,
                "length_km": one.length_km,
                "r_ohm": one.r_ohm,
            }
            for one in feeder.branches
        ],
        "links": feeder.links,
        "customers": [
            {
                "id": c.id,
                "kind": c.kind,
                "bus": c.bus,
                "phases": c.phases,
                "capacity_kw": c.capacity_kw,
                "class": name,
            }
            for c, name in zip(problem.customers, classes, strict=False)  # the unregistered come last
        ],
        "sensors": [{"bus": one.bus, "phase": one.phase, "quantity": one.quantity} for one in problem.sensors],
    }
