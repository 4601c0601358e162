"""Worker processes that are reused, and whose crash or hang costs one feeder.

Each is alone in an executor of its own, because a shared one fails all its tasks when one process dies.
"""

import faulthandler
import gc
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import TypeAlias

from loky import BrokenProcessPool, ProcessPoolExecutor  # type: ignore[import-untyped]

from dssrecon.fleet.job import Job, Outcome, failure
from dssrecon.runtime import THREADS_VARIABLE, keep_freed_memory

_ONE_THREAD = dict.fromkeys((THREADS_VARIABLE, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# An idle process ends after this, so that a cluster gets its memory back between batches.
_IDLE_S = 60
_ATTEMPTS = 2
_SENDER_S = 5


class _Worker:
    def __init__(self) -> None:
        self._their_end, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(
            1, timeout=_IDLE_S, initializer=_start, initargs=(self._their_end,), env=_ONE_THREAD
        )

    def attend(self, job: Job) -> Outcome:
        # Apart, so that the time to start a process is not charged to a feeder. OpenDSS on Windows
        # cannot load under the fault handler, which loky turns on.
        self._executor.submit(faulthandler.disable).result()
        timeout_s = min(job.timeout_s, threading.TIMEOUT_MAX)
        outcome: Outcome = self._executor.submit(_attend, job).result(timeout_s)
        return outcome

    def kill(self) -> None:
        sender = getattr(getattr(self._executor, "_call_queue", None), "_thread", None)
        self._executor.shutdown(kill_workers=True)
        if sender:  # it frees the queue's semaphores, and loky warns of a leak if we exit first
            sender.join(_SENDER_S)
        self._lifeline.close()
        self._their_end.close()


class Workers:
    """As many processes as there are threads that call `attend` at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._all: set[_Worker] = set()
        self._closed = False

    def attend(self, job: Job) -> Outcome:
        # A crash gets a second try in a new process: an earlier feeder or the system may have caused it.
        for attempt in range(_ATTEMPTS):
            worker = self._take(fresh=attempt > 0)
            try:
                outcome = worker.attend(job)
            except TimeoutError:
                self._drop(worker)
                return failure(job, f"Timed out after {job.timeout_s:g} s. Allow more with --timeout.")
            except BrokenProcessPool as error:
                self._drop(worker)
                code = re.search(r"\{(\w+\(-?\d+\))", str(error))
            else:
                self._idle.append(worker)
                return outcome
        how = f" with {code[1]}" if code else ""
        return failure(job, f"Its worker crashed or was killed{how}, and so did a second one. Memory may have run out.")

    def close(self) -> None:
        """Kill them all, also in mid-feeder."""
        with self._lock:
            self._closed = True
        for worker in list(self._all):
            self._drop(worker)

    def _take(self, *, fresh: bool) -> _Worker:
        with self._lock:
            if self._closed:
                raise RuntimeError("The workers have been closed.")
            worker = self._idle.pop() if self._idle and not fresh else _Worker()
            self._all.add(worker)
            return worker

    def _drop(self, worker: _Worker) -> None:
        with self._lock:
            if worker not in self._all:
                return
            self._all.remove(worker)
        worker.kill()


def _start(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    keep_freed_memory()
    threading.Thread(target=_follow_parent, args=(lifeline,), daemon=True).start()
    with suppress(ImportError):  # `_attend` raises it again, where it is not taken for a crash
        import_module("dssrecon.fleet.work")
    gc.freeze()  # loky collects every second, and need not walk the imported modules


def _follow_parent(lifeline: Connection) -> None:
    """Nothing is ever sent: the pipe closes when the parent dies, however it does."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _attend(job: Job) -> Outcome:
    from dssrecon.fleet.work import attend

    return attend(job)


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
