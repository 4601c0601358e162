"""Measure what smart meters and doubt cost, as ratios in one run. docs/speed.md gives the figures.

    python scripts/benchmark_meters.py [--network Master.dss] [--only peer run scaling] [--repeats 3]

The feeder is your own, or else a synthetic one, under the synthetic demand of make_case.py. It needs the speed extra,
Linux and an idle machine.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from make_case import write_case
from speed import commands
from speed.figure import HEADER, Figure
from speed.peer_estimator import build_estimator

from dssrecon.backends.base import Flows
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.case import Case
from dssrecon.methods.base import Doubt
from dssrecon.methods.refined.method import RefinedMethod
from dssrecon.methods.refined.posterior import Posterior
from dssrecon.methods.refined.uncertainty import Uncertainty
from dssrecon.pipeline import Pipeline, open_case
from dssrecon.reconstruct import run
from dssrecon.runtime import THREADS_VARIABLE

_PARTS = ("peer", "run", "scaling")
_WEEK = 672
_TABLES = {"head": "head_per_phase.csv", "contracts": "contracts_energy.csv"}


def _case(folder: Path, meters: pd.DataFrame | None) -> Case:
    head, contracts = (folder / name for name in _TABLES.values())
    return Case(folder / "network" / "Master.dss", head=head, contracts=contracts, sensors=meters, report=False)


def _timed(work: Callable[[], Floats], repeats: int) -> tuple[float, Floats]:
    times_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        result = work()
        times_s.append(time.perf_counter() - start_s)
    return float(np.median(times_s)), result


def _bands_alone(
    self: Uncertainty, block: Posterior, _: Ints, __: Floats, v_volt: Complexes, i_amp: Floats, ok: Bools
) -> Doubt:
    """Stands in for `Uncertainty.doubt`, with the voltages' bands and nothing else."""
    band_volt, watch = self.band_volt(self.spreads.probes(block))[ok], block.model.problem.watch
    volt, unbalance = watch.volt(v_volt[ok])[None], watch.unbalance_percent(v_volt[ok])[None]
    bands = (lambda: band_volt @ abs(watch.across).T), (lambda: np.array([i_amp[ok]] * 2))
    return Doubt(band_volt, *bands, volt, unbalance, i_amp[:1], list)


def _ours(pipeline: Pipeline) -> Floats:
    """From the fit to every voltage and its band."""
    method, found = RefinedMethod(pipeline.problem, lambda: pipeline.batch), []
    for rows in np.array_split(pipeline.problem.metered, -(-len(pipeline.problem.metered) // _WEEK)):
        estimate = method.estimate(rows)
        solution = pipeline.batch.solve(estimate.s_kva, estimate.source_pu, estimate.negative_pu)
        found.append(np.abs(solution.v_volt))
        assert estimate.doubt
        with patch.object(Uncertainty, "doubt", _bands_alone):
            estimate.doubt(solution, Flows(*[np.zeros((len(rows), 0))] * 4), solution.converged)  # type: ignore[arg-type]
    return np.vstack(found)


def against_peer(folder: Path, repeats: int, threads: int) -> Iterator[Figure]:
    meters, truth = (pd.read_parquet(folder / f"{name}.parquet") for name in ("meters", "truth"))
    for what, table in (("the same readings", meters.drop(columns="vm_volt")), ("the meters' voltages too", meters)):
        with patch.dict(os.environ, {THREADS_VARIABLE: str(threads)}), open_case(_case(folder, table)) as pipeline:
            problem = pipeline.problem
            rows = problem.head.timeline.time.get_indexer(pd.Index(truth.time))
            columns = [problem.places(bus, phase)[0] for bus, phase in zip(truth.bus, truth.phase, strict=True)]
            if "vm_volt" not in table:
                their_s, theirs = _timed(build_estimator(pipeline, problem.metered), repeats)
            our_s, ours = _timed(partial(_ours, pipeline), repeats)
        rmse = [((volt[rows, columns] - truth.vm_volt) ** 2).mean() ** 0.5 for volt in (theirs, ours)]
        remark = f"RMSE {rmse[0]:.2f} V against {rmse[1]:.2f} V, over {len(ours):,} snapshots"
        name = f"power-grid-model over `refined` with {what}, threads: {threads}"
        yield Figure(name, their_s, our_s, least=5, remark=remark)


def _arguments(folder: Path, *, meters: bool) -> list[object]:
    return [*commands.case_arguments(folder, *_TABLES.values()), *["--sensors", folder / "meters.parquet"] * meters]


def whole_runs(folder: Path, repeats: int) -> Iterator[Figure]:
    pairs = [[commands.run(folder, _arguments(folder, meters=m)).wall_s for m in (True, False)] for _ in range(repeats)]
    metered_s, unmetered_s = np.median(pairs, axis=0)
    yield Figure("`run` with every home metered, over none", metered_s, unmetered_s, most=2)

    def run_s() -> float:
        start_s = time.perf_counter()
        run(_case(folder, None))
        return time.perf_counter() - start_s

    pairs = []
    for _ in range(repeats):
        with patch.object(Uncertainty, "doubt", _bands_alone):
            without_s = run_s()
        pairs.append([run_s(), without_s])
    with_s, without_s = np.median(pairs, axis=0)
    yield Figure("`run` with its draws, over one with the voltages' bands alone", with_s, without_s, most=1.5)


def with_more_meters(scratch: Path) -> Figure:
    costs = []
    for homes in (200, 2000):
        write_case(scratch / str(homes), homes=homes, days=7)
        costs.append(commands.run(scratch, _arguments(scratch / str(homes), meters=True)))
    small, large = costs
    return Figure(
        "A week with 2,000 meters, over 200", large.wall_s, small.wall_s, most=12, remark=f"{large.peak_gb:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--network", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--repeats", type=int, default=3, help="The median time counts.")
    options = parser.parse_args()
    print(HEADER)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "case"
        write_case(folder, options.network)
        parts: dict[str, Callable[[], Iterator[Figure]]] = {
            "peer": lambda: chain(*(against_peer(folder, options.repeats, threads) for threads in (1, 2))),
            "run": lambda: whole_runs(folder, options.repeats),
            "scaling": lambda: iter([with_more_meters(Path(name))]),
        }
        for part in options.only:
            print(*parts[part](), sep="\n", flush=True)


if __name__ == "__main__":
    main()
