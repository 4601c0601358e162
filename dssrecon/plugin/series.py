"""What `run` gives the virtual elements in every snapshot, and which snapshots it believes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dssrecon.arrays import Complexes, Floats, Ints
from dssrecon.errors import InputError
from dssrecon.methods import open_method
from dssrecon.problem import Problem
from dssrecon.progress import progress_bar
from dssrecon.stage_two import GAP, OK, blocks, chosen_backend, spread, statuses

_SAMPLES = 6


@dataclass(frozen=True)
class Series:
    """A snapshot whose status is not "ok" has no power and no source voltage."""

    status: NDArray[np.object_]
    s_kva: Complexes  # snapshots x ports, drawn
    source_pu: Floats
    sample_rows: Ints  # a few solved snapshots, to check another circuit by
    sample_volt: Complexes  # their voltages, by point
    warnings: tuple[str, ...]


def solve_series(problem: Problem, *, progress: bool) -> Series:
    method = open_method(problem)
    count = len(problem.head.timeline)
    status = np.full(count, GAP, dtype=object)
    s_kva, source_pu = np.zeros((count, len(problem.circuit.ports)), complex), np.zeros(count)
    with (
        chosen_backend(problem, method) as choice,
        progress_bar(len(problem.metered), "snapshots", show=progress) as advance,
    ):
        for rows in blocks(problem, problem.metered):
            estimate = method.estimate(rows)
            solution = choice.backend.solve(estimate.s_kva, estimate.source_pu)
            status[rows] = statuses(solution, estimate.s_kva, estimate.met)
            ok = status[rows] == OK
            s_kva[rows[ok]], source_pu[rows[ok]] = estimate.s_kva[ok], estimate.source_pu[ok]
            advance(len(rows))
        solved = np.flatnonzero(status == OK)
        if not solved.size:
            raise InputError("No snapshot solves. Most often the load is more than the network can carry.")
        samples = np.union1d(np.intersect1d(spread(problem, _SAMPLES), solved), solved[:1])
        sample_volt = choice.backend.solve(s_kva[samples], source_pu[samples]).v_volt
        warnings = (*problem.warnings, *choice.backend.warnings, *choice.warnings, *method.warnings)
    return Series(status, s_kva, source_pu, samples, sample_volt, warnings)
