"""Readings that are bad on their face: impossible, or stuck."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssrecon.arrays import Ints
from dssrecon.methods.refined.readings import Reading, SetAside
from dssrecon.night import usual_load_kw
from dssrecon.problem import Problem
from dssrecon.repeats import repeated_runs

_POSSIBLE_PU = (0.5, 1.4)
# A series that never moves has nothing to be judged against, and a steady load is not so rare.
_LEAST_FROZEN_S = {"vm_volt": 6 * 3600, "p_kw": 48 * 3600, "q_kvar": 48 * 3600}
_MOVING_SHARE = 0.05


def without_bad_values(problem: Problem, reading: Reading) -> tuple[Reading, list[SetAside]]:
    """The head's power is never set aside, since there is nothing to put in its place."""
    if reading.at_head and reading.quantity != "vm_volt":
        return reading, []
    found = []
    values = reading.values
    if reading.quantity == "vm_volt":
        v_pu = values / problem.feeder.bus[reading.bus].base_volt
        impossible = (v_pu < _POSSIBLE_PU[0]) | (v_pu > _POSSIBLE_PU[1])
        if impossible.any():
            values = np.where(impossible, np.nan, values)
            found.append(SetAside(reading, "it reads an impossible voltage", int(impossible.sum())))
    stuck = np.zeros(len(values), bool)
    for rows in _stuck_runs(problem, replace(reading, values=values)):
        stuck[rows] = True
    if stuck.any():
        first = int(stuck.argmax())
        reason = f"it is stuck, at {values[first]:g} from {problem.head.timeline.time[first]}"
        found.append(SetAside(reading, reason, int(stuck.sum())))
    return replace(reading, values=np.where(stuck, np.nan, values)), found


def _stuck_runs(problem: Problem, reading: Reading) -> Iterator[Ints]:
    """Runs of one value that are too long for chance, while the feeder's load moves."""
    # A head's voltage that never moves is a regulated busbar, or a set point given in place of a reading.
    frozen_s = np.inf if reading.at_head else _LEAST_FROZEN_S[reading.quantity]
    moving_kw = _MOVING_SHARE * usual_load_kw(problem.head.p_kw)
    for run in repeated_runs(reading.values, problem.head.timeline.step_s, frozen_s=frozen_s):
        p_kw = problem.head.p_kw[run]
        # No power at all is an empty home.
        if reading.values[run[0]] and np.fmax.reduce(p_kw) - np.fmin.reduce(p_kw) > moving_kw:
            yield run
