"""Small synthetic fleets, and ways to watch and compare their runs."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pandas as pd
import psutil

from dssrecon.fleet.job import Job
from dssrecon.fleet.work import attend
from tests.support import CONTRACTS, MASTER, head_frame, write_case

NAMES = ("east/a", "east/b", "east/b/spur", "west/c", "west/d")
PATIENCE_S = 240  # only a failing test waits this long


def write_fleet(folder, names=NAMES):
    """Each feeder has its own demand, so that results which are mixed up differ."""
    for number, name in enumerate(names):
        head = head_frame(6)
        head[["p_kw", "q_kvar"]] *= 1 + number / 4
        write_case(folder / name, head=head, extra='backend = "faulty"\nmethod = "paper"\n')
    return folder


def heads(ids, snapshots, start="2024-05-06"):
    """One table, in order of time."""
    head = head_frame(snapshots, start=start)
    own = [head.assign(p_kw=head.p_kw + number, feeder=name) for number, name in enumerate(ids)]
    return pd.concat(own).sort_values("time", kind="stable", ignore_index=True)[["feeder", *head]]


def write_utility(folder, ids):
    """The folder "models", and the tables, whose paths are returned."""
    for name in ids:
        (folder / "models" / name).mkdir(parents=True)
        (folder / "models" / name / "Master.dss").write_text(MASTER)
    header, *rows = CONTRACTS.splitlines()
    lines = [f"{header},feeder", *(f"{row},{name}" for row in rows for name in ids)]
    (folder / "contracts.csv").write_text("\n".join(lines))
    heads(ids, 6).to_parquet(folder / "head.parquet")
    return {"head": folder / "head.parquet", "contracts": folder / "contracts.csv"}


def night(case, out, force=False):
    """One feeder's work, in this process."""
    outcome = attend(Job(case.parent.name, case, out, {}, force, PATIENCE_S))
    assert outcome.has_result, outcome.row
    return outcome


def pretend_version(folder, monkeypatch):
    """From here on, this process and its own workers take dssrecon for version 99."""
    (about := folder / "site/dssrecon-99.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Name: dssrecon\nVersion: 99\n")
    monkeypatch.syspath_prepend(about.parent)


def visits(feeder):
    """Who has begun to solve the feeder in this folder, in order."""
    file = feeder / "visits"
    return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []


def results(out):
    """Every file's content by its path, but for the cache, the paths in run.json, its receipt, and the page's title."""
    found = {}
    for file in out.rglob("*"):
        name = file.relative_to(out).as_posix()
        if file.name == "run.json":
            found[name] = json.loads(file.read_text()) | {"inputs": None}
        elif file.is_file() and file.parent.name != ".cache":
            found[name] = None if file.name in (".receipt.json", "index.html") else file.read_bytes()
    return found


def read_table(out):
    return pd.read_csv(out / "fleet.csv", index_col="feeder", dtype={"feeder": str})


def wait_for(condition, *, alive=None):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never came about"
        assert alive is None or alive.poll() is None, "the process ended first"
        time.sleep(0.02)
    return found


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def started(module, *arguments, **options):
    """A program in a process group of its own, of which nothing outlives the block."""
    program = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(program, start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def started_batch(cases, out, *options):
    return started("dssrecon", "batch", cases, "--out", out, *options, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
