"""Run a fleet."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.backends.registry import BUILT_IN, backend_factory
from dssrecon.core.case import INPUTS, Case, options_of
from dssrecon.core.inverters import inverter_named
from dssrecon.core.sources import listed
from dssrecon.errors import Faults, did_you_mean, listing
from dssrecon.fleet.cluster import cluster_runner
from dssrecon.fleet.index import write_index
from dssrecon.fleet.job import Job, Outcome
from dssrecon.fleet.models import find_feeders, with_own_tables
from dssrecon.fleet.shared_tables import ROLES, SharedTable, without_feeder_column
from dssrecon.fleet.store import FLEET_MARKER, UNMATCHED, check_out, claimed, orphans, set_aside, staged
from dssrecon.fleet.table import (
    CALIBRATION,
    HEADROOM,
    HEADROOM_MAP,
    MAP,
    OK,
    PARTIAL,
    PENDING,
    STATUSES,
    Row,
    fleet_outcome,
    ranked,
    write_table,
)
from dssrecon.fleet.worker import Runner, local_runner
from dssrecon.inputs.calibration import calibration_file
from dssrecon.results.folder import is_ours
from dssrecon.results.geojson import coordinate_system, join_geojson
from dssrecon.results.headroom import SETTINGS, check_settings
from dssrecon.results.text import write_csv
from dssrecon.runtime import core_count, progress_bar

_SAME_FOR_ALL = ("profiles", "irradiance")


@dataclass(frozen=True, eq=False)
class Fleet:
    """A finished batch. `Run(fleet.folder / name)` opens one feeder's result."""

    folder: Path
    table: pd.DataFrame  # fleet.csv
    reused: int  # feeders whose earlier result was still current
    warnings: tuple[str, ...]
    updated: int = 0  # feeders of which only the new or changed weeks were solved

    @property
    def summary(self) -> dict[str, Any]:
        counts = {status: int((self.table.status == status).sum()) for status in STATUSES}
        return {"feeders": len(self.table), **counts, "reused": self.reused, "updated": self.updated}

    @property
    def verdict(self) -> dict[str, Any]:
        """The fleet's `outcome` and `headline`, and under `outcomes` how many feeders have each."""
        return fleet_outcome(self.table)

    @property
    def ok(self) -> bool:
        """Whether every feeder ran, and no snapshot failed."""
        return bool((self.table.status == OK).all())


def batch(
    folder: str | PathLike[str],
    out: str | PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 3600.0,
    headroom: bool = False,
    calibrate: bool = False,
    force: bool = False,
    progress: bool = False,
    **options: Any,
) -> Fleet:
    """Run every case.toml below `folder` into the same relative path under `out`, and rank them.

    The ranking is in fleet.csv and index.html. `head`, `contracts` and `sensors` may each be a table of all the
    feeders, with a column `feeder`. With such a `head`, every model below `folder` is run, and needs no case.toml.
    Where there is no case.toml at all, tables of those names that lie in `folder` are taken unasked.
    It uses `jobs` processes, by default one for each core, or the Dask cluster at `scheduler`. A feeder
    may take `timeout` seconds. One whose result is current is not run again, unless `force` is set.
    `options` are those of `Case`, and override every case file's; `report` is off unless given here.
    With `headroom`, each feeder gets that study too, and `options` may hold its settings.
    With `calibrate`, each is calibrated first. A later batch may name this `out` as its `calibration`.
    Raises `InputError`, with nothing written, if the arguments cannot be used. A feeder's fault never raises.
    """
    folder, out = Path(folder), Path(out).resolve()
    faults = Faults()
    with faults.gather():
        _check_resources(jobs, scheduler, timeout)
    settings = {name: options.pop(name) for name in SETTINGS if name in options}
    if settings and not headroom:
        faults.append(f"--{next(iter(settings)).replace('_', '-')} is a setting of the headroom study. Add --headroom.")
    with faults.gather():
        check_settings(settings)
    if calibrate and options.get("calibration"):
        faults.append("--calibrate starts from the records, so --calibration would have no effect. Give one of them.")
    sources = {role: source for role in ROLES if listed(source := options.pop(role, None))}
    shared, notes = [], list[str]()
    with faults.gather():
        sources = with_own_tables(folder, sources, notes)
    with faults.gather():
        options = _shared_options({"report": False} | options)
        for role, source in sources.items():
            with faults.gather():
                shared.append(SharedTable(role, source, options))
        options = without_feeder_column(options)
    with faults.gather():
        check_out(out, folder)
        cases, warnings = find_feeders(folder, out, models="head" in sources)
    faults.raise_if_any()

    warnings += notes
    work = [
        Job(name, file, out, options, force, timeout, settings if headroom else None) for name, file in cases.items()
    ]
    work = _with_calibrations([replace(job, calibrate=calibrate) for job in work], warnings)
    # The runner is tried before anything is written, and stopped before the folder is tidied and given up.
    with ExitStack() as running:
        run = running.enter_context(_runner(jobs, scheduler, work[0]))
        with claimed(out), staged(out) as scratch, running:
            work = _with_rows(work, shared, scratch, warnings)
            table, reused, updated = _gather(run, work, warnings, progress)
    if (table.status == PENDING).any():
        warnings.append("The Dask scheduler was lost. The same command finishes what is left.")
    if gone := orphans(out, cases):
        warnings.append(f"These results have no case any more, and are left out of fleet.csv: {listing(gone)}.")
    return Fleet(out, table, reused, tuple(warnings), updated)


def _with_calibrations(work: list[Job], warnings: list[str]) -> list[Job]:
    """Where the calibration is a fleet's folder, each feeder takes its own from there."""
    options = dict(work[0].options)
    if not (fleet := options.pop("calibration", None)) or not is_ours(Path(fleet), FLEET_MARKER):
        return work
    own = {job.feeder: folder for job in work if (folder := Path(fleet, job.feeder, CALIBRATION)).is_dir()}
    if lacking := [job.feeder for job in work if job.feeder not in own]:
        warnings.append(
            f"{fleet} has no calibration of {listing(lacking)}, which run without it. --calibrate makes one."
        )
    return [
        replace(job, options=options | ({"calibration": str(own[job.feeder])} if job.feeder in own else {}))
        for job in work
    ]


def _with_rows(work: Sequence[Job], shared: Sequence[SharedTable], scratch: Path, warnings: list[str]) -> list[Job]:
    """Each job gets its rows of the shared tables, and those that are nobody's are listed."""
    feeders, file = {job.feeder: job.case_file for job in work}, work[0].out / UNMATCHED
    splits = {table: table.split(feeders, scratch) for table in shared}
    warnings += [warning for split in splits.values() for warning in split.warnings]
    file.unlink(missing_ok=True)
    if left := [(table.role, *one) for table, split in splits.items() for one in split.unmatched.items()]:
        write_csv(pd.DataFrame(left, columns=["table", "feeder", "rows"]), file)
        warnings.append(f"{UNMATCHED} lists all that is left out.")
    return [
        replace(job, tables={one.role: split.excerpts.get(job.feeder, one.name) for one, split in splits.items()})
        for job in work
    ]


def _gather(run: Runner, work: Sequence[Job], warnings: list[str], progress: bool) -> tuple[pd.DataFrame, int, int]:
    """The table, which is written even if the batch is interrupted, and the numbers of results reused and updated."""
    out, reused, updated, shortened = work[0].out, 0, 0, []
    rows: dict[str, Row] = {job.feeder: {"status": PENDING, "reason": "The batch has not reached it."} for job in work}
    _write_ranking(rows, out)  # at once, or a kill would leave the earlier table standing
    for layer in (MAP, HEADROOM_MAP):
        (out / layer).unlink(missing_ok=True)
    try:
        with progress_bar(len(work), "feeders", show=progress) as advance:
            for outcome in run(work):
                rows[outcome.feeder] = outcome.row
                reused, updated = reused + outcome.reused, updated + outcome.updated
                shortened += [outcome.feeder] * outcome.shortened
                warnings += _withdraw_earlier(outcome, out)
                advance(1)
    finally:
        table = _write_ranking(rows, out)
    if shortened:
        warnings.append(
            f"The readings of {listing(sorted(shortened))} start later than they did, and the days before have left "
            "the results. To keep the history, give it whole: a table may be a folder with a file for each night."
        )
    done = {name: out / name for name, row in rows.items() if row["status"] in (OK, PARTIAL)}
    join_geojson({name: folder / HEADROOM for name, folder in done.items()}, out / HEADROOM_MAP)
    if unplaced := join_geojson(done, out / MAP):
        warnings.append(f"These feeders are left out of {MAP}, until their cases give a crs: {listing(unplaced)}.")
    return table, reused, updated


def _write_ranking(rows: Mapping[str, Row], out: Path) -> pd.DataFrame:
    table = ranked(rows)
    write_table(table, out)
    write_index(out)
    return table


def _runner(jobs: int | None, scheduler: str | None, sample: Job) -> AbstractContextManager[Runner]:
    if scheduler is None:
        return local_runner(jobs or core_count())
    nearest = next(path for path in (sample.out, *sample.out.parents) if path.exists())
    return cluster_runner(scheduler, [sample.case_file.parent, nearest])


def _withdraw_earlier(outcome: Outcome, out: Path) -> list[str]:
    try:
        if not outcome.has_result:
            set_aside(out, outcome.feeder)
    except OSError as error:
        return [f"{out / outcome.feeder} holds an outdated result that cannot be moved: {error.strerror}."]
    return []


def _check_resources(jobs: int | None, scheduler: str | None, timeout: float) -> None:
    faults = Faults()
    if jobs is not None and scheduler is not None:
        faults.append("Give --jobs or --scheduler, not both: a cluster's size is set by its workers.")
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        faults.append(f"--jobs must be a whole number of at least 1, not {jobs!r}.")
    if scheduler is not None and not scheduler.strip():
        faults.append("--scheduler is empty. Give the address that `dask scheduler` prints.")
    if not (isinstance(timeout, int | float) and timeout > 0):
        faults.append(f"--timeout must be a number of seconds above 0, not {timeout!r}.")
    faults.raise_if_any()


def _shared_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Checked once here, so that a slip does not fail every feeder."""
    faults = Faults()
    known = options_of(Case(""))
    accepted = {}
    for name, value in options.items():
        if name in _SAME_FOR_ALL and isinstance(value, str | PathLike) and Path(value).is_file():
            accepted[name] = Path(value).absolute()
        elif name in _SAME_FOR_ALL:
            faults.append(f"--{name} must be a file that exists, not {str(value)[:200]}.")
        elif name in INPUTS:
            faults.append(f"Each feeder has its own {name}. Name it in that feeder's case.toml.")
        elif name not in known:
            faults.append(f'"{name}" is not an option.{did_you_mean(name, known)}')
    with faults.gather():
        checked = Case("", **{name: options[name] for name in known if name in options})
        accepted |= {name: getattr(checked, name) for name in known if name in options}
        if checked.inverters is not None:
            inverter_named(str(checked.inverters))
        if checked.calibration and not is_ours(Path(checked.calibration), FLEET_MARKER):
            calibration_file(checked.calibration)
        if checked.crs:
            coordinate_system(checked.crs)
        if checked.backend not in ("auto", *BUILT_IN):
            backend_factory(checked.backend)
    faults.raise_if_any()
    return accepted
