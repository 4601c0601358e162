"""Measure the solver's and the command's figures of docs/speed.md, as ratios in one run.

    python scripts/benchmark_speed.py [--network Master.dss] [--against CHECKOUT] [--only solvers commands scaling]

The three-phase feeder is your own, or else a synthetic one, under the synthetic demand of make_case.py. `--against`
names a checkout of another version, for a year to be timed on both. It needs the speed extra, Linux, 6 GB of disk
and an idle machine, and exits with status 1 if a ratio is outside its bound.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from make_case import write_case
from speed import commands, solvers
from speed.figure import HEADER, Figure
from threadpoolctl import threadpool_limits

from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from dssrecon.runtime import shipped_feeder

_PARTS = ("solvers", "commands", "scaling")
_WEEK = 672


def figures(options: argparse.Namespace, scratch: Path) -> Iterator[Figure]:
    snapshots, repeats, folder = options.snapshots, options.repeats, scratch / "case"
    write_case(folder, options.network)
    if "solvers" in options.only:
        name = "the synthetic 459-bus feeder"
        with open_case(Case.from_file(shipped_feeder() / "case.toml", method="paper")) as pipeline:
            yield solvers.against_peer(name, pipeline, snapshots, repeats)
            yield from solvers.against_bare_loops(name, pipeline, min(snapshots, _WEEK), 1)
        tables = folder / "head.csv", folder / "contracts.csv"
        case = Case(folder / "network" / "Master.dss", head=tables[0], contracts=tables[1], method="paper")
        with open_case(case) as pipeline:
            yield solvers.against_peer("the three-phase feeder", pipeline, snapshots, 1, least=None)
    if "commands" in options.only:
        yield commands.refined_against_paper(scratch, folder, repeats)
        yield from commands.over_a_year(scratch, folder, snapshots, options.against, repeats)
    if "scaling" in options.only:
        yield commands.with_more_buses(scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--network", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--snapshots", type=int, default=solvers.YEAR)
    parser.add_argument("--repeats", type=int, default=3, help="The median time counts.")
    options = parser.parse_args()
    print(HEADER)
    met = True
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for figure in figures(options, Path(scratch)):
            print(figure, flush=True)
            met &= figure.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
