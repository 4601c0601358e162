"""Which experiments make up the benchmark, and running them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.case import Case
from dssrecon.runtime import progress_bar
from dssrecon.studies.benchmark.budget import give_away
from dssrecon.studies.benchmark.estimators import WLS_VARIANTS, Reconstruction, fit_wls, inject_directly, reconstruct
from dssrecon.studies.benchmark.workers import open_workers
from dssrecon.studies.synthetic.demand import WEEK, typical_demand
from dssrecon.studies.synthetic.week import Site, Week, open_site, read_meter, simulate

# Ours by their name in the benchmark, each with its --method.
OWN_METHODS = {"circuit": "paper", "refined": "refined"}
SENSITIVITY = {
    "loss_factor": (0.0, 0.025, 0.10),
    "pv_envelope": (0.40, 0.55, 1.0),
    "q_weight": (0.5, 1.0),
    "coupler_scale": (0.01, 0.1, 10.0),
}
_WLS_SNAPSHOTS_PER_JOB = 42
# Near 672 over the golden ratio and prime to it, so that any number of steps covers days and hours evenly.
_STRIDE = 415


@dataclass(frozen=True)
class Scenario:
    """The paper's conditions, unless a field says otherwise."""

    seed: int
    noise_percent: float = 0.0
    drift_percent: float = 0.0
    voltage_metered: bool = False


@dataclass(frozen=True)
class Study:
    """Everything that was computed. A week is whole; estimates are for `rows` of it."""

    site: Site
    rows: Ints
    base: Scenario
    weeks: dict[Scenario, Week]
    seen: Case  # what the estimators were given in the base scenario
    own: dict[tuple[Scenario, str], Reconstruction]  # by scenario and key of `OWN_METHODS`
    varied: dict[tuple[str, float], Reconstruction]  # by parameter and value
    vm_pu: dict[str, Floats]  # of every method, in the base scenario
    budget: dict[str, Floats]  # likewise, of the flows that were given part of the truth
    warnings: tuple[str, ...]


def spread_rows(count: int) -> Ints:
    """That many snapshots of the week, from all days and hours."""
    return np.sort(np.arange(count) * _STRIDE % len(WEEK))


def scenarios(seed: int) -> list[Scenario]:
    return [
        *(Scenario(seed + step) for step in range(5)),
        Scenario(seed, noise_percent=1.0),
        Scenario(seed, drift_percent=1.0),
        Scenario(seed, drift_percent=1.0, voltage_metered=True),
    ]


def carry_out(blind: Case, site: Site, seed: int, rows: Ints, *, progress: bool) -> Study:
    """`blind` is the case without readings. Each estimator gets it with a head table, and nothing else."""
    every = scenarios(seed)
    base = every[0]
    truths = {(one.seed, one.drift_percent): partial(_simulate, blind, one.seed, one.drift_percent) for one in every}
    chunks = np.split(rows, range(_WLS_SNAPSHOTS_PER_JOB, len(rows), _WLS_SNAPSHOTS_PER_JOB))
    settings = [(name, value) for name, values in SENSITIVITY.items() for value in values]
    total = len(truths) + len(every) * len(OWN_METHODS) + len(settings) + len(chunks) + 2

    with progress_bar(total, "experiments", show=progress) as advance, open_workers(advance) as work:
        simulated = work(dict(truths.items()))
        weeks = {one: simulated[one.seed, one.drift_percent] for one in every}
        seen = {one: _with_meter(blind, one, week) for one, week in weeks.items()}
        jobs: dict[Hashable, Callable[[], Any]] = {
            (one, name): partial(reconstruct, _set(seen[one], method=method), rows)
            for one in every
            for name, method in OWN_METHODS.items()
        }
        jobs["direct"] = partial(inject_directly, seen[base], rows)
        typical_kva = site.by_port(typical_demand(site.elements))
        jobs["budget"] = partial(give_away, seen[base], rows, weeks[base].port_kva, typical_kva)
        jobs |= {("wls", number): partial(fit_wls, seen[base], chunk) for number, chunk in enumerate(chunks)}
        for name, value in settings:
            jobs[name, value] = partial(reconstruct, _set(seen[base], method="paper", **{name: value}), rows)
        done = work(jobs)

    own = {(one, name): done[one, name] for one in every for name in OWN_METHODS}
    fitted = [done["wls", number] for number in range(len(chunks))]
    vm_pu = {
        "circuit": own[base, "circuit"].vm_pu,
        "direct": done["direct"],
        **{name: np.concatenate([voltages[name] for voltages, _ in fitted]) for name in WLS_VARIANTS},
        "refined": own[base, "refined"].vm_pu,
    }
    warnings = (*site.warnings, *(text for name in OWN_METHODS for text in own[base, name].warnings), *fitted[0][1])
    varied = {setting: done[setting] for setting in settings}
    return Study(
        site, rows, base, weeks, seen[base], own, varied, vm_pu, done["budget"], tuple(dict.fromkeys(warnings))
    )


def _simulate(case: Case, seed: int, drift_percent: float) -> Week:
    return simulate(open_site(case), seed, drift_percent=drift_percent)


def _with_meter(case: Case, scenario: Scenario, week: Week) -> Case:
    head = read_meter(week, scenario.seed, noise_percent=scenario.noise_percent, voltage=scenario.voltage_metered)
    return replace(case, head=head)


def _set(case: Case, **options: Any) -> Case:
    return replace(case, **options)
