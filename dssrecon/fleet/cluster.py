"""Run jobs on a Dask cluster whose workers see our files under the same paths.

Each Dask thread hands its feeder to a worker process of ours, so that a crash or a time-out does not
take down a Dask worker and the other feeders on it.
"""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dssrecon.errors import Faults, InputError
from dssrecon.fleet.job import Job, Outcome, failure
from dssrecon.fleet.worker import Runner, Workers

_workers = Workers()  # those of the Dask worker that imports this module


@contextmanager
def cluster_runner(address: str, shared_paths: Sequence[Path]) -> Iterator[Runner]:
    """The outcomes stop short if the scheduler is lost."""
    try:
        import distributed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from error
    try:  # first, since a client that fails on this takes a minute to close
        distributed.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError) as error:
        raise InputError(f'--scheduler must be an address such as tcp://HOST:8786, not "{address}".') from error
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:  # the last for TLS with no certificates
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from error

    def run(jobs: Sequence[Job]) -> Iterator[Outcome]:
        waiting = dict(zip(client.map(_attend, jobs, pure=False), jobs, strict=True))
        for future in distributed.as_completed(waiting, loop=client.loop):
            job = waiting.pop(future)
            try:
                yield future.result()
            except CancelledError:
                return
            except Exception as error:  # such as a Dask worker that died under it time after time
                yield failure(job, f"Dask could not run it: {type(error).__name__}: {error}")

    with client:
        _check_workers(client, shared_paths)
        yield run


def _check_workers(client: Any, paths: Sequence[Path]) -> None:
    ours = version("dssrecon")

    def inspect() -> str:  # nested, so that it travels whole to a worker that lacks this package
        if (theirs := version("dssrecon")) != ours:
            return f"has dssrecon {theirs}, but this is {ours}. Install the same version."
        unseen = [path for path in paths if not path.exists()]
        return f"cannot see {unseen[0]}. It needs the cases and --out under the same paths." if unseen else ""

    faults = Faults()
    for worker, answer in client.run(inspect, on_error="return").items():
        if answer:
            faults.append(f"The Dask worker {worker} {answer if isinstance(answer, str) else 'has no dssrecon.'}")
    faults.raise_if_any()


def _attend(job: Job) -> Outcome:
    # A Dask worker is a daemon, which may have no children lest they outlive it. Ours end when it does.
    multiprocessing.current_process().daemon = False
    return _workers.attend(job)
