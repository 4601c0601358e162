"""Gather a run's summaries block by block, and write them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssrecon.case import options_of
from dssrecon.limits import limits_of
from dssrecon.problem import Problem
from dssrecon.results.block import Block
from dssrecon.results.by_customer import CustomerPoints, WeeklyLimits
from dssrecon.results.by_item import BranchSummary, BusSummary
from dssrecon.results.by_snapshot import SnapshotTable
from dssrecon.results.folder import PRODUCER
from dssrecon.results.layout import feeder_layout
from dssrecon.results.provenance import input_hashes, versions
from dssrecon.results.run import FORMAT_VERSION
from dssrecon.results.summary import summarise
from dssrecon.results.text import write_csv

_PLAUSIBLE_PU = (0.7, 1.25)


class Recorder:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._limits = limits = limits_of(problem.case)
        self._customers = CustomerPoints(problem)
        self._snapshots = SnapshotTable(problem, limits, self._customers)
        self._weeks = WeeklyLimits(problem, limits, self._customers)
        self._buses = BusSummary(problem, limits)
        self._branches = BranchSummary(problem)

    def add(self, block: Block) -> None:
        if len(block.rows):
            unbalance_percent = self._customers.unbalance_percent(block)
            self._snapshots.add(block, unbalance_percent)
            self._weeks.add(block, unbalance_percent)
            self._buses.add(block)
            self._branches.add(block)

    def write(
        self, folder: Path, status: NDArray[np.object_], about: Mapping[str, Any], warnings: Sequence[str]
    ) -> dict[str, Any]:
        """Write the small tables and feeder.json. Returns the content of run.json, with `about` in it."""
        problem = self._problem
        snapshots, weeks = self._snapshots.frame(status), self._weeks.frame()
        buses, branches = self._buses.frame(), self._branches.frame()
        for name, frame in (
            ("snapshots", snapshots),
            ("limits", weeks),
            ("bus_summary", buses),
            ("branch_summary", branches),
        ):
            write_csv(frame, folder / f"{name}.csv")
        (folder / "feeder.json").write_text(json.dumps(feeder_layout(problem)), encoding="utf-8")
        summary = summarise(snapshots, buses, branches, weeks, problem.head.timeline.step_s)
        zone = problem.head.timeline.time.tz
        return {
            "producer": PRODUCER,
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "inputs": input_hashes(problem),
            "parameters": options_of(problem.case) | {"source_pu": problem.source_pu},
            "model": "balanced" if problem.circuit.balanced else "three-phase",
            "head": problem.feeder.head.label,
            "measured": problem.measured,
            "time_zone": zone and str(zone),
            "limits": asdict(self._limits),
            **about,
            "warnings": [*dict.fromkeys(warnings), *_result_warnings(summary)],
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
