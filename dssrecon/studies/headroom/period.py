"""A reconstructed period, held so that it can be solved again with more power or on another network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.customer import CLASSES
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import OK
from dssrecon.errors import InputError, UnsupportedError
from dssrecon.methods.base import Estimate
from dssrecon.pipeline import Pipeline, blocks
from dssrecon.runtime import progress_bar
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes


@dataclass(frozen=True)
class Period:
    rows: Ints  # the snapshots that were solved, in order
    estimate: Estimate  # of those

    @classmethod
    def joined(cls, rows: Ints, parts: Sequence[Estimate]) -> "Period":
        arrays: dict[str, Any] = {
            name: np.concatenate([vars(one)[name] for one in parts]) for name in _by_snapshot(parts[0])
        }
        return cls(rows, replace(parts[0], **arrays))

    def at(self, rows: Ints) -> Estimate:
        return taken(self.estimate, np.searchsorted(self.rows, rows))


def settled(batch: BatchBackend, estimate: Estimate, extra_kva: Complexes | Floats | float = 0.0) -> Complexes:
    """The AC solution, as drives x snapshots. NaN where there is none."""
    return batch.settle(estimate.s_kva + extra_kva, estimate.source_pu, estimate.negative_pu, estimate.steps)


def pv_shape(problem: Problem) -> Floats:
    """By snapshot, the share of its size that a small array gives on a clear day."""
    full = problem.daylight.of(CLASSES["pv"][0]).full
    return np.where(full < problem.case.pv_floor, 0.0, np.minimum(full, 1.0))


def reconstructed(
    pipeline: Pipeline, constraints: Constraints, criticals: Sequence[CriticalTimes], *, progress: bool
) -> Period:
    """Estimate every snapshot, and add it to `criticals` with its plausible histories."""
    problem, solved, parts = pipeline.problem, [], []
    with progress_bar(len(problem.metered), "snapshots", show=progress) as advance:
        for block in blocks(problem, problem.metered):
            estimate, solution, status = pipeline.solve(block)
            if (ok := status == OK).any():
                solved.append(block[ok])
                parts.append(taken(estimate, ok))
                drives = settled(pipeline.batch, parts[-1])
                if np.isnan(drives).any():
                    raise UnsupportedError(_unsettled(pipeline))
                phasors = constraints.read(drives)
                margins, drawn = constraints.margins(phasors), None
                if estimate.doubt:
                    flows = solution.flows()
                    approach = constraints.drawn_approach(phasors, estimate.doubt(solution, flows, ok), flows.i_amp[ok])
                    drawn = np.subtract(margins.astype(approach.dtype), approach, out=approach)
                for critical in criticals:
                    critical.add(solved[-1], margins, drawn)
            advance(len(block))
    if not solved:
        raise InputError("No snapshot solves. Most often the load is more than the network can carry.")
    return Period.joined(np.concatenate(solved), parts)


def _by_snapshot(estimate: Estimate) -> list[str]:
    return [name for name, values in vars(estimate).items() if isinstance(values, np.ndarray)]


def taken(estimate: Estimate, which: Ints | Bools) -> Estimate:
    """These of its snapshots, with no more than it takes to solve them again."""
    arrays = {name: vars(estimate)[name][which] for name in _by_snapshot(estimate)}
    return replace(estimate, doubt=None, plant_kva={}, **arrays)


def _unsettled(pipeline: Pipeline) -> str:
    cause = (
        "It cannot model a load outside the head's zone. Give those loads a constant power, current or impedance."
        if pipeline.batch.linear.model.outside
        else "The feeder is at the edge of collapse. Check the impedances and the meter's units."
    )
    return f"The search needs the batch solver, which does not solve every snapshot of this feeder. {cause}"
