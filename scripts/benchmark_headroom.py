"""Measure the time and the accuracy of `dssrecon headroom`. docs/speed.md and headroom.md give the figures.

    python scripts/benchmark_headroom.py [CASE ...] [--parts speed agreement accuracy] [--repeats 2]

A CASE is laid out as docs/accuracy.md says, and with none a synthetic one is made. Times are of the whole command.
`accuracy` takes the cases of benchmark_calibrate.py instead, with the true figures in truth/headroom.csv.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from baselines.plain_opendss import PlainOpenDss
from make_case import write_case

import dssrecon

_PARTS = ("speed", "agreement", "accuracy")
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


def _took_s(*arguments: object) -> float:
    start_s = time.perf_counter()
    subprocess.run([sys.executable, "-m", "dssrecon", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start_s


def speed(folder: Path, work: Path, repeats: int) -> Iterator[str]:
    master, head, contracts = _inputs(folder)
    case = (master, "--head", head, "--contracts", contracts, "--force")
    wide = ("--limit-high-percent", _WIDE["limit_high_percent"])
    commands = {
        "run": ("run", *case, "--out", work / "run"),
        "headroom": ("headroom", *case, "--out", work / "room"),
        "headroom, with no limit broken": ("headroom", *case, *wide, "--out", work / "room"),
        "the same with --no-remedies": ("headroom", *case, *wide, "--no-remedies", "--out", work / "room"),
    }
    took_s = np.median([[_took_s(*command) for command in commands.values()] for _ in range(repeats)], axis=0)
    yield from (f"{name}: {s:.1f} s, {s / took_s[0]:.2f} runs" for name, s in zip(commands, took_s, strict=True))

    customers, exported = dssrecon.Headroom(work / "room").customers(), dssrecon.export(_case(folder), work / "overlay")
    plain, first = PlainOpenDss(master, exported.overlay, customers), customers.to_dict("records")[0]
    start_s = time.perf_counter()
    for moment in plain.times:
        plain.volts(moment, first, 5.0)
    sweep_s = time.perf_counter() - start_s
    search_s = sweep_s * _HALVINGS * len(_WAYS) * len(customers)
    yield (
        f"plain OpenDSS: {sweep_s:.1f} s for one pass of the period, and so {search_s:,.0f} s, or "
        f"{search_s / took_s[0]:.0f} runs, for {_HALVINGS} halvings each way at {len(customers)} customers"
    )


def agreement(folders: list[Path], work: Path) -> Iterator[str]:
    """How far from its bound plain OpenDSS puts the limit that each figure names."""
    for folder in folders:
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


def accuracy(folders: list[Path], work: Path) -> Iterator[str]:
    """Against the true headroom, with its limits and no ratings. The last lines pool the feeders."""
    pooled: dict[str, list[Any]] = defaultdict(list)
    for folder in folders:
        name = folder.name
        truth = pd.read_csv(folder / "truth" / "headroom.csv", index_col="id")
        records = dssrecon.Case(
            folder / "network" / "Master.dss",
            head=folder / "head_test.csv",
            contracts=folder / "contracts.csv",
            nominal_volt=230,
            limit_low_percent=100 * (1 - truth.low_volt.iloc[0] / 230),
            limit_high_percent=100 * (truth.high_volt.iloc[0] / 230 - 1),
            report=False,
        )
        true = replace(records, network=folder / "truth" / "Master.dss", contracts=folder / "truth" / "contracts.csv")
        meters = folder / "meters_test.parquet"
        yield f"{name}, true model, meters: {_scores(*_figures(replace(true, sensors=meters), truth))}"
        if name.endswith("volt-var"):  # its records are right
            continue
        history = replace(records, head=folder / "head_history.csv", sensors=folder / "meters_history.parquet")
        calibrated = replace(records, calibration=str(dssrecon.calibrate(history, work / f"{name} found").folder))
        cases = {
            "calibrated, meters": replace(calibrated, sensors=meters),
            "calibrated, head": calibrated,
            "true model, trusted, head": replace(true, impedance_percent=0),
            "true model, head": true,
            "wrong records, head": records,
            "wrong records, doubt stated, head": replace(records, wrong_phase_percent=20, impedance_percent=25),
            "wrong records, meters": replace(records, sensors=meters),
        }
        for label, case in cases.items():
            pooled[label].append(_figures(case, truth))
    yield from (f"all, {label}: {_scores(*np.hstack(parts))}" for label, parts in pooled.items())


def _figures(case: dssrecon.Case, truth: pd.DataFrame) -> list[Any]:
    """The true ones, the best estimates and the safe ones."""
    found = dssrecon.headroom(case, ignore_ratings=True, remedies=False).customers().set_index("id")
    return [
        np.minimum(table.loc[truth.index, [f"{way}{which}_kw" for way in _WAYS]].to_numpy().ravel(), _CAP_KW)
        for table, which in ((truth, ""), (found, ""), (found, "_safe"))
    ]


def _scores(true: Any, best: Any, safe: Any) -> str:
    under = true < _CAP_KW
    return (
        f"{len(true)} figures, mean error {np.abs(best - true).mean():.2f} kW; safe at most the truth in "
        f"{100 * (safe <= true).mean():.0f} %, and {100 * np.median(safe / true):.0f} % of it in the median. Of the "
        f"{under.sum()} under the cap: {100 * (safe <= true)[under].mean():.0f} % and "
        f"{100 * np.median((safe / true)[under]):.0f} %"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, nargs="*")
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS[:1])
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folders, work = [one.absolute() for one in arguments.cases], Path(name)
        if not folders:
            folders.append(work / "cases" / "synthetic")
            write_case(*folders)
        parts = (speed(folders[0], work, arguments.repeats), agreement(folders, work), accuracy(folders, work))
        for part, lines in zip(_PARTS, parts, strict=True):
            for line in lines if part in arguments.parts else ():
                print(f"{part}: {line}", flush=True)


if __name__ == "__main__":
    main()
