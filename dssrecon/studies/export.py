"""Write the reconstruction as an overlay for plain OpenDSS."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.backends.base import AGREEMENT_PU
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.plugin.files import CONVERTED, OVERLAY, try_overlay, with_key, write_overlay
from dssrecon.backends.opendss.plugin.original import in_own_bytes
from dssrecon.backends.opendss.plugin.script import SHAPES
from dssrecon.core.case import CaseLike, as_case, options_of
from dssrecon.core.model import Model
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import OK, Schedule
from dssrecon.pipeline import open_case
from dssrecon.results.folder import PRODUCER, check_target, spare_inputs, staged_folder
from dssrecon.results.provenance import input_hashes, versions
from dssrecon.results.text import write_csv

MARKER = "overlay.json"
_FILES = (OVERLAY, SHAPES, "times.csv", CONVERTED, "names.csv")


@dataclass(frozen=True)
class Export:
    """In OpenDSS, compile `master` and redirect to `overlay`."""

    folder: Path
    master: Path
    overlay: Path
    summary: dict[str, Any]
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no snapshot failed, and the overlay was found to give the voltages of `run`."""
        return bool(not self.summary["failed"] and self.summary["agrees"])


def export(case: CaseLike, out: str | PathLike[str], *, force: bool = False, progress: bool = False) -> Export:
    """Write overlay.dss and its load shapes into the folder `out`, which can be moved.

    A pandapower network, or a balanced run of an unbalanced one, also gets the master file that the overlay follows.
    Raises `InputError`, with nothing written, if the inputs cannot be used.
    """
    case = as_case(case)
    target = check_target(out, MARKER, force=force)
    with open_case(case) as pipeline, staged_folder(out, MARKER, _FILES, force=force) as folder:
        problem, network = pipeline.problem, pipeline.network
        spare_inputs(case, network.files, [target / name for name in (MARKER, *_FILES)], "export")
        schedule = pipeline.schedule(progress=progress)
        model = network.for_opendss(balanced=problem.circuit.balanced)
        converted = model.native.is_converted
        if converted:
            model = with_key(model)
            _write_master(model, folder)
        overlay, text = write_overlay(problem, model, schedule, folder)
        _write_times(problem, schedule, folder)
        summary = _summary(problem, schedule, try_overlay(problem, model, overlay, schedule, folder))
        if not converted:  # after the trial, whose engine has every name in UTF-8
            (folder / OVERLAY).write_bytes(in_own_bytes(text, model.native))
        warnings = tuple(dict.fromkeys([*schedule.warnings, *model.warnings, *_warnings(summary)]))
        info = {
            "producer": PRODUCER,
            "format_version": 1,
            "versions": versions(),
            "inputs": input_hashes(case, network.files),
            "parameters": options_of(case),
            "warnings": warnings,
            "summary": summary,
        }
        (folder / MARKER).write_text(json.dumps(info, indent=2, allow_nan=False), encoding="utf-8")
    master = target / CONVERTED if converted else Path(case.network).absolute()
    return Export(target, master, target / OVERLAY, summary, warnings)


def _write_times(problem: Problem, schedule: Schedule, folder: Path) -> None:
    timeline = problem.head.timeline
    solve = np.arange(1, len(timeline) + 1)
    columns = {"solve": solve, "hour": solve * timeline.step_s / 3600, "time": timeline.time, "status": schedule.status}
    write_csv(pd.DataFrame(columns), folder / "times.csv")


def _write_master(model: Model[Script], folder: Path) -> None:
    lines = ["! Converted by dssrecon, to be followed by overlay.dss.", "Clear"]
    lines += [command.text for command in model.native.commands]
    (folder / CONVERTED).write_text("\n".join(lines) + "\n", encoding="utf-8")
    names = [("bus", *pair) for pair in model.buses.items()]
    names += [("branch", name, group[0]) for name, group in model.branches.items() if group]
    write_csv(pd.DataFrame(names, columns=["kind", "source", "target"]), folder / "names.csv")


def _summary(problem: Problem, schedule: Schedule, difference_pu: float) -> dict[str, Any]:
    timeline = problem.head.timeline
    return {
        "snapshots": len(timeline),
        "solved": int((schedule.status == OK).sum()),
        "failed": len(problem.metered) - int((schedule.status == OK).sum()),
        "start": str(timeline.time[0]),
        "step_s": timeline.step_s,
        "model": "balanced" if problem.circuit.balanced else "three-phase",
        "checked_snapshots": len(schedule.sample_rows),
        "max_difference_pu": difference_pu if np.isfinite(difference_pu) else None,
        "agrees": difference_pu <= AGREEMENT_PU,
    }


def _warnings(summary: dict[str, Any]) -> list[str]:
    warnings = []
    if missing := summary["snapshots"] - summary["solved"]:
        warnings.append(
            f"{missing} of the snapshots have no head reading or did not solve. The overlay switches the source "
            "off in them, so they read 0 V. See the status in times.csv."
        )
    if summary["max_difference_pu"] is None:
        warnings.append("The overlay did not converge in OpenDSS on a snapshot that `run` solves.")
    elif not summary["agrees"]:
        warnings.append(f"The overlay's voltages differ from those of `run` by {summary['max_difference_pu']:.2g} p.u.")
    return warnings
