"""Set `fail_probability` beside what truly happened, at every level of measurement and over a sweep of limits.

    python scripts/check_verdicts.py CASES [--plot reliability.png]

CASES holds a folder for each case, laid out as docs/accuracy.md says. make_case.py writes such a folder.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from compare_methods import LEVELS, case_of, folders_in
from matplotlib.figure import Figure

from dssrecon.core.standards import Limits, limits_of
from dssrecon.pipeline import blocks, open_case
from dssrecon.results.chance import fail_probability
from dssrecon.results.judge import Judge

# How far inside the true extremes a limit is put, in volts. The first is well clear of them.
_INSIDE_VOLT = (-5.0, -2.0, 0.0, 2.0, 4.0, 7.0, 10.0)
_EDGES = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001])


def _sweep(
    standard: Limits, lowest_volt: float, highest_volt: float, nominal_volt: float
) -> Iterator[tuple[float, Limits]]:
    """Each limit alone on every value, and the lower one on 95 % of them too. Unbalance has no truth here."""
    wide = replace(standard, low=0.5, lowest=0.5, high=1.5, share=1.0, unbalance_percent=None)
    for inside in _INSIDE_VOLT:
        low, high = (lowest_volt + inside) / nominal_volt, (highest_volt - inside) / nominal_volt
        if inside == _INSIDE_VOLT[0]:
            yield inside, replace(wide, low=low, lowest=low, high=high)
        else:
            yield inside, replace(wide, low=low, lowest=low)
            yield inside, replace(wide, high=high)
            yield inside, replace(wide, low=low + 8 / nominal_volt, share=0.95)


def judged(folder: Path, tables: dict[str, str]) -> pd.DataFrame:
    """A row for each customer, week and limit."""
    with open_case(case_of(folder, "refined", tables)) as pipeline:
        problem, drawn = pipeline.problem, []
        for rows in blocks(problem, problem.metered):
            estimate, solution, _ = pipeline.solve(rows)
            assert estimate.doubt
            drawn.append(estimate.doubt(solution, solution.flows(), np.ones(len(rows), bool)).drawn_volt)
    truth = pd.read_parquet(folder / "truth.parquet")
    truth = truth.assign(bus=truth.bus.str.lower()).pivot_table("vm_volt", "time", ["bus", "phase"])
    true_volt = truth.reindex(columns=[(bus.lower(), one.phase) for bus, one in problem.watch.connections]).to_numpy(
        np.float32
    )
    # The truth goes through the same judge, as a first draw.
    volt = np.concatenate([true_volt[None, problem.metered], np.concatenate(drawn, axis=1)])
    loads = np.array([one.kind == "load" for one in problem.customers])
    frames = []
    for inside, limits in _sweep(
        limits_of(problem.case), np.nanmin(true_volt), np.nanmax(true_volt), problem.watch.nominal_volt[0]
    ):
        judge = Judge(problem, limits)
        judge.add(problem.metered, volt, np.zeros((*volt.shape[:2], len(problem.watch.buses)), np.float32))
        found = judge.finish()
        margins = [margin[:, :, loads] for margin in (found.low_margin_volt, found.high_margin_volt)]
        probability, fails = fail_probability(one[1:] for one in margins), np.minimum(*margins)[0] < 0
        frames.append(pd.DataFrame({"inside": inside, "probability": probability.ravel(), "fails": fails.ravel()}))
    return pd.concat(frames)


def _row(name: str, weeks: pd.DataFrame) -> str:
    clear = weeks.probability[weeks.inside == _INSIDE_VOLT[0]] < 0.05
    shares = [
        (weeks.probability[weeks.fails] < 0.05).mean(),
        (weeks.probability[~weeks.fails] > 0.95).mean(),
        clear.mean(),
    ]
    return f"| {name} | " + " | ".join(f"{100 * share:.1f} %" for share in shares) + " |"


def plot(by_level: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(5.6, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=1, linestyle="--")
    for name, weeks in by_level.items():
        means = weeks.groupby(np.digitize(weeks.probability, _EDGES)).mean()
        axes.plot(means.probability, means.fails, marker="o", label=name)
    axes.set(xlabel="fail_probability", ylabel="Share of those customer-weeks that truly fail", aspect=1)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--each", action="store_true", help="Also give a row for each case.")
    options = parser.parse_args()
    print(
        "| Measured | Failures called a clear pass | Passes called a clear failure | Clear passes, with 5 V to spare |"
    )
    print("| --- | --- | --- | --- |")
    by_level = {}
    for name, tables in LEVELS.items():
        if each := {one.name: judged(one, tables) for one in folders_in(options.cases, tables)}:
            by_level[name] = pd.concat(each.values())
            rows = [_row(f"{name}: {case}", weeks) for case, weeks in each.items() if options.each]
            print(*rows, _row(name, by_level[name]), sep="\n", flush=True)
    if options.plot:
        plot(by_level, options.plot)


if __name__ == "__main__":
    main()
