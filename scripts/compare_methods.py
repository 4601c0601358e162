"""Score our two methods, OpenDSS's AllocateLoads and pandapower's af-wls against true voltages.

    python scripts/compare_methods.py CASES [--af-wls-every 13]

CASES holds a folder for each case, laid out as docs/accuracy.md says. make_case.py writes such a folder.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from baselines.af_wls import af_wls
from baselines.allocate_loads import allocate_loads

from dssrecon.core.arrays import Floats
from dssrecon.core.case import Case
from dssrecon.errors import InputError
from dssrecon.pipeline import Pipeline, open_case
from dssrecon.reconstruct import run

_TOTAL = {"head": "head.csv", "contracts": "contracts.csv"}
_PER_PHASE = {"head": "head_per_phase.csv", "contracts": "contracts_energy.csv"}
LEVELS = {
    "total P and Q": _TOTAL,
    "per phase": _PER_PHASE,
    "per phase and sensors": _PER_PHASE | {"sensors": "sensors.csv"},
    "per phase and smart meters": _PER_PHASE | {"sensors": "meters.parquet"},
}
_OURS = {"`paper`, total P and Q": ("paper", _TOTAL)} | {
    f"`refined`, {name}": ("refined", own) for name, own in LEVELS.items()
}


def folders_in(cases: Path, tables: dict[str, str]) -> list[Path]:
    """The cases that have these tables. `cases` may be one itself."""
    folders = [file.parent for file in sorted([*cases.glob("truth.parquet"), *cases.glob("*/truth.parquet")])]
    if not folders:
        raise SystemExit(f"{cases} holds no truth.parquet, and no folder with one.")
    return [folder for folder in folders if all((folder / name).exists() for name in tables.values())]


def case_of(folder: Path, method: str, tables: dict[str, str]) -> Case:
    paths: dict[str, Any] = {name: folder / file for name, file in tables.items()}
    return Case(folder / "network" / "Master.dss", method=method, keep="customers", report=False, **paths)  # type: ignore[arg-type]


def true_voltages(folder: Path) -> pd.DataFrame:
    """At the customers that have no sensor."""
    truth = pd.read_parquet(folder / "truth.parquet").rename(columns={"vm_volt": "true_volt"})
    if not (folder / "sensors.csv").exists():
        return truth
    sensors = pd.read_csv(folder / "sensors.csv", dtype={"bus": str})
    marked = truth.merge(sensors[["bus", "phase"]].drop_duplicates(), how="left", indicator="watched")
    return marked[marked.watched == "left_only"]


def rmse(both: pd.DataFrame) -> str:
    solved = both.dropna(subset="vm_volt")
    text = f"{np.sqrt(((solved.vm_volt - solved.true_volt) ** 2).mean()):.3f}" if len(solved) else "fails"
    return text if len(solved) in (0, len(both)) else f"{text} ({solved.time.nunique()} snapshots)"


def baseline(folder: Path, truth: pd.DataFrame, estimate: Callable[[Pipeline], Floats]) -> str:
    with open_case(case_of(folder, "paper", _PER_PHASE)) as pipeline:
        problem = pipeline.problem
        try:
            vm_volt = estimate(pipeline)
        except InputError as error:
            return f"cannot run: {error.faults[0]}"
    rows = problem.head.timeline.time.get_indexer(pd.Index(truth.time))
    columns = pd.MultiIndex.from_tuples(problem.points).get_indexer(pd.MultiIndex.from_frame(truth[["bus", "phase"]]))
    if min(rows.min(), columns.min()) < 0:
        raise SystemExit(f"{folder}: the truth has times or buses that the case has not.")
    return rmse(truth.assign(vm_volt=vm_volt[rows, columns]))


def compare(folder: Path, af_wls_every: int) -> tuple[dict[str, str], dict[str, str]]:
    """By method, its RMSE, and what its band holds."""
    truth = true_voltages(folder)
    errors, bands = {}, {}
    for name, (method, tables) in _OURS.items():
        if not folders_in(folder, tables):
            continue
        both = truth.merge(run(case_of(folder, method, tables)).voltages(), how="left")
        errors[name] = rmse(both)
        if method == "refined":
            inside = both.true_volt.between(both.vm_low_volt, both.vm_high_volt).mean()
            bands[name] = f"{100 * inside:.0f} % in {(both.vm_high_volt - both.vm_low_volt).mean():.1f} V"
    errors["OpenDSS `AllocateLoads`, per phase"] = baseline(folder, truth, allocate_loads)
    errors["pandapower `af-wls`, balanced"] = baseline(
        folder, truth, lambda p: af_wls(p, p.problem.metered[::af_wls_every])
    )
    return errors, bands


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--af-wls-every", type=int, default=13, help="It is slow, so it takes one snapshot in so many.")
    options = parser.parse_args()
    folders = folders_in(options.cases, _PER_PHASE)
    results = [compare(folder, options.af_wls_every) for folder in folders]
    for title, columns in zip(("RMSE in volts", "The 90 % band holds"), zip(*results, strict=True), strict=True):
        lines = [[title, *(folder.name for folder in folders)], ["---"] * (len(folders) + 1)]
        lines += [[name, *(column.get(name, "") for column in columns)] for name in max(columns, key=len)]
        print(*(f"| {' | '.join(cells)} |" for cells in lines), "", sep="\n")


if __name__ == "__main__":
    main()
