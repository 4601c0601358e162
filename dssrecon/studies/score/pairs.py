"""Set each measured voltage beside a run's voltage at the same point and time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.readings import Channel, reading_numbers
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.matching.meters import Matched
from dssrecon.inputs.screening.stuck import repeated_runs
from dssrecon.results.run import Run

_COLUMNS = ("vm_volt", "base_volt", "vm_low_volt", "vm_high_volt")
_LEAST_FROZEN_S = 6 * 3600
_MOVING = 0.002  # of the voltage: less may be lost in a meter's rounding
# Measured over reconstructed. Under the first the supply is off; no error in a run is outside the others.
_INTERRUPTED = 0.5
_SAME_LEVEL = (0.7, 1.4)


def pair_readings(
    run: Run, matched: Matched, naive_pu: Mapping[int, Floats]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A row for each reading: its place, and measured, naive and reconstructed volts. Then the unmatched; warnings."""
    unmatched, faults = Faults(matched.unmatched), Faults()
    voltages = dict(iter(run.voltages([one.bus for one in matched.channels]).groupby("bus", observed=True)))
    own = _own_voltages(run, matched)
    frames, frozen, unsolved, interrupted = [], [], 0, 0
    for channel in matched.channels:
        with unmatched.gather():
            series = own[channel.meter] if channel.meter in own else _series(voltages.get(channel.bus), channel, run)
            series["naive_volt"] = series.base_volt * naive_pu[channel.phase]
            stuck = _frozen(channel.values, series.vm_volt.to_numpy(), run.summary["step_s"])
            if stuck.any():
                frozen.append(f"{channel.place} ({stuck.sum():,} snapshots)")
            frame = _by_reading(series, replace(channel, values=np.where(stuck, np.nan, channel.values)))
            ratio = (frame.measured_volt / frame.vm_volt).dropna()
            faults += _level_faults(ratio[ratio != 0], channel)
            unsolved += len(frame) - len(ratio)
            interrupted += int((ratio < _INTERRUPTED).sum())
            place: dict[str, Any] = {"meter": channel.meter or "", "bus": channel.bus, "phase": channel.phase}
            frames.append(frame.loc[ratio.index[ratio >= _INTERRUPTED]].assign(**place))
    faults.raise_if_any()
    left_out = {"fall on snapshots that the run did not solve": unsolved, "show an interruption of supply": interrupted}
    warnings = [f"{count:,} readings {why}, and are left out." for why, count in left_out.items() if count]
    if frozen:
        warnings.append(
            f"Readings are frozen at one value while the feeder moves, and are left out: {listing(frozen)}."
        )
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), list(unmatched), warnings


def _own_voltages(run: Run, matched: Matched) -> dict[str | None, pd.DataFrame]:
    """By meter, the run's voltage across a customer with one connection. Its band covers doubt about the phase."""
    single = {one.meter for one in matched.channels if one.meter and one.phase} - {
        customer.meter for customer in matched.customers if len(customer.connections) > 1
    }
    homes = {c.id: c for c in reversed(matched.customers) if c.kind == "load" and c.meter in single}
    if not homes or not any(run.folder.glob("customers.*")):
        return {}
    buses = run.voltages([home.bus for home in homes.values()])
    base_volt = (buses.vm_volt.astype(float) / buses.vm_pu).groupby(buses.bus, observed=True).median()
    found: dict[str | None, pd.DataFrame] = {}
    for name, rows in run.customers(list(homes)).groupby("id", observed=True):
        home = homes[str(name)]
        if len(rows) == run.summary["snapshots"]:
            series = rows.filter(_COLUMNS).astype(float).reset_index(drop=True)
            # Between two phases it is root three times the base, or twice across a split phase.
            ratio = series.vm_volt.median() / base_volt[home.bus]
            factor = 1.0 if not home.connections[0].other else 2.0 if ratio > 1.87 else 3**0.5
            found[home.meter] = series.assign(base_volt=base_volt[home.bus] * factor)
    return found


def _frozen(measured_volt: Floats, run_volt: Floats, step_s: float) -> Bools:
    stuck = np.zeros(len(measured_volt), dtype=bool)
    for rows in repeated_runs(measured_volt, step_s, frozen_s=_LEAST_FROZEN_S):
        stuck[rows] = np.fmax.reduce(run_volt[rows]) - np.fmin.reduce(run_volt[rows]) > _MOVING * measured_volt[rows[0]]
    return stuck


def _series(rows: pd.DataFrame | None, channel: Channel, run: Run) -> pd.DataFrame:
    """The run's columns by snapshot. A reading of no one phase is set against the mean of the bus's phases."""
    if rows is None:
        keep = run.info["parameters"]["keep"]
        raise InputError(f'{channel.where}: the run has no voltages at bus "{channel.bus}", with --keep {keep}.')
    if channel.phase and run.info["model"] != "balanced":
        if channel.phase not in (phases := rows.phase.unique()):
            raise InputError(
                f'{channel.where}: bus "{channel.bus}" has no live phase {channel.phase}. '
                f"Its phases are {listing(map(str, phases))}."
            )
        rows = rows[rows.phase == channel.phase]
    rows = rows.assign(base_volt=rows.vm_volt.astype(float) / rows.vm_pu)
    # By place and not by time, since a naive stamp repeats when the clocks go back.
    return rows.filter(_COLUMNS).astype(float).groupby(rows.groupby("phase").cumcount()).mean()


def _by_reading(series: pd.DataFrame, channel: Channel) -> pd.DataFrame:
    """A reading that covers several snapshots is set against the run's mean over them."""
    frame = series.assign(measured_volt=channel.values)
    if channel.span > 1:
        numbers = reading_numbers(channel.values, channel.span)
        whole = frame.vm_volt.notna().groupby(numbers).all()
        frame = frame.groupby(numbers).mean()
        frame.loc[~whole, "vm_volt"] = np.nan
    return frame[frame.measured_volt.notna()]


def _level_faults(ratio: "pd.Series[float]", channel: Channel) -> list[str]:
    if ratio.empty or _SAME_LEVEL[0] < (usual := ratio.median()) < _SAME_LEVEL[1]:
        return []
    advice = (
        "If they are line to line, use --line-to-line sensors."
        if abs(usual / 3**0.5 - 1) < 0.15
        else "Check the bus, and the unit (--sensors-units)."
    )
    return [f"{channel.where}: the voltages at {channel.place} are {usual:.3g} times the run's. {advice}"]
