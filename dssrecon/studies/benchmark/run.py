"""Carry out the benchmark, and write its folder."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from dssrecon.backends.registry import backend_factory
from dssrecon.core.case import CaseLike, options_of
from dssrecon.errors import Faults
from dssrecon.results.folder import PRODUCER, check_target, staged_folder
from dssrecon.results.provenance import versions
from dssrecon.results.text import write_csv
from dssrecon.runtime import shipped_feeder
from dssrecon.studies.benchmark.pictures import PICTURES, draw
from dssrecon.studies.benchmark.study import OWN_METHODS, carry_out, spread_rows
from dssrecon.studies.benchmark.summary import Scorer
from dssrecon.studies.benchmark.tables import LABELS, tables
from dssrecon.studies.synthetic.case import check_seed, feeder_case, without_readings, write_case
from dssrecon.studies.synthetic.demand import WEEK
from dssrecon.studies.synthetic.week import DEFAULT_SEED, open_site

FORMAT_VERSION = 1
MARKER = "benchmark.json"


@dataclass(frozen=True)
class Benchmark:
    """What `benchmark` found and wrote."""

    folder: Path
    summary: dict[str, Any]  # as in benchmark.json
    tables: str  # as in tables.md
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the circuit and refined methods solved every snapshot of the paper's week."""
        return all(self.summary["methods"][name]["converged"] == self.summary["snapshots"] for name in OWN_METHODS)


def benchmark(
    case: CaseLike | None = None,
    out: str | PathLike[str] = "dssrecon-benchmark",
    *,
    snapshots: int = len(WEEK),
    seed: int = DEFAULT_SEED,
    force: bool = False,
    progress: bool = False,
) -> Benchmark:
    """Run the paper's evaluation on a synthetic week, and write it to `out`.

    The case needs no head, and None is the synthetic 459-bus feeder. Fewer `snapshots` are a sample of the
    same week. Raises `InputError`, with nothing written, if the inputs cannot be used.
    """
    case = feeder_case(case)
    faults = Faults()
    if isinstance(snapshots, bool) or not isinstance(snapshots, int) or not 1 <= snapshots <= len(WEEK):
        faults.append(f"--snapshots must be a whole number from 1 to {len(WEEK)}, not {snapshots!r}.")
    with faults.gather():
        check_seed(seed)
    with faults.gather():
        folder = check_target(out, MARKER, force=force)
    with faults.gather():
        if case.backend != "auto":
            backend_factory(case.backend)
    with faults.gather():
        site = open_site(case)
    faults.raise_if_any()

    study = carry_out(without_readings(case), site, seed, spread_rows(snapshots), progress=progress)
    scorer = Scorer(study)
    figures = scorer.summary()
    warnings = (*study.warnings, *_failures(figures))
    network = Path(case.network).resolve() if isinstance(case.network, str | PathLike) else None
    summary = {
        "producer": PRODUCER,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "network": network and str(network),
        **figures,
        "parameters": {name: value for name, value in options_of(study.seen).items() if name != "method"},
        "warnings": warnings,
    }
    with_paper = network is not None and network.parent == shipped_feeder().resolve()
    text = tables(summary, with_paper=with_paper)
    with staged_folder(out, MARKER, ("case", "tables.md", "snapshots.csv", *PICTURES), force=force) as stage:
        (stage / "case").mkdir()
        write_case(stage / "case", study.seen, site, study.weeks[study.base], seed)
        write_csv(scorer.snapshots, stage / "snapshots.csv")
        draw(scorer, summary, stage, with_paper=with_paper)
        (stage / "tables.md").write_text(text + "\n", encoding="utf-8")
        (stage / MARKER).write_text(saved := json.dumps(summary, indent=2, allow_nan=False), encoding="utf-8")
    return Benchmark(folder, json.loads(saved), text, warnings)


def _failures(figures: dict[str, Any]) -> list[str]:
    total = figures["snapshots"]
    return [
        f"{LABELS[name]} solved {one['converged']} of {total} snapshots. Its errors leave out the others."
        for name, one in figures["methods"].items()
        if one["converged"] < total
    ]
