"""Measure the time and the accuracy of `dssrecon headroom`. docs/headroom.md gives the figures.

    python scripts/benchmark_headroom.py FOLDER [--only speed agreement accuracy] [--repeats 3]

FOLDER holds `cases/` and `untidy/`, as docs/accuracy.md describes them. Times are CPU seconds, as ratios in one run.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from baselines.plain_opendss import PlainOpenDss

import dssrecon

_PARTS = ("speed", "agreement", "accuracy")
_UNTIDY = ("ieee-european-lv", "australia-four-wire", "csiro-n", "csiro-j")
_WAYS = ("export", "import")
_CAP_KW = 30.0
# A bisection from 0 to 100 kW, to 0.1 kW.
_HALVINGS = math.ceil(math.log2(1000))
# Wide enough that no feeder breaks them to begin with.
_WIDE = {"limit_low_percent": 13.0, "limit_high_percent": 15.0}


def _inputs(folder: Path) -> tuple[Path, Path, Path]:
    return folder / "network" / "Master.dss", folder / "head_per_phase.csv", folder / "contracts_energy.csv"


def _case(folder: Path) -> dssrecon.Case:
    master, head, contracts = _inputs(folder)
    return dssrecon.Case(master, head=head, contracts=contracts, report=False, **_WIDE)  # type: ignore[arg-type]


def _cpu_s(*arguments: object) -> float:
    before = os.times()
    subprocess.run([sys.executable, "-m", "dssrecon", *map(str, arguments)], check=True, capture_output=True)
    return os.times().children_user + os.times().children_system - before.children_user - before.children_system


def speed(shared: Path, work: Path, repeats: int) -> Iterator[str]:
    folder = shared / "cases" / "ieee-european-lv"
    master, head, contracts = _inputs(folder)
    case = (master, "--head", head, "--contracts", contracts, "--force")
    wide = ("--limit-high-percent", _WIDE["limit_high_percent"])
    commands = {
        "run": ("run", *case, "--out", work / "run"),
        "headroom": ("headroom", *case, "--out", work / "room"),
        "headroom, with no limit broken": ("headroom", *case, *wide, "--out", work / "room"),
        "the same with --no-remedies": ("headroom", *case, *wide, "--no-remedies", "--out", work / "room"),
    }
    took_s = np.min([[_cpu_s(*command) for command in commands.values()] for _ in range(repeats)], axis=0)
    yield from (f"{name}: {s:.1f} s, {s / took_s[0]:.2f} runs" for name, s in zip(commands, took_s, strict=True))

    customers, exported = dssrecon.Headroom(work / "room").customers(), dssrecon.export(_case(folder), work / "overlay")
    plain, first = PlainOpenDss(master, exported.overlay, customers), customers.to_dict("records")[0]
    start_s = time.process_time()
    for moment in plain.times:
        plain.volts(moment, first, 5.0)
    sweep_s = time.process_time() - start_s
    search_s = sweep_s * _HALVINGS * len(_WAYS) * len(customers)
    yield (
        f"plain OpenDSS: {sweep_s:.1f} s for one pass of the period, and so {search_s:,.0f} s, or "
        f"{search_s / took_s[0]:.0f} runs, for {_HALVINGS} halvings each way at {len(customers)} customers"
    )


def agreement(shared: Path, work: Path) -> Iterator[str]:
    """How far from its bound plain OpenDSS puts the limit that each figure names."""
    for folder in sorted(path.parent for path in shared.glob("cases/*/head_per_phase.csv")):
        exported, misses = dssrecon.export(_case(folder), work / folder.name), []
        for settings in ({"pv_shaped": True}, {"ignore_ratings": True}):
            customers = dssrecon.headroom(_case(folder), remedies=False, **settings).customers()  # type: ignore[arg-type]
            plain = PlainOpenDss(exported.master, exported.overlay, customers)
            misses += [
                (
                    row[f"{way}_limit"] == "rating",
                    abs(plain.reached(row, way) - row[f"{way}_bound"]),
                    row[f"{way}_bound"],
                )
                for row in customers.to_dict("records")
                for way in _WAYS
                if not row[f"{way}_already_broken"] and np.isfinite(row[f"{way}_bound"])
            ]
        volt = [miss for rated, miss, _ in misses if not rated]
        percent = [100 * miss / bound for rated, miss, bound in misses if rated]
        yield (
            f"{folder.name}: {len(volt)} voltages within {max(volt, default=0):.3f} V, "
            f"{len(percent)} ratings within {max(percent, default=0):.3f} %"
        )


def accuracy(shared: Path) -> Iterator[str]:
    """With the true model and the meters, against the true headroom."""
    for name in _UNTIDY:
        folder = shared / "untidy" / name
        truth = pd.read_csv(folder / "truth" / "headroom.csv", index_col="id")
        case = dssrecon.Case(
            folder / "truth" / "Master.dss",
            head=folder / "head_test.csv",
            contracts=folder / "truth" / "contracts.csv",
            sensors=folder / "meters_test.parquet",
            nominal_volt=230,
            limit_low_percent=100 * (1 - truth.low_volt.iloc[0] / 230),
            limit_high_percent=100 * (truth.high_volt.iloc[0] / 230 - 1),
            report=False,
        )
        found = (
            dssrecon.headroom(case, ignore_ratings=True, remedies=False).customers().set_index("id").loc[truth.index]
        )
        true, best, safe = (
            np.minimum(table[[f"{way}{which}_kw" for way in _WAYS]].to_numpy().ravel(), _CAP_KW)
            for table, which in ((truth, ""), (found, ""), (found, "_safe"))
        )
        under = true < _CAP_KW
        yield (
            f"{name}: {len(true)} figures, mean error {np.abs(best - true).mean():.2f} kW; safe at most the truth in "
            f"{100 * (safe <= true).mean():.0f} %, and {100 * np.median(safe / true):.0f} % of it in the median "
            f"({100 * np.median((safe / true)[under]):.0f} % of the {under.sum()} under the cap)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        shared, work = arguments.folder.absolute(), Path(name)
        parts = (speed(shared, work, arguments.repeats), agreement(shared, work), accuracy(shared))
        for part, lines in zip(_PARTS, parts, strict=True):
            for line in lines if part in arguments.only else ():
                print(f"{part}: {line}", flush=True)


if __name__ == "__main__":
    main()
