"""Write the reconstruction as an overlay for plain OpenDSS."""

import json
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dssrecon.backends.auto import AGREEMENT_PU
from dssrecon.backends.opendss.overlay import SETTINGS, Overlay, build_overlay, quoted
from dssrecon.case import INPUTS, CaseLike, as_case, options_of
from dssrecon.errors import InputError
from dssrecon.network.model import Model
from dssrecon.network.opendss.elements import read_elements
from dssrecon.network.opendss.engine import Engine, open_engine
from dssrecon.network.opendss.script import Command, Script
from dssrecon.plugin.check import voltage_difference_pu
from dssrecon.plugin.original import in_own_bytes, with_own_frequency
from dssrecon.plugin.script import SHAPES, overlay_text
from dssrecon.plugin.series import Series, solve_series
from dssrecon.problem import Problem, prepare
from dssrecon.results.folder import PRODUCER, check_target, staged_folder
from dssrecon.results.provenance import input_hashes, versions
from dssrecon.results.text import write_csv
from dssrecon.stage_two import OK

MARKER = "overlay.json"
OVERLAY = "overlay.dss"
CONVERTED = "master.dss"
_FILES = (OVERLAY, SHAPES, "times.csv", CONVERTED, "names.csv")
# OpenDSS ignores the edit of an unknown element, so after another master the overlay would quietly give wrong
# numbers. It refers to this shape instead, which only the converted master has, and whose name is the error message.
_KEY = "compile_the_exported_master_first"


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
    with (
        threadpool_limits(1),
        closing(prepare(case)) as problem,
        staged_folder(out, MARKER, _FILES, force=force) as folder,
    ):
        _spare_inputs(problem, target)
        series = solve_series(problem, progress=progress)
        model = problem.network.for_opendss(balanced=problem.circuit.balanced)
        converted = model.native.is_converted
        if converted:
            model = _with_key(model)
            _write_master(model, folder)
        overlay, text = _write_overlay(problem, model, series, folder, _KEY if converted else None)
        _write_times(problem, series, folder)
        summary = _summary(problem, series, _try_overlay(problem, model, overlay, series, folder))
        if not converted:  # after the trial, whose engine has every name in UTF-8
            (folder / OVERLAY).write_bytes(in_own_bytes(text, model.native))
        warnings = tuple(dict.fromkeys([*series.warnings, *model.warnings, *_warnings(summary)]))
        info = {
            "producer": PRODUCER,
            "format_version": 1,
            "versions": versions(),
            "inputs": input_hashes(problem),
            "parameters": options_of(case),
            "warnings": warnings,
            "summary": summary,
        }
        (folder / MARKER).write_text(json.dumps(info, indent=2, allow_nan=False), encoding="utf-8")
    master = target / CONVERTED if converted else Path(case.network).absolute()
    return Export(target, master, target / OVERLAY, summary, warnings)


def _spare_inputs(problem: Problem, target: Path) -> None:
    """Raises `InputError` if replacing an earlier export would destroy a file that the case reads."""
    replaced = [target / name for name in (MARKER, *_FILES) if (target / name).exists()]
    files = [(path, "part of the network") for path in problem.network.files]
    files += [(getattr(problem.case, name), f"the case's {name}") for name in INPUTS]
    for source, role in files:
        if isinstance(source, str | PathLike):
            path = Path(source).resolve()
            if any(own.samefile(place) for own in replaced for place in (path, *path.parents)):
                raise InputError(
                    f"{source} is {role}, and the export would replace it. Name another folder with --out."
                )


def _with_key(model: Model[Script]) -> Model[Script]:
    key = Command(f"New LoadShape.{_KEY} Npts=1 Interval=1 Mult=[1]", CONVERTED)
    return replace(model, native=replace(model.native, commands=(*model.native.commands, key)))


def _write_overlay(
    problem: Problem, model: Model[Script], series: Series, folder: Path, key: str | None
) -> tuple[Overlay, str]:
    with open_engine(model.native) as engine:
        for command in SETTINGS:
            engine.Text.Command(command)
        elements = read_elements(engine)
        taken = [*engine.Circuit.AllElementNames(), *engine.LoadShape.AllNames()]
        overlay = build_overlay(problem.feeder, problem.circuit, model.buses, elements, taken)
        text = overlay_text(engine, problem, elements, overlay, series, folder, key)
    (folder / OVERLAY).write_text(text, encoding="utf-8")
    return overlay, text


def _write_times(problem: Problem, series: Series, folder: Path) -> None:
    timeline = problem.head.timeline
    solve = np.arange(1, len(timeline) + 1)
    columns = {"solve": solve, "hour": solve * timeline.step_s / 3600, "time": timeline.time, "status": series.status}
    write_csv(pd.DataFrame(columns), folder / "times.csv")


def _write_master(model: Model[Script], folder: Path) -> None:
    lines = ["! Converted by dssrecon, to be followed by overlay.dss.", "Clear"]
    lines += [command.text for command in model.native.commands]
    (folder / CONVERTED).write_text("\n".join(lines) + "\n", encoding="utf-8")
    names = [("bus", *pair) for pair in model.buses.items()]
    names += [("branch", name, group[0]) for name, group in model.branches.items() if group]
    write_csv(pd.DataFrame(names, columns=["kind", "source", "target"]), folder / "names.csv")


def _try_overlay(problem: Problem, model: Model[Script], overlay: Overlay, series: Series, folder: Path) -> float:
    """Run the files as they were written, and compare a few snapshots with Stage 2."""
    with open_engine(with_own_frequency(model.native)) as engine:
        engine.Text.Command(f"Redirect {quoted(str(folder / OVERLAY))}")
        step_h = problem.head.timeline.step_s / 3600
        return voltage_difference_pu(engine, problem, model, overlay, series, lambda row: _solve(engine, row * step_h))


def _solve(engine: Engine, hour: float) -> bool:
    from dss import DSSException

    engine.Solution.DblHour(hour)
    try:
        engine.Solution.Solve()
    except DSSException:
        return False
    return bool(engine.Solution.Converged())


def _summary(problem: Problem, series: Series, difference_pu: float) -> dict[str, Any]:
    timeline = problem.head.timeline
    return {
        "snapshots": len(timeline),
        "solved": int((series.status == OK).sum()),
        "failed": len(problem.metered) - int((series.status == OK).sum()),
        "start": str(timeline.time[0]),
        "step_s": timeline.step_s,
        "model": "balanced" if problem.circuit.balanced else "three-phase",
        "checked_snapshots": len(series.sample_rows),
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
