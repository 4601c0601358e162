"""Gather a run's summaries block by block, and write them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Bools
from dssrecon.core.case import options_of
from dssrecon.core.problem import Problem
from dssrecon.core.standards import limits_of
from dssrecon.results.block import Block
from dssrecon.results.by_control import ControlTable
from dssrecon.results.by_customer import WeeklyLimits
from dssrecon.results.by_item import BranchSummary, BusSummary, CustomerExtremes
from dssrecon.results.by_plant import GenerationSummary
from dssrecon.results.by_snapshot import SnapshotTable
from dssrecon.results.folder import PRODUCER
from dssrecon.results.geojson import Places, write_geojson
from dssrecon.results.outcome import Evidence, by_premises, outcome
from dssrecon.results.provenance import versions
from dssrecon.results.run import FORMAT_VERSION
from dssrecon.results.summary import summarise
from dssrecon.results.tally import Tally, figures_of, join
from dssrecon.results.text import write_csv

_PLAUSIBLE_PU = (0.7, 1.25)


class Recorder:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._limits = limits = limits_of(problem.case)
        self._snapshots = SnapshotTable(problem, limits)
        self._weeks = WeeklyLimits(problem, limits)
        self._places = Places(problem.feeder, problem.case.crs)
        self._controls = ControlTable(problem)
        self._start_tallies()

    def _start_tallies(self) -> None:
        self._buses = BusSummary(self._problem, self._limits)
        self._branches = BranchSummary(self._problem)
        self._extremes = CustomerExtremes(self._problem)
        self._generation = GenerationSummary(self._problem)
        self._tallies: list[Tally] = [self._buses, self._branches, self._extremes, self._generation]

    def add(self, block: Block) -> None:
        if len(block.rows):
            self._snapshots.add(block)
            self._weeks.add(block)
            self._controls.add(block)
            for tally in self._tallies:
                tally.add(block)

    def take(self, span: slice) -> dict[str, Any]:
        """Give up all that was added since the last call, which must be the whole weeks in `span`."""
        tallies = [figures_of(tally) for tally in self._tallies]
        self._start_tallies()
        return {"snapshots": self._snapshots.take(span), "weeks": self._weeks.take(span), "tallies": tallies}

    def restore(self, span: slice, taken: Mapping[str, Any]) -> None:
        """Add what was taken, in this run or an earlier one. The spans must come in order."""
        self._snapshots.restore(span, taken["snapshots"])
        self._weeks.restore(span, taken["weeks"])
        for tally, figures in zip(self._tallies, taken["tallies"], strict=True):
            join(tally, figures)

    def write(
        self,
        folder: Path,
        status: NDArray[np.object_],
        inputs: Mapping[str, Any],
        about: Mapping[str, Any],
        warnings: Sequence[str],
        only: Bools | None = None,
    ) -> dict[str, Any]:
        """Write the small tables and the feeder's layout. Returns the content of run.json, with `about` in it.

        snapshots.csv gets `only` these rows, if the others are to come from an earlier run.
        """
        problem = self._problem
        snapshots, weeks = self._snapshots.frame(status), self._weeks.frame()
        buses, branches = self._buses.frame(), self._branches.frame()
        write_csv(snapshots, folder / "snapshots.csv", only)
        for name, frame in (
            ("limits", weeks),
            ("bus_summary", buses),
            ("branch_summary", branches),
            ("generation", self._generation.frame(self._weeks.contracts.premises)),
        ):
            write_csv(frame, folder / f"{name}.csv")
        if problem.circuit.controls:
            write_csv(self._controls.frame(), folder / "controls.csv")
        layout, step_s = feeder_layout(problem), problem.head.timeline.step_s
        (folder / "feeder.json").write_text(json.dumps(layout), encoding="utf-8")
        if self._places.xy:
            write_geojson(folder, problem.feeder, self._places, buses, branches, by_premises(weeks, self._limits))
        evidence = Evidence(problem.measured, layout["sensors"], problem.circuit.balanced, problem.traits.gives_bands)
        summary = {
            **outcome(weeks, snapshots, step_s, self._limits, evidence, self._weeks.any_fail_probability),
            **self._extremes.summary(),
            **summarise(snapshots, buses, branches, weeks, step_s),
        }
        zone = problem.head.timeline.time.tz
        return {
            "producer": PRODUCER,
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "inputs": inputs,
            "parameters": options_of(problem.case) | {"source_pu": problem.source_pu},
            "model": "balanced" if problem.circuit.balanced else "three-phase",
            "head": problem.feeder.head.label,
            "measured": problem.measured,
            "time_zone": zone and str(zone),
            "limits": asdict(self._limits),
            **about,
            "warnings": [*warnings, *problem.watch.nominals.doubts, *self._places.warnings, *_result_warnings(summary)],
            "summary": summary,
        }


def _result_warnings(summary: Mapping[str, Any]) -> list[str]:
    warnings = []
    if summary["failed"]:
        warnings.append(
            f"{summary['failed']} of the snapshots did not solve, and hold no numbers. Most often the load is "
            "more than the network can carry. See the status in snapshots.csv."
        )
    for extreme in (summary["lowest_voltage"], summary["highest_voltage"]):
        if extreme and not _PLAUSIBLE_PU[0] < extreme["vm_pu"] < _PLAUSIBLE_PU[1]:
            warnings.append(
                f'Bus "{extreme["bus"]}" reaches {extreme["vm_pu"]:.2f} p.u., which no working feeder does. '
                "Check the impedances, the contracts' phases and the meter's units."
            )
    return warnings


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
                "meter": c.meter,
                "kind": c.kind,
                "bus": c.bus,
                "phases": c.phases,
                "connections": c.connections,
                "capacity_kw": c.capacity_kw,
                "class": name,
            }
            for c, name in zip(problem.loads.customers + problem.pv.customers, classes, strict=True)
            if c.registered
        ],
        "sensors": [{"bus": one.bus, "phase": one.phase, "quantity": one.quantity} for one in problem.sensors],
    }
