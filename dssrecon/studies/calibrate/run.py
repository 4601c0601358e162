"""Calibrate a case into a folder."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dssrecon.backends.networks import CORRECTED_FILES, fingerprint, write_corrected
from dssrecon.core.calibration import FORMAT_VERSION, MARKER
from dssrecon.core.case import CaseLike, as_case, options_of
from dssrecon.core.words import counted, joined
from dssrecon.methods.refined.bad_data import CONTRADICTED
from dssrecon.pipeline import open_own_network, read_tables
from dssrecon.results.calibrated import Calibrated
from dssrecon.results.folder import PRODUCER, check_target, in_temporary_folder, is_ours, spare_inputs, staged_folder
from dssrecon.results.provenance import input_hashes, versions
from dssrecon.results.recorder import feeder_layout
from dssrecon.results.text import write_csv
from dssrecon.runtime import progress_bar
from dssrecon.studies.calibrate.changes import Change, changes
from dssrecon.studies.calibrate.doubts import Doubt, doubts
from dssrecon.studies.calibrate.learn import Findings, learn
from dssrecon.studies.calibrate.offsets import SECTION, TYPE
from dssrecon.studies.calibrate.settle import settled
from dssrecon.studies.calibrate.tables import contracts_table, meters_table
from dssrecon.studies.synthetic.case import MARKER as SYNTHETIC

_FILES = ("changes.csv", "doubts.csv", "contracts.csv", "meters.csv", "feeder.json", "report.html", *CORRECTED_FILES)
_UNEXPLAINED = (
    "The meters contradict the corrected records too, so any of the changes may stand in for a fault of another kind. "
    "Check where the head is (--head-at), which switches are open, and which bus each meter is on."
)
_NOUNS = {
    "phase": ("customer's phase", "customers' phases"),
    "meter phases": ("meter's phase labels", "meters' phase labels"),
    "not on feeder": ("meter from another feeder", "meters from other feeders"),
    "unregistered pv": ("PV array that is not on record", "PV arrays that are not on record"),
    "gain": ("meter's gain", "meters' gains"),
    "impedance": ("section's impedance", "sections' impedances"),
    "head ratio": ("CT ratio at the head", "CT ratios at the head"),
    "head phases": ("phase order at the head", None),
}


def calibrate(
    case: CaseLike, out: str | PathLike[str] | None = None, *, force: bool = False, progress: bool = False
) -> Calibrated:
    """Learn from a case's readings what is wrong in its records, and write the corrections into the folder `out`.

    It starts from the records, whatever `calibration` the case names. With no `out`, the folder is a temporary one
    that lasts as long as the result does. Raises `InputError`, with nothing written, if the inputs cannot be used.
    """
    if out is None:
        return in_temporary_folder(lambda folder: calibrate(case, folder, progress=progress))
    case = replace(as_case(case), calibration=None, method="refined", backend="batch")
    target = check_target(out, MARKER, force=force)
    with threadpool_limits(1), progress_bar(3, "stages", show=progress) as advance:
        network = open_own_network(case)
        spare_inputs(case, network.files, [target / name for name in (MARKER, *_FILES)], "calibration")
        recorded = read_tables(case, network.feeder)
        findings = learn(case, network, recorded, advance)
        calibration, warnings = settled(findings, network, recorded)
        advance(1)
    changed, doubted = changes(findings), doubts(findings)
    if CONTRADICTED in warnings:
        warnings = (_UNEXPLAINED, *(one for one in warnings if one != CONTRADICTED))
        doubted.insert(0, Doubt("check", "all records", "", _UNEXPLAINED))
    tables = {
        "changes": pd.DataFrame(changed, columns=list(Change._fields)),
        "doubts": pd.DataFrame(doubted, columns=list(Doubt._fields)),
        "contracts": contracts_table(case, recorded, calibration),
        "meters": meters_table(findings),
    }
    with staged_folder(out, MARKER, _FILES, force=force) as folder:
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        layout = feeder_layout(findings.movers.history.problem) | {"changed": _changed_branches(findings, changed)}
        (folder / "feeder.json").write_text(json.dumps(layout), encoding="utf-8")
        info = {
            "producer": PRODUCER,
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "inputs": input_hashes(case, network.files),
            "parameters": options_of(case),
            "synthetic": isinstance(case.head, str | PathLike) and is_ours(Path(case.head).parent, SYNTHETIC),
            "warnings": list(dict.fromkeys(warnings)),
            "summary": _summary(findings, changed, len(doubted)),
            "model": write_corrected(network, calibration.network, folder),
            "network": fingerprint(network),
            "calibration": asdict(calibration),
        }
        (folder / MARKER).write_text(json.dumps(info, allow_nan=False), encoding="utf-8")
        if case.report:
            from dssrecon.reporting.calibration import write_report

            write_report(Calibrated(folder))
    return Calibrated(Path(out))


def _changed_branches(findings: Findings, changed: Sequence[Change]) -> dict[str, list[str]]:
    """By the name of each cable type or section that is changed."""
    found: dict[str, list[str]] = {row.name: [] for row in changed if row.kind in (TYPE, SECTION)}
    for section in findings.unknowns.sections:
        for name in found.keys() & {section.name, section.type}:
            found[name] += [one.name for one in section.branches]
    return found


def _summary(findings: Findings, changed: Sequence[Change], doubted: int) -> dict[str, Any]:
    history, counts = findings.movers.history, Counter(row.kind for row in changed)
    timeline, before, after = history.problem.head.timeline, findings.steps[0].errors, findings.errors
    parts = [counted(count, *_NOUNS.get(kind, (kind, None))) for kind, count in counts.items()]
    what, unit, errors = "the meters' voltages", "V", (before.volt, after.volt)
    if np.isnan(after.volt):
        what, unit, errors = "the head's power", "kW", (before.head_kw, after.head_kw)
    days = history.held_out.sum() * history.rows.shape[1] * timeline.step_s / 86400
    held = f"{days:.0f} days" if days >= 1.5 else f"{24 * days:.0f} hours"

    def number(value: float) -> float | None:
        return round(value, 4) if np.isfinite(value) else None

    headline = f"Corrected: {joined(parts)}." if parts else "The readings give no clear reason to change a record."
    check = f"On {held} that the fit did not see, the error in {what} "
    check += f"goes from {errors[0]:.2f} to {errors[1]:.2f} {unit}."
    if alone := history.problem.case.sensors is None:
        headline = f"{headline} " * bool(parts) + "The head alone says little of the records: give --sensors too."
        check = "It shows the load's usual day"
        check += ", and the source's level." if history.readings.is_voltage.any() else "."
    return {
        "headline": headline,
        "check": check,
        "changes": dict(counts),
        "doubts": doubted,
        "error_before_volt": number(before.volt),
        "error_after_volt": number(after.volt),
        "wrong_phase_percent": round(100 * findings.metered.wrong_share, 1) if findings.movers and not alone else None,
        "meters": len({one.place for one in (*history.readings, *history.powers) if not one.at_head}),
        "start": str(timeline.time[history.rows[0, 0]]),
        "end": str(timeline.time[history.rows[-1, -1]]),
        "steps": len(history.rows),
        "held_out_steps": int(history.held_out.sum()),
        "checks": [
            {
                "step": one.name,
                "kept": bool(one.kept),
                "error_volt": number(one.errors.volt),
                "head_error_kw": number(one.errors.head_kw),
            }
            for one in findings.steps
        ],
    }
