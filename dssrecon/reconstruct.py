"""Take a case through the pipeline, block by block, into a run folder."""

import json
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Bools, Ints
from dssrecon.core.case import CaseLike, as_case
from dssrecon.core.schedule import GAP, OK
from dssrecon.pipeline import Pipeline, Solved, blocks, open_case
from dssrecon.results.block import Block, solved_block
from dssrecon.results.folder import check_target, in_temporary_folder, staged_folder
from dssrecon.results.provenance import input_hashes
from dssrecon.results.recorder import Recorder
from dssrecon.results.run import MARKER, RUN_FILES, Run
from dssrecon.results.series import series_writer
from dssrecon.runtime import progress_bar, shipped_feeder, thread_count


def run(case: CaseLike, out: str | PathLike[str] | None = None, *, force: bool = False, progress: bool = False) -> Run:
    """Reconstruct every snapshot of a case into the run folder `out`.

    With no `out`, the folder is a temporary one that lasts as long as the result does.
    Raises `InputError`, with nothing written, if the inputs cannot be used.
    """
    case = as_case(case)
    return write_run(lambda: open_case(case), out, force=force, progress=progress)


def write_run(
    opened: Callable[[], AbstractContextManager[Pipeline]],
    out: str | PathLike[str] | None,
    *,
    force: bool,
    progress: bool,
) -> Run:
    if out is None:
        return in_temporary_folder(lambda folder: write_run(opened, folder, force=force, progress=progress))
    check_target(out, MARKER, force=force)
    with opened() as pipeline, staged_folder(out, MARKER, RUN_FILES, force=force) as folder:
        problem, _ = pipeline.problem, pipeline.choice  # its faults come before any file
        recorder = Recorder(problem)
        status = np.full(len(problem.head.timeline), GAP, dtype=object)
        with series_writer(problem, folder) as write, progress_bar(len(status), "snapshots", show=progress) as advance:
            solve_blocks(pipeline, np.arange(len(status)), status, write, recorder, advance)
        finish_run(pipeline, recorder, status, folder)
        add_report(pipeline, folder)
    return Run(out)


def demo(out: str | PathLike[str] | None = None, *, force: bool = False, progress: bool = False) -> Run:
    """Run a week of the synthetic 459-bus feeder that comes with the package."""
    return run(shipped_feeder() / "case.toml", out, force=force, progress=progress)


def solve_blocks(
    pipeline: Pipeline,
    snapshots: Ints,
    status: NDArray[np.object_],
    write: Callable[[Ints, Block], None],
    recorder: Recorder,
    advance: Callable[[int], object] = lambda _: None,
) -> None:
    """Solve these consecutive snapshots, write and record them, and fill in their `status`.

    Given a second core, each block's doubt is weighed while the next is solved.
    """
    problem = pipeline.problem

    def record(stretch: Ints, rows: Ints, solved: Solved) -> None:
        block = solved_block(rows, solved.status == OK, solved.estimate, solved.solution, problem.watch)
        write(stretch, block)
        recorder.add(block)
        advance(len(stretch))

    # A solver serves one thread. The doubt needs it until it has been weighed once, and always where controls move.
    may_share, ready = thread_count() > 1 and not problem.circuit.controls, False
    pending: list[Future[None]] = []
    # SciPy frees a sparse factorisation only in the thread that made it, so this one lets go of each block last.
    held: deque[Solved] = deque(maxlen=2)
    with ThreadPoolExecutor(1) as background:
        for stretch in blocks(problem, snapshots):
            rows = stretch[np.isfinite(problem.head.p_kw[stretch])]
            solved = _with_flows(pipeline.solve(rows))
            held.append(solved)
            status[rows] = solved.status
            while pending:
                pending.pop().result()
            if ready:
                pending.append(background.submit(record, stretch, rows, solved))
            else:
                record(stretch, rows, solved)
                ready = may_share
        while pending:
            pending.pop().result()


def _with_flows(solved: Solved) -> Solved:
    flows = solved.solution.flows()
    return solved._replace(solution=replace(solved.solution, flows=lambda: flows))


def finish_run(
    pipeline: Pipeline,
    recorder: Recorder,
    status: NDArray[np.object_],
    folder: Path,
    only: Bools | None = None,
    **more: Any,
) -> None:
    """Write all but the series and the report, with `more` in run.json, and `only` those rows of snapshots.csv."""
    case, choice = pipeline.problem.case, pipeline.choice
    about = {"backend": choice.name, "backend_check": choice.check, "findings": pipeline.method.findings(), **more}
    info = recorder.write(folder, status, input_hashes(case, pipeline.network.files), about, pipeline.warnings, only)
    (folder / MARKER).write_text(json.dumps(info, indent=2, allow_nan=False), encoding="utf-8")


def add_report(pipeline: Pipeline, folder: Path) -> None:
    """If the case asks for one."""
    if pipeline.problem.case.report:
        from dssrecon.reporting.build import write_report

        write_report(Run(folder))
