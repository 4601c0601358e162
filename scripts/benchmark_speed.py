"""Measure the figures of docs/speed.md, as ratios in one run. It exits with status 1 if a target is missed.

    python scripts/benchmark_speed.py CASES [--only solvers commands scaling] [--snapshots 35040] [--repeats 3]

CASES holds a folder for each case, laid out as docs/accuracy.md says, and one is ieee-european-lv. It needs the
speed extra, Linux, 6 GB of disk and an idle machine.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from speed import commands, solvers
from speed.figure import HEADER, Figure
from threadpoolctl import threadpool_limits

from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from dssrecon.runtime import shipped_feeder

_PARTS = ("solvers", "commands", "scaling")
_WEEK = 672


def figures(cases: Path, parts: list[str], snapshots: int, repeats: int, scratch: Path) -> Iterator[Figure]:
    european = cases / "ieee-european-lv"
    if "solvers" in parts:
        name = "the synthetic 459-bus feeder"
        with open_case(Case.from_file(shipped_feeder() / "case.toml", method="paper")) as pipeline:
            yield solvers.against_peer(name, pipeline, snapshots, repeats)
            yield from solvers.against_bare_loops(name, pipeline, min(snapshots, _WEEK), repeats)
        tables = european / "head.csv", european / "contracts.csv"
        case = Case(european / "network" / "Master.dss", head=tables[0], contracts=tables[1], method="paper")
        with open_case(case) as pipeline:
            yield solvers.against_peer(f"{european.name}, three-phase", pipeline, snapshots, repeats)
    if "commands" in parts:
        yield commands.against_imports(scratch, european, 2 * repeats)
        for head in sorted(cases.glob("*/head_per_phase.csv")):
            yield commands.refined_against_paper(scratch, head.parent, repeats)
    if "scaling" in parts:
        yield from commands.over_a_year(scratch, european, snapshots)
        yield commands.with_more_buses(scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--snapshots", type=int, default=solvers.YEAR)
    parser.add_argument("--repeats", type=int, default=3, help="The best time counts.")
    options = parser.parse_args()
    print(HEADER)
    met = True
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for figure in figures(options.cases.resolve(), options.only, options.snapshots, options.repeats, Path(scratch)):
            print(figure, flush=True)
            met &= figure.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
