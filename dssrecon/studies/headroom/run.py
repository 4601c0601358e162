"""`headroom`: from a case to its folder."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.case import CaseLike, as_case, options_of
from dssrecon.core.problem import Problem
from dssrecon.core.standards import limits_of
from dssrecon.core.words import counted
from dssrecon.errors import InputError, listing
from dssrecon.pipeline import Pipeline
from dssrecon.results.folder import PRODUCER, check_target, in_temporary_folder, staged_folder
from dssrecon.results.geojson import Places, write_layers
from dssrecon.results.headroom import CHARGER_KW, FILES, FORMAT_VERSION, MARKER, PV_KW, Headroom, check_settings
from dssrecon.results.provenance import input_hashes, versions
from dssrecon.results.recorder import feeder_layout
from dssrecon.results.text import write_csv
from dssrecon.runtime import progress_bar
from dssrecon.studies.headroom.change import Change
from dssrecon.studies.headroom.changed import Changed
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.curve import hosting_curve
from dssrecon.studies.headroom.customers import SIGNS, applicants, broken_limits, customer_table
from dssrecon.studies.headroom.inverter_response import has_curve
from dssrecon.studies.headroom.period import Period, pv_shape, reconstructed
from dssrecon.studies.headroom.records import doubt_about_records, widen
from dssrecon.studies.headroom.remedies import COLUMNS, remedy_table
from dssrecon.studies.headroom.summary import summarise, to_measure
from dssrecon.studies.headroom.what_if import open_changed


def headroom(
    case: CaseLike,
    out: str | PathLike[str] | None = None,
    *,
    ignore_ratings: bool = False,
    pv_shaped: bool = False,
    pv_kw: float = PV_KW,
    charger_kw: float = CHARGER_KW,
    remedies: bool = True,
    change: Change | None = None,
    force: bool = False,
    progress: bool = False,
) -> Headroom:
    """How much more each customer can export and import, how much fits when many do, and what would mend the feeder.

    `pv_shaped` makes each customer's export follow a clear day. `pv_kw` and `charger_kw` are the units that are
    counted. With a `change`, all figures are those that would hold after it. With no `out`, the folder is a temporary
    one that lasts as long as the result does. Raises `InputError`, with nothing written, if the inputs cannot be used.
    """
    settings = {"ignore_ratings": ignore_ratings, "pv_shaped": pv_shaped, "pv_kw": pv_kw, "charger_kw": charger_kw}
    settings["remedies"] = remedies
    check_settings(settings)
    case = as_case(case)

    def write(out: str | PathLike[str]) -> Headroom:
        check_target(out, MARKER, force=force)
        with open_changed(case, change) as pipeline, staged_folder(out, MARKER, FILES, force=force) as folder:
            info = _study(pipeline, folder, settings, progress)
            (folder / MARKER).write_text(json.dumps(info, indent=2, allow_nan=False), encoding="utf-8")
            if case.report:
                from dssrecon.reporting.headroom import write_report

                write_report(Headroom(folder))
        return Headroom(out)

    return in_temporary_folder(write) if out is None else write(out)


def _study(pipeline: Pipeline, folder: Path, settings: dict[str, Any], progress: bool) -> dict[str, Any]:
    problem, timeline = pipeline.problem, pipeline.problem.head.timeline
    places = Places(problem.feeder, problem.case.crs)
    _ = pipeline.method  # which says best why a network cannot be used
    constraints = Constraints(problem, pipeline.batch, ratings=not settings["ignore_ratings"])
    constant, sunny = (
        CriticalTimes(shape, len(constraints.bound)) for shape in (np.ones(len(timeline)), pv_shape(problem))
    )
    period = reconstructed(pipeline, constraints, (constant, sunny), progress=progress)
    if settings["pv_shaped"] and sunny.is_empty:
        raise InputError("--pv-shaped needs a snapshot by day, and the period has none. Leave it out.")
    criticals = {"export": sunny if settings["pv_shaped"] else constant, "import": constant}

    doubt, allowed = doubt_about_records(problem, pipeline.method)
    for critical in (constant, sunny):
        widen(critical, constraints, doubt.model)
    count = len(applicants(problem).contracts) * len(SIGNS) * (1 + problem.traits.gives_bands)
    with progress_bar(count, "figures", show=progress) as advance:
        customers = customer_table(constraints, period, criticals, doubt, advance)
    warnings = list(_caveats(problem, period))
    curves, fits = {}, {}
    for name, critical, way in (("pv", sunny, "export"), ("charger", constant, "import")):
        if not critical.is_empty:
            curves[name], fits[name] = hosting_curve(constraints, period, critical, SIGNS[way], settings[f"{name}_kw"])
    remedies = pd.DataFrame(columns=list(COLUMNS))
    if settings["remedies"]:
        remedies = remedy_table(pipeline, constraints, period, criticals, warnings, progress)

    write_csv(customers, folder / "headroom.csv")
    write_csv(pd.concat(curves, names=["kind"]).reset_index(level=0), folder / "hosting_curve.csv")
    write_csv(remedies, folder / "remedies.csv")
    (folder / "feeder.json").write_text(json.dumps(feeder_layout(problem)), encoding="utf-8")
    _write_geojson(folder, problem, places, customers)
    summary = summarise(customers, broken_limits(constraints, constant), fits, remedies, settings)
    zone = timeline.time.tz
    return {
        "producer": PRODUCER,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "inputs": input_hashes(problem.case, pipeline.network.files),
        "parameters": options_of(problem.case) | settings,
        "changes": pipeline.plan.sentences if isinstance(pipeline, Changed) else [],
        "time_zone": zone and str(zone),
        "limits": asdict(limits_of(problem.case)),
        "warnings": [*pipeline.warnings, *problem.watch.nominals.doubts, *places.warnings, *warnings],
        "summary": summary
        | {
            "records": allowed,
            "to_measure": to_measure(problem, summary),
            "solved": len(period.rows),
            "gaps": len(timeline) - len(problem.metered),
            "failed": len(problem.metered) - len(period.rows),
            "start": str(timeline.time[period.rows[0]]),
            "end": str(timeline.time[period.rows[-1]]),
        },
    }


def _caveats(problem: Problem, period: Period) -> Iterator[str]:
    if not problem.traits.gives_bands:
        yield "The paper's method cannot weigh doubt, so there are no safe figures. Use --method refined."
    if failed := len(problem.metered) - len(period.rows):
        yield (
            f"{counted(failed, 'snapshot')} did not solve, and may be the worst. The figures leave them out, and so "
            "may be too high. `dssrecon run` gives the cause of each in snapshots.csv."
        )
    if gaps := len(problem.head.timeline) - len(problem.metered):
        yield f"The head has no reading in {counted(gaps, 'snapshot')}. The figures omit them, and may be too high."
    if count := sum(map(has_curve, period.estimate.inverters)):
        yield (
            f"The {counted(count, 'inverter')} with a curve kept the P and Q that they had, and did not answer the "
            "added power. So no figure counts on them to absorb more vars, or to curtail."
        )
    if problem.circuit.controls:
        yield (
            f"The controls ({listing([one.name for one in problem.circuit.controls], 3)}) kept the position that they "
            "had in each snapshot, and did not answer the added power or a remedy. A regulator would mostly make more "
            "room, and undo a change of voltage on its supply side."
        )
    if problem.circuit.balanced and any(len(one.connections) < 3 for one in problem.customers):
        yield (
            "The run is balanced, so a customer's extra power is spread over three phases. On one phase, as little as "
            "a sixth of these figures may fit."
        )


def _write_geojson(folder: Path, problem: Problem, places: Places, customers: pd.DataFrame) -> None:
    """Each branch tells how many customers its rating stops."""
    names = pd.Series([one.name for one in problem.feeder.branches])
    stopped = {
        f"limits_{way}_of": names.map(customers[f"{way}_where"][customers[f"{way}_limit"] == "rating"].value_counts())
        for way in SIGNS
    }
    branches = pd.DataFrame(stopped).fillna(0).astype(int).assign(element=names)
    write_layers(folder, problem.feeder, places, branches, {"customer": customers})
