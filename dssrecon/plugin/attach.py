"""Put the reconstruction on a circuit that the caller has open in OpenDSSDirect.py."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from numbers import Integral

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dssrecon.backends.auto import AGREEMENT_PU
from dssrecon.backends.opendss.overlay import SETTINGS, build_overlay
from dssrecon.backends.opendss.stepper import Stepper, node_volt
from dssrecon.case import CaseLike, as_case
from dssrecon.errors import InputError
from dssrecon.inputs.data import Timeline
from dssrecon.network.opendss.elements import read_elements
from dssrecon.network.opendss.engine import Engine, open_engine
from dssrecon.plugin.borrow import add_overlay, borrowed, leftovers, still_borrowed
from dssrecon.plugin.check import network_differences, voltage_difference_pu
from dssrecon.plugin.pins import read_pins, run_differing
from dssrecon.plugin.series import Series, solve_series
from dssrecon.problem import Problem, prepare
from dssrecon.stage_two import OK


class Attachment:
    """A reconstruction on the caller's circuit. Iterating steps through the solved snapshots, giving their times."""

    def __init__(self, engine: Engine, stepper: Stepper, timeline: Timeline, series: Series) -> None:
        self._engine, self._timeline, self._series = engine, timeline, series
        self._stepper: Stepper | None = stepper
        self.times: pd.DatetimeIndex = timeline.time
        self.status: pd.Series[str] = pd.Series(series.status.copy(), timeline.time, name="status")
        self.warnings: tuple[str, ...] = tuple(dict.fromkeys(series.warnings))

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[pd.Timestamp]:
        return map(self.step, np.flatnonzero(self._series.status == OK).tolist())

    def step(self, snapshot: int | str | datetime | np.datetime64) -> pd.Timestamp:
        """Solve a snapshot, by its index from 0 or by a time within it, and sample monitors and meters.

        Returns the time at which it starts. A snapshot with no reconstruction raises `InputError`,
        and leaves the circuit at 0 V.
        """
        engine, series = self._engine, self._series
        if self._stepper is None or not still_borrowed(engine):
            raise InputError("The reconstruction has been detached from this circuit.")
        row = self._row(snapshot)
        status = series.status[row]
        if status == OK and not self._stepper.solve(series.s_kva[row], series.source_pu[row]):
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


@contextmanager
def attach(case: CaseLike, engine: Engine | None = None, *, progress: bool = False) -> Iterator[Attachment]:
    """Replace the injections of an open circuit with the reconstruction, for the length of a `with` block.

    `engine` is an OpenDSSDirect.py context, and by default the global one. This changes the caller's circuit;
    on leaving, its loads, source, settings and voltages are back. Raises `InputError` if the inputs cannot be
    used, or if the open circuit is not the case's network.
    """
    if engine is None:
        import opendssdirect

        engine = opendssdirect.dss
    with ExitStack() as stack:
        with threadpool_limits(1), closing(prepare(as_case(case))) as problem:
            series = solve_series(problem, progress=progress)
            stepper = _augment(engine, problem, series, stack.enter_context(borrowed(engine)))
        attachment = Attachment(engine, stepper, problem.head.timeline, series)
        try:
            yield attachment
        finally:
            attachment._stepper = None


def _augment(engine: Engine, problem: Problem, series: Series, undo: ExitStack) -> Stepper:
    """Leaves the circuit solved at the first snapshot that has a reconstruction."""
    model = problem.network.for_opendss(balanced=problem.circuit.balanced)
    converted = model.native.is_converted
    with open_engine(model.native) as reference:
        for command in SETTINGS:
            reference.Text.Command(command)
        pins, wanted = read_pins(reference), read_elements(reference)
    run_differing(engine, pins)
    elements = read_elements(engine)
    if differences := "; ".join(network_differences(wanted, elements)):
        raise _other_network(converted, differences)

    taken = {name.lower() for name in engine.Circuit.AllElementNames()} - leftovers(engine)
    overlay = build_overlay(problem.feeder, problem.circuit, model.buses, elements, taken)
    add_overlay(engine, overlay, undo)
    stepper = Stepper(engine, overlay)

    def solve(row: int) -> bool:
        return stepper.solve(series.s_kva[row], series.source_pu[row])

    difference_pu = voltage_difference_pu(engine, problem, model, overlay, series, solve)
    if difference_pu > AGREEMENT_PU:
        found = (
            f"its voltages differ by {difference_pu:.2g} p.u." if np.isfinite(difference_pu) else "it does not solve"
        )
        cause = "its source or a load outside the head's zone has other values, or a generator there has Model=3"
        raise _other_network(converted, f"{found}, so {cause}")
    solve(series.sample_rows[0])
    return stepper


def _other_network(converted: bool, differences: str) -> InputError:
    master = "the master.dss that `export` writes for this case" if converted else "the case's master file"
    return InputError(f"The open circuit is not the case's network: {differences}. Compile {master} first.")
