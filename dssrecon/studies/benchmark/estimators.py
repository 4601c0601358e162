"""The estimators under test. Each is given a `Case` and the snapshots wanted, and never the truth."""

from dataclasses import dataclass, replace

import numpy as np

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.case import Case
from dssrecon.core.schedule import OK
from dssrecon.errors import UnsupportedError
from dssrecon.pipeline import blocks, open_case
from dssrecon.studies.synthetic.direct import solve_plain

WLS_VARIANTS = ("wls_slack_v", "wls_all_v", "wls_matched")


@dataclass(frozen=True)
class Reconstruction:
    """By snapshot asked for. One that did not converge is NaN throughout."""

    vm_pu: Floats  # snapshots x `Problem.points`
    head_kva: Complexes
    transfer_kw: Floats  # through the couplers, summed without sign
    deviation_kw: Floats  # of that from the priors, summed likewise
    backend: str
    warnings: tuple[str, ...]


def reconstruct(case: Case, rows: Ints) -> Reconstruction:
    """With the case's method and backend, as `run` does it. All is NaN if the method cannot use the network."""
    parts = []
    with open_case(case) as pipeline:
        problem = pipeline.problem
        try:
            pipeline.method  # noqa: B018  # it is built here
        except UnsupportedError as error:
            nothing = np.full(len(rows), np.nan)
            warning = f"The {case.method} method was not run. {error.faults[0]}"
            vm_pu = np.full((len(rows), len(problem.points)), np.nan)
            return Reconstruction(vm_pu, nothing * 1j, nothing, nothing, case.backend, (warning,))
        for block in blocks(problem, rows):
            estimate, solution, status = pipeline.solve(block)
            part = (
                np.abs(solution.v_volt) / problem.base_volt,
                solution.head_kva.sum(axis=1),
                np.abs(solution.port_kva.real).sum(axis=1),
                np.abs((solution.port_kva - estimate.s_kva).real).sum(axis=1),
            )
            for values in part:
                values[status != OK] *= np.nan
            parts.append(part)
    vm_pu, head_kva, transfer_kw, deviation_kw = map(np.concatenate, zip(*parts, strict=True))
    return Reconstruction(vm_pu, head_kva, transfer_kw, deviation_kw, pipeline.choice.name, pipeline.warnings)


def inject_directly(case: Case, rows: Ints) -> Floats:
    """The voltages when Stage 1's priors sit on the physical buses."""
    with open_case(replace(case, method="paper")) as pipeline:
        problem = pipeline.problem
        estimate = pipeline.method.estimate(rows)
        return solve_plain(pipeline.network, problem.circuit.ports, estimate.s_kva, estimate.source_pu).vm_pu


def fit_wls(case: Case, rows: Ints) -> tuple[dict[str, Floats], tuple[str, ...]]:
    """The voltages of each of `WLS_VARIANTS`, and warnings. All are NaN if pandapower cannot hold the network."""
    from dssrecon.backends.pandapower.wls import WlsBaselines

    with open_case(replace(case, method="paper")) as pipeline:
        problem = pipeline.problem
        try:
            baselines = WlsBaselines(pipeline.network, problem)
        except UnsupportedError as error:
            nothing = np.full((len(rows), len(problem.points)), np.nan)
            return dict.fromkeys(WLS_VARIANTS, nothing), (f"The WLS baselines were not run. {error}",)
        static_kva = baselines.static_kva(rows)
        matched_kva = baselines.by_bus(pipeline.method.estimate(rows).s_kva)
        found = (
            baselines.fit(rows, static_kva),
            baselines.fit(rows, static_kva, all_voltages=True),
            baselines.fit(rows, matched_kva),
        )
    return dict(zip(WLS_VARIANTS, found, strict=True)), baselines.warnings
