"""What is asked of a worker, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dssrecon.fleet.table import Row, failed_row
from dssrecon.inputs.tables.excerpt import Excerpt


@dataclass(frozen=True)
class Job:
    """Its paths are absolute, since a worker has a working folder of its own."""

    feeder: str
    case_file: Path  # or its network
    out: Path  # the fleet's
    options: Mapping[str, Any]
    force: bool
    timeout_s: float
    headroom: Mapping[str, Any] | None = None  # the settings of that study, if it is wanted
    # By input: its rows of a table of all feeders, or else that table's name.
    tables: Mapping[str, tuple[Excerpt, ...] | str] = field(default_factory=dict)
    calibrate: bool = False


@dataclass(frozen=True)
class Outcome:
    feeder: str
    row: Row
    has_result: bool  # its folder holds a run of the present inputs
    reused: bool = False
    updated: bool = False  # some weeks of its earlier result were kept
    shortened: bool = False  # its earlier result began sooner


def failure(job: Job, *faults: str) -> Outcome:
    return Outcome(job.feeder, failed_row(faults), has_result=False)
