"""Time `dssrecon batch` on a synthetic fleet with one worker and with two, and follow the workers' memory.

    python scripts/benchmark_fleet.py [--feeders 1000] [--keep all] [--folder DIR]

Run it on an idle machine with at least two cores. It prints the Markdown of docs/fleets.md, and exits with
status 1 if a target is missed. It needs psutil, which the cluster extra brings.
"""

import argparse
import json
import platform
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil  # type: ignore[import-untyped]

from dssrecon.runtime import core_count

SEED = 8
BUSES = (20, 460)  # drawn evenly on a log scale
WEEK = pd.date_range("2024-05-06", periods=672, freq="15min")
LARGE_FLEET = 50_000
LEAST_SPEED_UP = 1.7
MOST_GROWTH_MB = 0.15  # for each feeder: a tenth of what one leaked OpenDSS context holds
_SAMPLE_S = 0.5
_MASTER = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.Synthetic bus1=grid basekV=20 pu=1.02 MVAsc3=200 MVAsc1=200
New Transformer.T buses=[grid b0] conns=[delta wye] kVs=[20 0.4] kVAs=[{kva} {kva}] XHL=4 %loadloss=1
New LineCode.main nphases=3 R1=0.206 X1=0.08 R0=0.82 X0=0.32 C1=0 C0=0 units=km normamps=275
Redirect Lines.dss
Set VoltageBases=[20 0.4]
CalcVoltageBases
"""


@dataclass(frozen=True)
class Timing:
    wall_s: float
    cpu_s: float  # of the parent, the workers and all that they started
    memory_mb: list[list[float]]  # resident, by worker process and sample


def write_feeder(folder: Path, rng: np.random.Generator) -> int:
    """A radial three-phase feeder with a single-phase home on every third bus. Returns its number of buses."""
    buses = round(np.exp(rng.uniform(*np.log(BUSES))))
    lines = []
    for bus in range(1, buses - 1):
        before = bus - 1 if rng.random() < 0.8 else rng.integers(bus // 3 + 1)
        length = f"length={rng.uniform(5, 25):.1f} units=m"
        lines.append(f"New Line.l{bus} bus1=b{before} bus2=b{bus} linecode=main {length}\n")
    homes = pd.DataFrame({"bus": [f"b{bus}" for bus in range(2, buses - 1, 3)], "kind": "load"})
    homes["capacity_kw"] = rng.choice([3.45, 6.9, 10.35], len(homes))
    homes["phases"] = rng.integers(1, 4, len(homes))
    roofs = homes.sample(frac=0.2, random_state=rng).assign(kind="pv", capacity_kw=3.68)

    hour = WEEK.hour.to_numpy() + WEEK.minute.to_numpy() / 60
    day = 1 + 0.5 * np.cos(2 * np.pi * (hour - 19) / 24)
    load_kw = 0.09 * homes.capacity_kw.sum() * day * rng.lognormal(0, 0.1, len(WEEK))
    sun = np.sin(np.pi * (hour - 6) / 14).clip(0) * rng.uniform(0.3, 0.8, 7).repeat(96)
    head = pd.DataFrame({"p_kw": load_kw - roofs.capacity_kw.sum() * sun, "q_kvar": 0.3 * load_kw}, WEEK)

    folder.mkdir(parents=True)
    (folder / "Master.dss").write_text(_MASTER.format(kva=max(50, 2 * len(homes))))
    (folder / "Lines.dss").write_text("".join(lines))
    pd.concat([homes, roofs]).to_csv(folder / "contracts.csv", index=False)
    head.round(3).to_csv(folder / "head.csv", index_label="time")
    (folder / "case.toml").write_text('network = "Master.dss"\nhead = "head.csv"\ncontracts = "contracts.csv"\n')
    return int(buses)


def time_batch(cases: Path, out: Path, jobs: int, keep: str, *, reused: int = 0) -> Timing:
    """The whole command, from its start to its exit."""
    options = ["--out", str(out), "--jobs", str(jobs), "--keep", keep, "--json"]
    memory_mb: dict[int, list[float]] = defaultdict(list)
    before, start_s = psutil.Process().cpu_times(), time.perf_counter()
    with tempfile.TemporaryFile() as printed:
        parent = psutil.Popen([sys.executable, "-m", "dssrecon", "batch", str(cases), *options], stdout=printed)
        while True:
            with suppress(psutil.TimeoutExpired):
                parent.wait(_SAMPLE_S)
                break
            with suppress(psutil.Error):  # one has just ended
                for child in parent.children():
                    if "popen_loky" in " ".join(child.cmdline()):
                        memory_mb[child.pid].append(child.memory_info().rss / 1e6)
        wall_s, after = time.perf_counter() - start_s, psutil.Process().cpu_times()
        printed.seek(0)
        summary = json.load(printed)
    if summary["ok"] != summary["feeders"] or summary["reused"] != reused:
        reason = pd.read_csv(out / "fleet.csv").reason[0]
        sys.exit(f"The batch did not do the work that was to be timed: {summary}. Its first reason: {reason}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return Timing(wall_s, cpu_s, list(memory_mb.values()))


def quarters_mb(timing: Timing) -> list[float]:
    """The median in each quarter of a worker's life, for the worker in which it is highest."""
    by_worker = [np.array_split(samples, 4) for samples in timing.memory_mb if len(samples) >= 4]
    return [float(np.max([np.median(parts[quarter]) for parts in by_worker])) for quarter in range(4)]


def growth_mb(timing: Timing, feeders_each: float) -> float:
    """For each feeder, from the second quarter to the last. The first holds the imports."""
    quarters = quarters_mb(timing)
    return (quarters[3] - quarters[1]) / (feeders_each / 2)


def table(feeders: int, timings: dict[int, Timing]) -> Iterator[str]:
    rows: dict[str, list[str]] = defaultdict(list)
    for jobs, timing in timings.items():
        cells = {
            "Wall time": f"{timing.wall_s:,.0f} s",
            "Speed-up": f"{timings[1].wall_s / timing.wall_s:.2f}",
            "Feeder-weeks per hour": f"{3600 * feeders / timing.wall_s:,.0f}",
            f"Estimate for {LARGE_FLEET:,} feeder-weeks": f"{LARGE_FLEET * timing.wall_s / feeders / 3600:.1f} h",
            "Cores kept busy": f"{timing.cpu_s / timing.wall_s:.2f}",
            "Worker processes started": str(len(timing.memory_mb)),
            "A worker's memory, by quarter of the run": ", ".join(f"{mb:.0f}" for mb in quarters_mb(timing)) + " MB",
            "Its growth for each feeder": f"{growth_mb(timing, feeders / jobs):+.3f} MB",
        }
        for name, cell in cells.items():
            rows[name].append(cell)
    yield from ("| | One worker | Two workers |", "| --- | --- | --- |")
    yield from (f"| {name} | {' | '.join(cells)} |" for name, cells in rows.items())


def misses(feeders: int, timings: dict[int, Timing]) -> Iterator[str]:
    if timings[1].wall_s / timings[2].wall_s < LEAST_SPEED_UP:
        yield f"Two workers are less than {LEAST_SPEED_UP} times as fast as one."
    for jobs, timing in timings.items():
        # A worker that grows is replaced in the end, which would hide the leak.
        if growth_mb(timing, feeders / jobs) > MOST_GROWTH_MB or len(timing.memory_mb) != jobs:
            yield f"Memory is not flat with --jobs {jobs}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeders", type=int, default=1000, help="A few dozen try it, but cannot meet the targets.")
    parser.add_argument("--keep", choices=("all", "customers", "summaries"), default="all", help="As for batch.")
    parser.add_argument("--folder", type=Path, help="Where to work. By default the temporary folder.")
    arguments = parser.parse_args()
    feeders, keep = arguments.feeders, arguments.keep
    if feeders < 10:
        parser.error("--feeders must be at least 10.")

    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        cases, out = Path(name, "cases"), Path(name, "out")
        buses = [write_feeder(cases / f"{n:05}", np.random.default_rng([SEED, n])) for n in range(feeders)]
        timings = {}
        for jobs in (1, 2):
            shutil.rmtree(out, ignore_errors=True)
            timings[jobs] = time_batch(cases, out, jobs, keep)
        size_mb = sum(file.stat().st_size for file in out.rglob("*") if file.is_file()) / 1e6 / feeders
        again = time_batch(cases, out, 2, keep, reused=feeders)

    print(*table(feeders, timings), sep="\n")
    print(
        f"\nThese are {feeders:,} synthetic feeder-weeks of {min(buses)} to {max(buses)} buses (mean "
        f"{np.mean(buses):.0f}), with `--keep {keep}`, on {core_count()} {platform.machine()} cores\n"
        f"under {platform.system()} and Python {platform.python_version()}. A feeder's results take {size_mb:.1f} MB. "
        f"With nothing changed, the same command takes {again.wall_s:.0f} s."
    )
    sys.exit("\n".join(misses(feeders, timings)) or 0)


if __name__ == "__main__":
    main()
