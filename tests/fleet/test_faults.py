"""A fault costs one feeder, and an interruption costs nothing."""

import json
import os
import signal

import pytest

import dssrecon
from tests.fleet.fleets import NAMES, PATIENCE_S, has_ended, read_table, results, started_batch, visits, wait_for
from tests.support import MASTER, cli, write_case


def test_each_fault_fails_its_own_feeder_alone(cases, out, undisturbed):
    reasons = {
        "bad/table": 'contracts.csv, row 2: bus "Z" is not in the network',
        "bad/toml": "not valid TOML",
        "bad/redirect": '"Gone.dss" was not found',
        "bad/engine crash": "Master.dss, line 17: OpenDSS crashed",
        "east/a/crash": "crashed or was killed with SIGSEGV",
        "east/b/hang": "Timed out after",
        "west/bug": "Unexpected KeyError",
        "index.html": 'needs the name "index.html" for itself',
        ".work/a": 'needs the name ".work" for itself',
    }
    for name in reasons:
        write_case(cases / name, extra='backend = "faulty"')
        (cases / name / "fault").write_text(name.rpartition("/")[2])
    write_case(cases / "bad/table", contracts="bus,kind,capacity_kw\nZ,load,5\n")
    write_case(cases / "bad/toml", extra="method")
    write_case(cases / "bad/redirect", MASTER + "Redirect Gone.dss\n")
    write_case(cases / "bad/engine crash", MASTER + "New Sensor.s Element=Line.Main1 kWs=[1 2 3] kvars=[1 2 3]\n")

    # Twice what the whole fleet and its imports took on this machine, however busy it is.
    timeout_s = max(2 * undisturbed.took_s, 8)
    outcome = cli("batch", cases, "--out", out, "--jobs", 1, "--timeout", timeout_s)
    assert outcome.exit_code == 1
    assert "14: 5 ok, 9 failed" in outcome.stdout
    table = read_table(out)
    assert list(table.status) == ["failed"] * len(reasons) + ["ok"] * len(NAMES)
    for name, reason in reasons.items():
        assert reason in table.reason[name]
    assert results(out) | {"fleet.csv": None} == undisturbed.results | {"fleet.csv": None}
    assert has_ended(visits(cases / "east/b/hang")[0]["pid"])


def hang(feeder):
    (feeder / "fault").write_text("hang")


def hanging_worker(feeder, batch):
    """Waits until a worker is stuck in the feeder, and lifts the fault for the next."""
    pid = wait_for(lambda: visits(feeder), alive=batch)[0]["pid"]
    (feeder / "fault").unlink()
    return pid


def test_a_killed_worker_is_replaced(cases, out, undisturbed):
    hang(cases / "east/b")
    with started_batch(cases, out, "--jobs", 2) as batch:
        os.kill(hanging_worker(cases / "east/b", batch), signal.SIGKILL)
        _, stderr = batch.communicate(timeout=PATIENCE_S)
    assert batch.returncode == 0, stderr
    assert results(out) == undisturbed.results


@pytest.mark.parametrize("how", ["kill the parent", "kill them all", "Ctrl-C"])
def test_the_same_command_finishes_an_interrupted_batch(cases, out, undisturbed, how):
    hang(cases / "west/c")
    with started_batch(cases, out, "--jobs", 1) as batch:
        worker = hanging_worker(cases / "west/c", batch)
        with pytest.raises(dssrecon.InputError, match="Another batch is writing"):
            dssrecon.batch(cases, out)
        send = os.kill if how == "kill the parent" else os.killpg
        send(batch.pid, signal.SIGINT if how == "Ctrl-C" else signal.SIGKILL)
        batch.wait(PATIENCE_S)
        wait_for(lambda: has_ended(worker))
        if how == "Ctrl-C":
            assert (batch.returncode, "Traceback" in batch.stderr.read()) == (130, False)
    assert read_table(out).status["west/c"] == "pending"
    assert not (out / "west/c").exists()

    outcome = cli("batch", cases, "--out", out, "--jobs", 1, "--json")
    assert (outcome.exit_code, json.loads(outcome.stdout)["reused"]) == (0, 3)
    assert [len(visits(cases / name)) for name in NAMES] == [1, 1, 1, 2, 1]
    assert results(out) == undisturbed.results


def test_one_worker_with_one_thread_does_them_all(undisturbed):
    seen = {(visit["pid"], visit["threads"]) for name in NAMES for visit in visits(undisturbed.cases / name)}
    [(pid, threads)] = seen
    assert (pid != os.getpid(), threads, has_ended(pid)) == (True, 1, True)
