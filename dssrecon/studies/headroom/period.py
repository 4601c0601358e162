"""A reconstructed period, held so that it can be solved again with more power or on another network."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.customer import CLASSES, normalise_pv_profile
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import OK
from dssrecon.errors import InputError, UnsupportedError
from dssrecon.pipeline import Pipeline, blocks
from dssrecon.runtime import progress_bar
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes

# No impedance is known better than this: a conductor's resistance moves by 2 % with 5 K.
_WARMTH_SD = 0.02


@dataclass(frozen=True)
class Period:
    """Its arrays span the whole timeline, and are zero outside `rows`."""

    rows: Ints  # the snapshots that were solved
    s_kva: Complexes  # by port, drawn
    contract_kw: Floats
    source_pu: Floats
    negative_pu: Complexes

    def settle(self, constraints: Constraints, rows: Ints, extra_kva: Complexes | Floats | float = 0.0) -> Complexes:
        """The AC solution, as drives x snapshots. NaN where there is none."""
        return constraints.batch.settle(self.s_kva[rows] + extra_kva, self.source_pu[rows], self.negative_pu[rows])


def pv_shape(problem: Problem) -> Floats:
    """By snapshot, the output of a small array on a clear day, with a peak of 1."""
    return normalise_pv_profile(problem.profiles.shapes[CLASSES["pv"][0]], problem.case.pv_floor)[problem.hour]


def reconstructed(
    pipeline: Pipeline, constraints: Constraints, criticals: Sequence[CriticalTimes], *, progress: bool
) -> Period:
    """Estimate every snapshot, and add it to `criticals` with its plausible histories."""
    problem = pipeline.problem
    count, contracts = len(problem.head.timeline), len(problem.loads.customers + problem.pv.customers)
    solved = np.zeros(count, bool)
    s_kva, contract_kw = np.zeros((count, len(problem.circuit.ports)), complex), np.zeros((count, contracts))
    source_pu, negative_pu = np.zeros(count), np.zeros(count, complex)
    with progress_bar(len(problem.metered), "snapshots", show=progress) as advance:
        for block in blocks(problem, problem.metered):
            estimate, solution, status = pipeline.solve(block)
            ok = status == OK
            rows = block[ok]
            solved[rows], s_kva[rows], contract_kw[rows] = True, estimate.s_kva[ok], estimate.contract_kw[ok]
            source_pu[rows] = estimate.source_pu[ok]
            negative_pu[rows] = 0 if estimate.negative_pu is None else estimate.negative_pu[ok]
            drives = pipeline.batch.settle(s_kva[rows], source_pu[rows], negative_pu[rows])
            if np.isnan(drives).any():
                raise UnsupportedError(_unsettled(pipeline))
            phasors = constraints.read(drives)
            margins, drawn = constraints.margins(phasors), None
            if estimate.doubt and rows.size:
                approach = constraints.drawn_approach(phasors, estimate.doubt(solution, solution.flows(), ok))
                drawn = np.subtract(margins.astype(approach.dtype), approach, out=approach)
            for critical in criticals:
                critical.add(rows, margins, drawn)
            advance(len(block))
    if not solved.any():
        raise InputError("No snapshot solves. Most often the load is more than the network can carry.")
    for critical in criticals:
        _widen(critical, constraints)
    return Period(np.flatnonzero(solved), s_kva, contract_kw, source_pu, negative_pu)


def _widen(critical: CriticalTimes, constraints: Constraints) -> None:
    """The histories say where the feeder may have stood. What extra power does to its voltages is in doubt too."""
    if critical.drawn is None:
        return
    count, case, doubt = constraints.volts, constraints.problem.case, constraints.problem.calibration.doubt
    low, volts = slice(count, 2 * count), slice(2 * count)
    # A load that holds its power magnifies any error in a voltage as it pulls that down.
    margin_share = (critical.reach[0, low] * critical.shape[critical.rows[0, low]] / constraints.bound[low]).clip(
        0, 0.5
    )
    critical.drawn[:, low] += (critical.drawn[:, low] - critical.reach[0, low]) * margin_share / (1 - margin_share)
    learned = [np.sqrt(np.mean(np.square(shares))) for _, shares in doubt.impedances]
    sd = np.hypot(_WARMTH_SD, np.median(learned) if learned else (case.impedance_percent or 0) / 100)
    normal = ndtri((np.random.default_rng(0).permutation(len(critical.drawn)) + 0.5) / len(critical.drawn))
    critical.drawn[:, volts] *= np.exp(-sd * normal)[:, None]


def _unsettled(pipeline: Pipeline) -> str:
    cause = (
        "It cannot model a load outside the head's zone. Give those loads a constant power, current or impedance."
        if pipeline.batch.linear.model.outside
        else "The feeder is at the edge of collapse. Check the impedances and the meter's units."
    )
    return f"The search needs the batch solver, which does not solve every snapshot of this feeder. {cause}"
