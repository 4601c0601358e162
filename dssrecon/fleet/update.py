"""Write a feeder's run folder week by week, taking the weeks that have not changed from its earlier result."""

from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from dssrecon.cache import dump, load
from dssrecon.core.arrays import Bools
from dssrecon.core.schedule import GAP
from dssrecon.fleet.store import HISTORY
from dssrecon.fleet.weeks import History, Outline, Solved, Week, outline_of, standing
from dssrecon.methods.memory import Memory, OutdatedError
from dssrecon.pipeline import Pipeline
from dssrecon.reconstruct import add_report, finish_run, solve_blocks
from dssrecon.results.recorder import Recorder
from dssrecon.results.run import SERIES
from dssrecon.results.series import series_writer
from dssrecon.results.splice import Source, Stretch, splice


def update(pipeline: Pipeline, setting: str, stage: Path, earlier: Path | None) -> bool:
    """Returns whether any week was taken from the whole result in `earlier`, which is left as it is."""
    outline = outline_of(pipeline.problem, setting)
    # Where a control stands depends on all that came before.
    history = load(earlier / HISTORY) if earlier and not pipeline.problem.circuit.controls else None
    if earlier and isinstance(history, History) and (kept := standing(history, outline)):
        with suppress(OutdatedError):
            _write(
                pipeline.again(Memory(history.memory, _stands(outline, kept))), outline, stage, kept, (earlier, history)
            )
            return True
    _write(pipeline, outline, stage, {}, None)
    return False


def _stands(outline: Outline, kept: dict[Week, Solved]) -> Bools:
    return np.repeat([week in kept for week in outline.weeks], [week.stop - week.start for week in outline.weeks])


def _write(
    pipeline: Pipeline, outline: Outline, stage: Path, kept: dict[Week, Solved], earlier: tuple[Path, History] | None
) -> None:
    problem, solved = pipeline.problem, []
    recorder = Recorder(problem)
    status = np.full(len(problem.head.timeline), GAP, dtype=object)
    with series_writer(problem, stage) as write:
        for week in outline.weeks:
            span = slice(week.start, week.stop)
            if week in kept:
                status[span] = [word for word, count in kept[week].status for _ in range(count)]
                solved.append(kept[week])
            else:
                solve_blocks(pipeline, np.arange(week.start, week.stop), status, write, recorder)
                runs = [(word, len(list(run))) for word, run in groupby(status[span])]
                solved.append(Solved(recorder.take(span), runs, taught=not kept))
    for week, one in zip(outline.weeks, solved, strict=True):
        recorder.restore(slice(week.start, week.stop), one.recorded)
    learned_until = str(problem.head.timeline.time[-1])
    if earlier:
        (folder, history), stands = earlier, _stands(outline, kept)
        learned_until, about = history.learned_until, {"snapshots_kept": int(stands.sum())}
        finish_run(pipeline, recorder, status, stage, ~stands, update=about | {"learned_until": learned_until})
        for name in ("snapshots.csv", *(f"{name}.{problem.case.format}" for name in SERIES)):
            if (stage / name).exists():
                _add_kept_weeks(
                    stage / name, Source(folder / name, history.outline.weeks[-1].stop), outline.weeks, kept
                )
        outline = replace(outline, capacity_kw=history.outline.capacity_kw)  # or it could creep, night by night
    else:
        finish_run(pipeline, recorder, status, stage)
    add_report(pipeline, stage)
    dump(History(outline, solved, pipeline.memory.held, learned_until), stage / HISTORY)


def _add_kept_weeks(file: Path, old: Source, weeks: list[Week], kept: dict[Week, Solved]) -> None:
    """`file` holds the other weeks."""
    new = Source(file.replace(file.with_stem("new")), sum(week.stop - week.start for week in weeks if week not in kept))
    stretches, taken = [], 0
    for is_kept, group in groupby(weeks, kept.__contains__):
        run = list(group)
        start, stop = run[0].start, run[-1].stop
        stretches.append(Stretch(old, start, stop) if is_kept else Stretch(new, taken, taken + stop - start))
        taken += 0 if is_kept else stop - start
    try:
        splice(stretches, file)
    except ValueError as error:
        raise OutdatedError(file.name) from error
    finally:
        new.file.unlink()
