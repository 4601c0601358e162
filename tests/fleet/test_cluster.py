"""A real Dask scheduler and workers, on loopback alone."""

import json
import socket
from contextlib import suppress
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client

import dssrecon
from tests.fleet.fleets import (
    NAMES,
    PATIENCE_S,
    has_ended,
    heads,
    pretend_version,
    read_table,
    results,
    started,
    started_batch,
    visits,
    wait_for,
    write_utility,
)
from tests.support import write_case

# Even with no dashboard, each serves its health over HTTP.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(tmp_path):
    file = tmp_path / "scheduler.json"

    def read_address():
        with suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]

    with started("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file) as scheduler:
        address = wait_for(read_address, alive=scheduler)
        sizes = ("--nworkers", 2, "--nthreads", 1, "--local-directory", tmp_path / "dask")
        with started("dask", "worker", address, *LOOPBACK, *sizes):
            with Client(address, set_as_default=False, timeout=PATIENCE_S) as client:
                client.wait_for_workers(2, timeout=PATIENCE_S)
            yield SimpleNamespace(address=address, scheduler=scheduler)


def test_the_local_results_despite_a_crash_and_a_lost_worker(cases, out, cluster, undisturbed, monkeypatch):
    case = write_case(cases / "crash", extra='backend = "faulty"')
    (cases / "crash/fault").write_text("crash")
    (cases / "east/b/fault").write_text("hang")
    with started_batch(cases, out, "--scheduler", cluster.address) as batch:
        worker = wait_for(lambda: visits(cases / "east/b"), alive=batch)[0]["pid"]
        (cases / "east/b/fault").unlink()
        dask_worker = psutil.Process(worker).parent()
        assert dask_worker.pid != batch.pid
        dask_worker.kill()
        stdout, stderr = batch.communicate(timeout=PATIENCE_S)
    assert (batch.returncode, "6: 5 ok, 1 failed" in stdout) == (1, True), stderr
    assert "SIGSEGV" in read_table(out).reason["crash"]
    wait_for(lambda: has_ended(worker))

    case.unlink()
    assert dssrecon.batch(cases, out, scheduler=cluster.address).reused == len(NAMES)
    assert results(out) == undisturbed.results

    tables = write_utility(utility := out.parent / "utility", ["007", "8"])
    fleet = dssrecon.batch(utility / "models", utility / "out", scheduler=cluster.address, method="paper", **tables)
    measured_kw = [dssrecon.Run(fleet.folder / name).snapshots().p_measured_kw[0] for name in ("007", "8")]
    assert measured_kw == list(heads(["007", "8"], 1).p_kw)

    pretend_version(out.parent, monkeypatch)
    with pytest.raises(dssrecon.InputError, match="but this is 99"):
        dssrecon.batch(cases, out, scheduler=cluster.address)


def test_a_lost_scheduler_leaves_the_rest_for_later(cases, out, cluster, undisturbed):
    (cases / "east/b/fault").write_text("hang")
    with started_batch(cases, out, "--scheduler", cluster.address) as batch:
        wait_for(lambda: visits(cases / "east/b"), alive=batch)
        (cases / "east/b/fault").unlink()
        cluster.scheduler.kill()
        _, stderr = batch.communicate(timeout=PATIENCE_S)
    assert (batch.returncode, "The Dask scheduler was lost" in stderr) == (1, True), stderr
    assert read_table(out).status["east/b"] == "pending"
    assert dssrecon.batch(cases, out, jobs=1).ok
    assert results(out) == undisturbed.results


def test_no_scheduler_at_the_address(cases, out):
    with socket.socket() as held, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        held.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(dssrecon.InputError, match="no Dask scheduler answers"):
            dssrecon.batch(cases, out, scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")
    assert not out.exists()
