"""One feeder's work, as a worker process does it."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from dssrecon.backends.kept import kept_network
from dssrecon.cache import Cache
from dssrecon.core.case import Case, as_case
from dssrecon.errors import InputError
from dssrecon.fleet.job import Job, Outcome, failure
from dssrecon.fleet.receipt import fingerprint, read_receipt, write_receipt
from dssrecon.fleet.store import STALE, cache_file, check_name, finish_publishing, publish, staged
from dssrecon.fleet.table import (
    CALIBRATION,
    FAILED,
    HEADROOM,
    PARTIAL,
    Row,
    calibration_row,
    failed_row,
    headroom_row,
    run_row,
)
from dssrecon.fleet.update import update
from dssrecon.pipeline import open_case, open_own_network
from dssrecon.results.provenance import versions
from dssrecon.results.run import Run


def attend(job: Job) -> Outcome:
    """Bring the feeder's result up to date."""
    try:
        return _update(job)
    except InputError as error:
        return failure(job, *error.faults)
    except OSError as error:
        return failure(job, f"Cannot write or read: {error}")
    except Exception as error:  # a fault of ours must not stop the other feeders either
        return failure(job, f"Unexpected {type(error).__name__}: {error}", "`dssrecon run` on this case shows more.")


def _update(job: Job) -> Outcome:
    check_name(job.feeder)
    finish_publishing(job.out, job.feeder)
    case = _case(job)
    cache = Cache(cache_file(job.out, job.feeder))
    try:
        return _attend_case(job, case, cache)
    finally:
        cache.save()


def _case(job: Job) -> Case:
    """A table that has no rows of the feeder leaves its case file's own in force."""
    rows = {role: own if own[1:] else own[0] for role, own in job.tables.items() if isinstance(own, tuple)}
    case = as_case(job.case_file, **job.options, **rows)
    # The model's own loads would stand in for contracts without a word.
    if missing := [job.tables[role] for role in job.tables if role != "sensors" and getattr(case, role) is None]:
        raise InputError([f'{name}: has no rows of the feeder "{job.feeder}".' for name in missing])
    return case


def _attend_case(job: Job, case: Case, cache: Cache) -> Outcome:
    settings = versions(), case.head_at, case.contracts is None
    master = Path(str(case.network))
    network = kept_network(cache, master, case.network_encoding, settings, partial(open_own_network, case))
    inputs, folder = fingerprint(case, network, job.headroom, calibrate=job.calibrate), job.out / job.feeder
    receipt = read_receipt(folder) if inputs and not job.force else None
    if inputs and receipt and receipt[0] == inputs.whole and (not job.calibrate or (folder / CALIBRATION).is_dir()):
        return Outcome(job.feeder, receipt[1], has_result=True, reused=True)
    stale = job.out / STALE / job.feeder  # where a night with a bad file has put it
    before = receipt or (read_receipt(stale) if inputs and not job.force else None)
    earlier = folder if receipt else stale if before else None
    case, of_calibration = _calibrated(case, folder / CALIBRATION) if job.calibrate else (case, {})
    applied = fingerprint(case, network, None) if inputs and job.calibrate else inputs
    with staged(job.out) as stage:
        with open_case(case, network, cache) as pipeline:
            updated = update(pipeline, applied.setting if applied else uuid4().hex, stage, earlier)
        row = run_row(Run(stage))
        row |= of_calibration if row["status"] != FAILED else {}
        if job.headroom is not None and row["status"] != FAILED:
            row |= _headroom_row(case, stage / HEADROOM, job.headroom)
        write_receipt(stage, inputs.whole if inputs else None, row)
        publish(stage, job.out, job.feeder)
    return Outcome(job.feeder, row, has_result=True, updated=updated, shortened=_starts_later(row, before))


def _starts_later(row: Row, before: tuple[str | None, Row] | None) -> bool:
    """By a day or more, since another time zone moves a stamp by less."""
    if not before or not (row.get("start") and before[1].get("start")):
        return False
    now, then = (datetime.fromisoformat(one["start"]).replace(tzinfo=None) for one in (row, before[1]))
    return now - then >= timedelta(days=1)


def _calibrated(case: Case, folder: Path) -> tuple[Case, Row]:
    """A feeder that cannot be calibrated is run as it is."""
    from dssrecon.studies.calibrate.run import calibrate

    try:
        return replace(case, calibration=str(folder)), calibration_row(calibrate(case, folder, force=True))
    except InputError as error:
        return case, failed_row(["It was not calibrated.", *error.faults]) | {"status": PARTIAL}


def _headroom_row(case: Case, folder: Path, settings: Mapping[str, Any]) -> Row:
    """A study that cannot be made leaves the run standing."""
    from dssrecon.studies.headroom.run import headroom

    try:
        return headroom_row(headroom(case, folder, **settings))
    except InputError as error:
        return failed_row(["It has no headroom study.", *error.faults]) | {"status": PARTIAL}
