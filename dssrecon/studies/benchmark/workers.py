"""Independent jobs on all cores."""

import faulthandler
import signal
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import as_completed
from contextlib import contextmanager
from typing import Any, TypeAlias

from loky import ProcessPoolExecutor  # type: ignore[import-untyped]
from threadpoolctl import threadpool_limits

from dssrecon.runtime import THREADS_VARIABLE, thread_count

Jobs: TypeAlias = Mapping[Hashable, Callable[[], Any]]
Runner: TypeAlias = Callable[[Jobs], dict[Hashable, Any]]

_MOST_WORKERS = 8  # each holds its own pandapower
_IDLE_S = 60  # so that none outlives a killed parent for long


@contextmanager
def open_workers(advance: Callable[[int], object]) -> Iterator[Runner]:
    """Gives a function that does jobs and returns their results under the same keys."""

    def here(jobs: Jobs) -> dict[Hashable, Any]:
        results = {}
        for key, job in jobs.items():
            results[key] = _on_one_thread(job)
            advance(1)
        return results

    def in_pool(jobs: Jobs) -> dict[Hashable, Any]:
        futures = {key: pool.submit(_in_worker, job) for key, job in jobs.items()}
        for future in as_completed(futures.values()):
            future.result()
            advance(1)
        return {key: future.result() for key, future in futures.items()}

    count = min(thread_count(), _MOST_WORKERS)
    if count == 1:
        yield here
        return
    pool = ProcessPoolExecutor(
        count,
        timeout=_IDLE_S,
        initializer=signal.signal,  # Ctrl-C is the parent's to handle
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=dict.fromkeys((THREADS_VARIABLE, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    )
    try:
        yield in_pool
    finally:
        pool.shutdown(kill_workers=True)


def _in_worker(job: Callable[[], Any]) -> Any:
    faulthandler.disable()  # loky turns it on, and OpenDSS on Windows cannot load under it
    return _on_one_thread(job)


def _on_one_thread(job: Callable[[], Any]) -> Any:
    with threadpool_limits(1):
        return job()
