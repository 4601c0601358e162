"""One feeder's work, as a worker process does it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dssrecon.core.case import Case
from dssrecon.errors import InputError
from dssrecon.fleet.job import Job, Outcome, failure
from dssrecon.fleet.receipt import current_row, fingerprint, write_receipt
from dssrecon.fleet.store import check_name, new_stage, publish
from dssrecon.fleet.table import FAILED, HEADROOM, PARTIAL, Row, failed_row, headroom_row, run_row
from dssrecon.reconstruct import run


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
    case = Case.from_file(job.case_file, **job.options)
    inputs = fingerprint(case, job.headroom)
    if not job.force and (row := current_row(job.out / job.feeder, inputs)):
        return Outcome(job.feeder, row, has_result=True, reused=True)
    stage = new_stage(job.out)
    row = run_row(run(case, stage))
    if job.headroom is not None and row["status"] != FAILED:
        row |= _headroom_row(case, stage / HEADROOM, job.headroom)
    write_receipt(stage, inputs, row)
    publish(stage, job.out, job.feeder)
    return Outcome(job.feeder, row, has_result=True)


def _headroom_row(case: Case, folder: Path, settings: Mapping[str, Any]) -> Row:
    """A study that cannot be made leaves the run standing."""
    from dssrecon.studies.headroom.run import headroom

    try:
        return headroom_row(headroom(case, folder, **settings))
    except InputError as error:
        return failed_row(["It has no headroom study.", *error.faults]) | {"status": PARTIAL}
