"""Try a change on a reconstructed period, and get a run to compare."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike

from dssrecon.core.case import Case, CaseLike, as_case
from dssrecon.errors import InputError
from dssrecon.pipeline import Pipeline, open_case
from dssrecon.reconstruct import write_run
from dssrecon.results.run import Run
from dssrecon.studies.headroom.change import Change
from dssrecon.studies.headroom.changed import Changed


def what_if(
    case: CaseLike,
    change: Change,
    out: str | PathLike[str] | None = None,
    *,
    force: bool = False,
    progress: bool = False,
) -> Run:
    """The run that the case would have given with this change, had the customers and the supply done the same.

    The period is reconstructed on the feeder as it was, and only then is the change made.
    Raises `InputError`, with nothing written, if the case or the change cannot be used.
    """
    return write_run(partial(open_changed, as_case(case), change), out, force=force, progress=progress)


@contextmanager
def open_changed(case: Case, change: Change | None) -> Iterator[Pipeline]:
    if not isinstance(change, Change | None):
        raise InputError(f"The change must be a dssrecon.Change, not a {type(change).__name__}.")
    with open_case(case) as pipeline, ExitStack() as stack:
        yield Changed(pipeline, change, stack) if change else pipeline
