"""What a calibration finds, what that gains, and what it costs.

    python scripts/benchmark_calibrate.py [CASE ...] [--parts accuracy,voltage,cost] [--seeds 2]

Each CASE is a folder with network/Master.dss, contracts.csv, head_history.csv, meters_history.parquet, the same two
for a test period, and truth/. With none, it makes synthetic villages of that layout.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from speed.commands import process

import dssrecon
from dssrecon.studies.synthetic.untidy import Untidy, write_untidy

_DAYS = (1, 3, 14)
# By class, the standard deviation of a reading's error and of the lasting one, which are added to the case's own.
_CLASSES = {"as given": 0.0, "0.5": 0.25, "1": 0.5}
Rows = Iterator[dict[str, Any]]


def case_of(folder: Path, period: str = "history") -> dssrecon.Case:
    tables = {"head": folder / f"head_{period}.csv", "sensors": folder / f"meters_{period}.parquet"}
    return dssrecon.Case(folder / "network" / "Master.dss", contracts=folder / "contracts.csv", report=False, **tables)  # type: ignore[arg-type]


def phases(folder: Path, found: dssrecon.Calibrated) -> pd.DataFrame:
    """A row for each one-phase home."""
    real, said = (pd.read_csv(at / "contracts.csv", dtype=str).set_index("id") for at in (folder / "truth", folder))
    homes = found.contracts().set_index("id").query("kind == 'load'")
    homes = homes.assign(right=homes.phases == real.phases[homes.index], was=said.phases == real.phases)
    read = pd.read_parquet(folder / "meters_history.parquet", columns=["meter"]).meter.unique()
    return homes.assign(metered=homes.meter.isin(read))[homes.phases.str.len() == 1]


def error(folder: Path, case: dssrecon.Case) -> str:
    """The RMSE at all customers in volts, and the share in the band."""
    truth = pd.read_parquet(folder / "truth" / "voltages.parquet", columns=["time", "id", "phase", "vm_volt"])
    found = dssrecon.run(replace(case, keep="customers")).customers()
    found = found.astype({"id": str, "phase": int, "time": truth.time.dtype})
    for table in (truth, found):  # one phase is compared with one phase, whichever it is said to be
        table["phase"] *= table.groupby("id").phase.transform("nunique") > 1
    both = truth.merge(found, on=["time", "id", "phase"], suffixes=("", "_found"), how="left")
    rmse = ((both.vm_volt - both.vm_volt_found) ** 2).mean(skipna=False) ** 0.5
    return f"{rmse:.2f} V, {100 * both.vm_volt.between(both.vm_low_volt, both.vm_high_volt).mean():.0f} %"


def accuracy(folders: Sequence[Path]) -> Rows:
    unmetered = []
    for folder in folders:
        found, later = dssrecon.calibrate(case_of(folder)), case_of(folder, "test")
        homes, row = phases(folder, found), {"case": folder.name}
        for name, own in (("metered", homes[homes.metered]), ("unmetered", homes[~homes.metered])):
            row[f"{name} right"] = f"{own.was.sum()} to {own.right.sum()} of {len(own)}"
        unmetered.append(own)
        for (records, calibration), (read, sensors) in product(
            (("records", None), ("calibrated", str(found.folder))), (("head", None), ("meters", later.sensors))
        ):
            row[f"{records}, {read}"] = error(folder, replace(later, sensors=sensors, calibration=calibration))
        yield row
    homes = pd.concat(unmetered)
    bins = homes.groupby(pd.cut(homes.phase_probability, [0, 0.5, 0.8, 0.95, 1], include_lowest=True), observed=True)
    print(bins.agg(unmetered=("right", "size"), said=("phase_probability", "mean"), right=("right", "mean")).round(2))


def voltage(folders: Sequence[Path]) -> Rows:
    """Of meters that give only voltage: the share on the right phase, and how many were moved to a wrong one."""
    for (name, percent), total in [*product(_CLASSES.items(), [False]), (("as given", 0.0), True)]:
        row = {"class": name, "head": "totals" if total else "by phase"}
        for days in _DAYS:
            homes = pd.concat([_by_voltage(folder, days, percent, total=total) for folder in folders]).query("metered")
            moved = homes.was & ~homes.right
            row[f"{days} days"] = f"{100 * homes.right.mean():.1f} % of {len(homes)} ({moved.sum()} spoiled)"
        yield row


def _by_voltage(folder: Path, days: int, percent: float, *, total: bool) -> pd.DataFrame:
    random, head = np.random.default_rng(0), pd.read_csv(folder / "head_history.csv", parse_dates=["time"])
    head = head[head.time < head.time[0] + pd.Timedelta(days=days)]
    if total:
        head = head[["time"]].assign(**{name: head.filter(like=name).sum(axis=1) for name in ("p_kw", "q_kvar")})
    meters = pd.read_parquet(folder / "meters_history.parquet").drop(columns=["p_kw", "q_kvar"])
    number = pd.factorize(meters.meter)[0]
    shares = random.standard_normal(len(meters)) + random.standard_normal(number.max() + 1)[number]
    meters["vm_volt"] *= 1 + percent / 100 * shares
    stated = {"sensor_voltage_percent": np.hypot(0.1, percent), "sensor_gain_percent": np.hypot(0.2, percent)}
    return phases(folder, dssrecon.calibrate(replace(case_of(folder), head=head, sensors=meters, **stated)))


def cost(folders: Sequence[Path]) -> Rows:
    """Whole commands, each in a new process, with their reports."""
    for folder in folders:
        case = case_of(folder)
        tables = [case.network, "--head", case.head, "--contracts", case.contracts, "--sensors", case.sensors]
        with tempfile.TemporaryDirectory() as out:
            run, own = (
                process(["-m", "dssrecon", one, *tables, "--out", Path(out, one)]) for one in ("run", "calibrate")
            )
        figures = {"run (s)": run.wall_s, "calibrate (s)": own.wall_s, "runs": own.wall_s / run.wall_s}
        yield {"case": folder.name, **figures, "peak (GB)": own.peak_gb}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, nargs="*")
    parser.add_argument("--parts", default="accuracy,voltage,cost")
    parser.add_argument("--seeds", type=int, default=2, help="How many villages to make.")
    parser.add_argument("--homes", type=int, default=60, help="In each.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [one.resolve() for one in options.cases]
        for seed in range(1, 1 + options.seeds * (not folders)):
            folders.append(Path(scratch, f"village-{seed}"))
            write_untidy(folders[-1], Untidy(homes=options.homes, seed=seed, metered_share=0.3 if seed % 2 else 0.6))
        for part in (accuracy, voltage, cost):
            if part.__name__ in options.parts:
                print(pd.DataFrame(part(folders)).round(2).to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
