"""Run jobs on this machine's cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from typing import TypeAlias

from dssrecon.fleet.job import Job, Outcome
from dssrecon.fleet.worker import Workers

Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[Outcome]]  # gives outcomes as they come


@contextmanager
def local_runner(processes: int) -> Iterator[Runner]:
    threads = ThreadPoolExecutor(processes)
    with threads, closing(Workers()) as workers:

        def run(jobs: Sequence[Job]) -> Iterator[Outcome]:
            return (done.result() for done in as_completed([threads.submit(workers.attend, job) for job in jobs]))

        try:
            yield run
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
