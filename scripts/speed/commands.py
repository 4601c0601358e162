"""The whole command, each time in a new process."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from speed.figure import Figure

_SMALL_STREET_BUSES = 2_000
_STREET_SNAPSHOTS = 672


class Cost(NamedTuple):
    wall_s: float
    peak_gb: float
    rows: int = 0  # of voltages written
    written_gb: float = 0.0


def process(arguments: Sequence[object], checkout: Path | None = None) -> Cost:
    """`python -m` takes the package from its working folder, if it is there."""
    # Peak memory carries over from the parent, so a small process in between starts the one that is measured.
    measure = (
        "import os, subprocess, sys, time; start_s = time.perf_counter()\n"
        "child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)\n"
        "_, status, usage = os.wait4(child.pid, 0)\n"
        "print(time.perf_counter() - start_s, usage.ru_maxrss / 1e6); sys.exit(status != 0)"
    )
    command = [sys.executable, "-S", "-c", measure, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=checkout)
    if done.returncode:
        raise SystemExit(done.stderr)
    wall_s, peak_gb = map(float, done.stdout.split())
    return Cost(wall_s, peak_gb)


def run(scratch: Path, arguments: Sequence[object], checkout: Path | None = None) -> Cost:
    out = scratch / "run"
    cost = process(["-m", "dssrecon", "run", *arguments, "--out", out], checkout)
    rows = pq.read_metadata(out / "voltages.parquet").num_rows
    written_gb = sum(file.stat().st_size for file in out.iterdir()) / 1e9
    shutil.rmtree(out)
    os.sync()  # so that the disk's backlog does not fall on the next run
    time.sleep(0.2)
    return cost._replace(rows=rows, written_gb=written_gb)


def case_arguments(case: Path, head: str | Path = "head.csv", contracts: str = "contracts.csv") -> list[object]:
    return [case / "network" / "Master.dss", "--head", case / head, "--contracts", case / contracts, "--no-report"]


def refined_against_paper(scratch: Path, case: Path, repeats: int) -> Figure:
    """With every reading that the case has, which is the most work for the refined method."""
    arguments = [*case_arguments(case, "head_per_phase.csv", "contracts_energy.csv"), "--sensors", case / "sensors.csv"]
    pairs = [[run(scratch, [*arguments, "--method", m]) for m in ("refined", "paper")] for _ in range(repeats)]
    refined, paper = (float(np.median([cost.wall_s for cost in costs])) for costs in zip(*pairs, strict=True))
    return Figure("`refined` over `paper`, with sensors", refined, paper)


def over_a_year(scratch: Path, case: Path, count: int, against: Path | None, repeats: int) -> Iterator[Figure]:
    head = pd.read_csv(case / "head.csv")
    costs = []
    for size in (count // 10, count):
        time_column = pd.date_range(head.time[0], periods=size, freq="15min")
        head.iloc[np.arange(size) % len(head)].assign(time=time_column).to_csv(scratch / "head.csv", index=False)
        costs.append(run(scratch, case_arguments(case, scratch / "head.csv")))
    tenth, year = costs
    what = f"Peak memory for {count:,} snapshots"
    yield Figure(what, year.peak_gb, 1, most=1, unit="GB", remark=f"{tenth.peak_gb:.2f} GB for a tenth of them")
    yield Figure("Ten times the snapshots", year.wall_s, tenth.wall_s, most=12, remark=f"{year.rows:,} voltages")
    if against:
        arguments = case_arguments(case, scratch / "head.csv")
        pairs = [(run(scratch, arguments), run(scratch, arguments, against)) for _ in range(repeats)]
        year, other = sorted(pairs, key=lambda pair: pair[0].wall_s / pair[1].wall_s)[repeats // 2]
        each = ", ".join(f"{ours.wall_s / theirs.wall_s:.2f}" for ours, theirs in pairs)
        yield Figure("The year's time, over the other version's", year.wall_s, other.wall_s, most=1, remark=each)
        yield Figure("Its bytes, over the other version's", year.written_gb, other.written_gb, most=1 / 3, unit="GB")


def with_more_buses(scratch: Path) -> Figure:
    small, large = (run(scratch, _street(scratch, _SMALL_STREET_BUSES * times)) for times in (1, 10))
    remark = f"{_SMALL_STREET_BUSES * 10:,} buses, {_SMALL_STREET_BUSES * 5:,} customers, {large.peak_gb:.2f} GB"
    return Figure("Ten times the buses, for a synthetic week", large.wall_s, small.wall_s, most=12, remark=remark)


def _street(folder: Path, buses: int) -> list[object]:
    """A synthetic network of radial arms, each of 100 buses with a single-phase home on every other one."""
    random = np.random.default_rng(0)
    lines = [
        "Set DefaultBaseFrequency=50",
        "New Circuit.Synthetic bus1=grid basekV=20 MVAsc3=5000 MVAsc1=5000",
        f"New Transformer.T buses=[grid bar] conns=[delta wye] kVs=[20 0.4] kVAs=[{buses} {buses}] XHL=4",
        "New LineCode.main nphases=3 R1=0.2 X1=0.08 R0=0.8 X0=0.32 C1=0 C0=0 units=km normamps=275",
    ]
    for bus in range(buses):
        before = f"b{bus - random.integers(1, min(bus % 100, 3) + 1)}" if bus % 100 else "bar"
        lines.append(f"New Line.l{bus} bus1={before} bus2=b{bus} linecode=main length=8 units=m")
    (folder / "network").mkdir(exist_ok=True)
    (folder / "network" / "Master.dss").write_text("\n".join([*lines, "Set VoltageBases=[20 0.4]", "CalcVoltageBases"]))
    homes = pd.DataFrame({"bus": [f"b{bus}" for bus in range(1, buses, 2)], "kind": "load", "capacity_kw": 6.9})
    homes.assign(phases=random.integers(1, 4, len(homes))).to_csv(folder / "contracts.csv", index=False)
    week = pd.date_range("2024-05-06", periods=_STREET_SNAPSHOTS, freq="15min")
    p_kw = len(homes) * random.uniform(0.3, 1.2, len(week))
    pd.DataFrame({"time": week, "p_kw": p_kw, "q_kvar": 0.3 * p_kw}).to_csv(folder / "head.csv", index=False)
    return case_arguments(folder)
