"""Measure the fleet's figures of docs/speed.md, as ratios in one run.

    python scripts/benchmark_fleet.py [--against CHECKOUT] [--only fleet year tables] [--feeders 72]

`--against` names a checkout of another version, for the fleet to be timed on both. It needs Linux, two idle cores,
2 GB of disk and about four minutes, and exits with status 1 if a ratio is outside its bound.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
from speed.commands import process
from speed.figure import HEADER, Figure
from speed.fleet import repeat_week, write_feeder, write_heads

from dssrecon.fleet.job import Job
from dssrecon.fleet.worker import Workers
from dssrecon.results.run import MARKER

SEED = 8
UTILITY = 50_000
_PARTS = ("fleet", "year", "tables")
_USUAL_BUSES = 140  # the mean of the synthetic fleet
_ROOT = Path(__file__).parents[1]
_SPLIT = """\
import sys, time, pathlib
from dssrecon.fleet.shared_tables import SharedTable
file, count = pathlib.Path(sys.argv[1]), int(sys.argv[2])
start_s = time.perf_counter()
split = SharedTable("head", file, {}).split({f"{n:05}": file for n in range(count)}, file.parent)
assert len(split.excerpts) == count
file.with_suffix(".s").write_text(str(time.perf_counter() - start_s))
"""


def size_mb(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6


def batch_s(cases: Path, out: Path, jobs: int, checkout: Path, *, warm: bool = False, keep: str = "summaries") -> float:
    """The whole command, from its start to its exit. `warm` leaves the caches in `out`, and solves all again."""
    if not warm:
        shutil.rmtree(out, ignore_errors=True)
    command = ["-m", "dssrecon", "batch", cases, "--out", out, "--jobs", jobs, "--keep", keep, "--force"]
    return process(command, checkout).wall_s


def of_the_fleet(scratch: Path, feeders: int, repeats: int, against: Path | None, notes: list[str]) -> Iterator[Figure]:
    cases, out = scratch / "cases", scratch / "out"
    buses = [write_feeder(cases / str(n // 8) / str(n), np.random.default_rng([SEED, n])) for n in range(feeders)]
    rounds = [
        (
            batch_s(cases, out, 2, against) if against else np.nan,
            batch_s(cases, out, 1, _ROOT),
            batch_s(cases, out, 2, _ROOT),
            batch_s(cases, out, 2, _ROOT, warm=True),
        )
        for _ in range(repeats)
    ]
    other_s, _, cold_s, warm_s = map(median, zip(*rounds, strict=True))
    if against:
        yield Figure("The other version's time for the fleet, over ours", other_s, cold_s, least=2)
        yield Figure("The same with warm caches", other_s, warm_s, least=3)
    _, one_s, two_s, _ = sorted(rounds, key=lambda times: times[1] / times[2])[repeats // 2]
    each = ", ".join(f"{times[1] / times[2]:.2f}" for times in rounds)
    yield Figure("One worker's time, over two workers'", one_s, two_s, least=1.7, remark=each)
    week_mb, sizes_mb = size_mb(out) / feeders, []
    for checkout in filter(None, (_ROOT, against)):
        batch_s(cases / "0", out, 2, checkout, keep="all")
        sizes_mb.append(size_mb(out) / len(buses[:8]))
    if against:
        yield Figure(
            "A feeder-week's bytes with every bus, over the other version's", sizes_mb[0], sizes_mb[1], unit="MB"
        )
    notes.append(
        f"The fleet is {feeders} synthetic feeder-weeks of {min(buses)} to {max(buses)} buses "
        f"(mean {mean(buses):.0f}), with `--keep summaries`. "
        f"Two workers do {3600 * feeders / cold_s:,.0f} an hour, or "
        f"{3600 * feeders / warm_s:,.0f} with warm caches, counting their start. A week of {UTILITY:,} feeders takes "
        f"{UTILITY * cold_s / feeders / 3600:.1f} h or {UTILITY * warm_s / feeders / 3600:.1f} h, and "
        f"{UTILITY * week_mb / 1e3:.0f} GB with the caches."
    )


def of_a_year(scratch: Path, notes: list[str]) -> Iterator[Figure]:
    """In one worker that has its imports behind it. The new days are each day of one week in turn."""
    write_feeder(folder := scratch / "year", np.random.default_rng(SEED), _USUAL_BUSES)
    week, workers = pd.read_csv(folder / "head.csv"), Workers()

    def night_s(days: int, out: Path, keep: str, *, updated: bool) -> float:
        repeat_week(week, days, folder / "head.csv")
        start_s = time.perf_counter()
        outcome = workers.attend(Job("year", folder / "case.toml", out, {"keep": keep, "report": False}, False, 3600))
        took_s = time.perf_counter() - start_s
        if not outcome.has_result or outcome.updated != updated:
            sys.exit(f"The work that was to be timed was not done: {outcome}")
        assert json.loads((out / "year" / MARKER).read_text())["summary"]["solved"] == 96 * days
        return took_s

    try:
        night_s(1, scratch / "first", "all", updated=False)
        for keep in ("summaries", "all"):
            full_s = night_s(364, out := scratch / keep, keep, updated=False)
            days_s = [night_s(days, out, keep, updated=True) for days in range(365, 372)]
            what, span = (
                f"One new day, over its year, with `--keep {keep}`",
                f"{min(days_s):.2f} to {max(days_s):.2f} s",
            )
            yield Figure(what, median(days_s), full_s, most=0.1, remark=span)
            # All is learned again about once in 13 weeks.
            hours = UTILITY * (mean(days_s) + full_s / 91) / 3600
            notes.append(
                f"With a year behind them and `--keep {keep}`, {UTILITY:,} feeders of {_USUAL_BUSES} buses take "
                f"{hours:.1f} worker-hours a night, with the full runs of each season, and "
                f"{UTILITY * size_mb(out) / 1e6:.1f} TB."
            )
            shutil.rmtree(out)
    finally:
        workers.close()


def of_the_tables(scratch: Path, notes: list[str]) -> Iterator[Figure]:
    for ending in ("parquet", "csv"):
        peaks_gb = []
        for feeders in (1_500, 6_000):
            (folder := scratch / "tables").mkdir()
            rows = write_heads(file := folder / f"head.{ending}", feeders)
            peaks_gb.append(process(["-c", _SPLIT, file, feeders], _ROOT).peak_gb)
            took_s = float(file.with_suffix(".s").read_text())
            shutil.rmtree(folder)
        yield Figure(
            f"Peak memory to split four times the feeders, in .{ending}", peaks_gb[1], peaks_gb[0], most=1.3, unit="GB"
        )
        notes.append(f"A .{ending} table in order of time is split at {rows / took_s / 1e6:.1f} million rows a second.")


def figures(options: argparse.Namespace, scratch: Path, notes: list[str]) -> Iterator[Figure]:
    if "fleet" in options.only:
        yield from of_the_fleet(scratch, options.feeders, options.repeats, options.against, notes)
    if "year" in options.only:
        yield from of_a_year(scratch, notes)
    if "tables" in options.only:
        yield from of_the_tables(scratch, notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--feeders", type=int, default=72, help="The fewer, the more a command's start weighs.")
    parser.add_argument("--repeats", type=int, default=3, help="The median counts.")
    parser.add_argument("--folder", type=Path, help="Where to work. By default the temporary folder.")
    options = parser.parse_args()
    print(HEADER)
    met, notes = True, list[str]()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        for figure in figures(options, Path(scratch).resolve(), notes):
            print(figure, flush=True)
            met &= figure.met
    print("", *notes, sep="\n")
    sys.exit(not met)


if __name__ == "__main__":
    main()
