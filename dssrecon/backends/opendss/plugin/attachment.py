"""Step a caller's open circuit through a reconstruction."""

from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from numbers import Integral

import numpy as np
import pandas as pd

from dssrecon.backends.base import AGREEMENT_PU, Network
from dssrecon.backends.opendss.engine.elements import read_elements
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.plugin.check import network_differences, voltage_difference_pu
from dssrecon.backends.opendss.plugin.live_circuit import add_overlay, is_attached, leftovers
from dssrecon.backends.opendss.plugin.operating_state import read_operating_state, set_operating_state
from dssrecon.backends.opendss.plugin.positions import with_movable_elements
from dssrecon.backends.opendss.solve.overlay import SETTINGS, build_overlay
from dssrecon.backends.opendss.solve.stepper import Stepper, node_volt
from dssrecon.core.problem import Problem
from dssrecon.core.readings import Timeline
from dssrecon.core.schedule import OK, Schedule
from dssrecon.errors import InputError


class Attachment:
    """A reconstruction on the caller's circuit. Iterating steps through the solved snapshots, giving their times."""

    def __init__(self, engine: Engine, stepper: Stepper, timeline: Timeline, schedule: Schedule) -> None:
        self._engine, self._timeline, self._series = engine, timeline, schedule
        self._stepper: Stepper | None = stepper
        self.times: pd.DatetimeIndex = timeline.time
        self.status: pd.Series[str] = pd.Series(schedule.status.copy(), timeline.time, name="status")
        self.warnings: tuple[str, ...] = tuple(dict.fromkeys(schedule.warnings))

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[pd.Timestamp]:
        return map(self.step, np.flatnonzero(self._series.status == OK).tolist())

    def step(self, snapshot: int | str | datetime | np.datetime64) -> pd.Timestamp:
        """Solve a snapshot, by its index from 0 or by a time within it, and sample monitors and meters.

        Returns the time at which it starts. A snapshot with no reconstruction raises `InputError`,
        and leaves the circuit at 0 V.
        """
        engine, schedule = self._engine, self._series
        if self._stepper is None or not is_attached(engine):
            raise InputError("The reconstruction has been detached from this circuit.")
        row = self._row(snapshot)
        status = schedule.status[row]
        if status == OK and not self._stepper.solve(*schedule.given(row)):
            status = "did not converge"
        if status != OK:
            node_volt(engine)[:] = 0  # or the last snapshot's voltages would pass for this one's
            engine.YMatrix.SolutionInitialized(False)
            engine.Solution.Converged(False)
            raise InputError(f"Snapshot {row}, at {self.times[row]}, has no reconstruction: {status}.")
        step_s = self._timeline.step_s
        engine.Solution.StepSize(step_s)
        engine.Solution.IntervalHrs(step_s / 3600)
        engine.Solution.DblHour((row + 1) * step_s / 3600)
        engine.Text.Command("Sample")
        return self.times[row]

    def _row(self, snapshot: int | str | datetime | np.datetime64) -> int:
        count = len(self)
        if isinstance(snapshot, Integral):
            if not -count <= int(snapshot) < count:
                raise InputError(f"There is no snapshot {snapshot}: they run from 0 to {count - 1}.")
            return int(snapshot) % count
        time = _timestamp(snapshot)
        if time.tz is not None and self.times.tz is None:
            raise InputError(f"{time} has a time zone, but the head's stamps have none. Give the local time alone.")
        starts = self._timeline.local if time.tz is None else self.times
        rows = np.flatnonzero((starts <= time) & (time < starts + pd.Timedelta(seconds=self._timeline.step_s)))
        if not rows.size:
            raise InputError(f"No snapshot holds {time}: they start from {self.times[0]} to {self.times[-1]}.")
        if rows.size > 1:
            raise InputError(f"{time} comes twice, as the clocks go back. Give the index: {rows[0]} or {rows[1]}.")
        return int(rows[0])


def _timestamp(value: object) -> pd.Timestamp:
    try:
        if isinstance(value, str | datetime | np.datetime64) and not pd.isna(time := pd.Timestamp(value)):
            return time
    except ValueError:
        pass
    raise InputError(f"{value!r} is neither a snapshot's index nor a time.")


def augment(engine: Engine, network: Network, problem: Problem, schedule: Schedule, undo: ExitStack) -> Stepper:
    """Leaves the circuit solved at the first snapshot that has a reconstruction."""
    model = network.for_opendss(balanced=problem.circuit.balanced)
    converted = model.native.is_converted
    with open_engine(model.native) as reference:
        for command in SETTINGS:
            reference.Text.Command(command)
        state, wanted = read_operating_state(reference), read_elements(reference)
    set_operating_state(engine, state)
    elements = read_elements(engine)
    if differences := "; ".join(network_differences(wanted, elements)):
        raise _other_network(converted, differences)

    taken = {name.lower() for name in engine.Circuit.AllElementNames()} - leftovers(engine)
    overlay = build_overlay(
        problem.feeder,
        problem.circuit,
        model.buses,
        elements,
        taken,
        unbalanced_source=schedule.negative_pu is not None,
    )
    overlay = with_movable_elements(overlay, model, elements)
    add_overlay(engine, overlay, undo)
    stepper = Stepper(engine, overlay)
    undo.callback(stepper.set_steps, None)

    def solve(row: int) -> bool:
        return stepper.solve(*schedule.given(row))

    difference_pu = voltage_difference_pu(engine, problem, model, overlay, schedule, solve)
    if difference_pu > AGREEMENT_PU:
        found = (
            f"its voltages differ by {difference_pu:.2g} p.u." if np.isfinite(difference_pu) else "it does not solve"
        )
        cause = "its source or a load outside the head's zone has other values, or a generator there has Model=3"
        raise _other_network(converted, f"{found}, so {cause}")
    solve(schedule.sample_rows[0])
    return stepper


def _other_network(converted: bool, differences: str) -> InputError:
    master = "the master.dss that `export` writes for this case" if converted else "the case's master file"
    return InputError(f"The open circuit is not the case's network: {differences}. Compile {master} first.")
