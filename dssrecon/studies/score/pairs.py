"""Set each measured voltage beside a run's voltage at the same point and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.feeder import Bus, Feeder, HeadPoint
from dssrecon.core.readings import Channel
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.matching.buses import BusFinder
from dssrecon.results.run import Run

_COLUMNS = ("vm_volt", "vm_pu", "vm_low_volt", "vm_high_volt")
# Measured over reconstructed. Under the first the supply is off; no error in a run is outside the others.
_INTERRUPTED = 0.5
_SAME_LEVEL = (0.7, 1.4)


def pair_readings(
    run: Run, layout: Mapping[str, Any], channels: Sequence[Channel]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A row for each reading: bus, phase, measured_volt and the run's columns. Then the unmatched, and warnings."""
    buses = tuple(Bus(bus["name"], np.nan, (), True, alias=bus.get("alias")) for bus in layout["buses"])
    finder = BusFinder(Feeder(buses, (), (), HeadPoint("", ""), "", np.nan))
    unmatched, faults = Faults(), Faults()
    found = []
    for channel in channels:
        with unmatched.gather():
            found.append((finder.find(channel.bus, channel.where).name, channel))
    voltages = dict(iter(run.voltages([bus for bus, _ in found]).groupby("bus", observed=True)))

    frames, unsolved, interrupted = [], 0, 0
    for bus, channel in found:
        with unmatched.gather():
            frame = _by_reading(_series(voltages.get(bus), channel, run), channel)
            ratio = (frame.measured_volt / frame.vm_volt).dropna()
            faults += _level_faults(ratio[ratio != 0], channel)
            unsolved += len(frame) - len(ratio)
            interrupted += int((ratio < _INTERRUPTED).sum())
            frames.append(frame.loc[ratio.index[ratio >= _INTERRUPTED]].assign(bus=bus, phase=channel.phase))
    faults.raise_if_any()
    left_out = {"fall on snapshots that the run did not solve": unsolved, "show an interruption of supply": interrupted}
    warnings = [f"{count:,} readings {why}, and are left out." for why, count in left_out.items() if count]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), list(unmatched), warnings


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
    # By place and not by time, since a naive stamp repeats when the clocks go back.
    return rows.filter(_COLUMNS).astype(float).groupby(rows.groupby("phase").cumcount()).mean()


def _by_reading(series: pd.DataFrame, channel: Channel) -> pd.DataFrame:
    """A reading that covers several snapshots is set against the run's mean over them."""
    frame = series.assign(measured_volt=channel.values)
    if channel.span > 1:
        numbers = _reading_numbers(channel.values, channel.span)
        whole = frame.vm_volt.notna().groupby(numbers).all()
        frame = frame.groupby(numbers).mean()
        frame.loc[~whole, "vm_volt"] = np.nan
    return frame[frame.measured_volt.notna()]


def _reading_numbers(values: Floats, span: int) -> Ints:
    """A new reading starts where the value changes, and after each `span` snapshots of the same."""
    place = np.arange(len(values))
    changed = np.maximum.accumulate(np.where(np.r_[True, values[1:] != values[:-1]], place, 0))
    return np.cumsum((place - changed) % span == 0)


def _level_faults(ratio: "pd.Series[float]", channel: Channel) -> list[str]:
    if ratio.empty or _SAME_LEVEL[0] < (usual := ratio.median()) < _SAME_LEVEL[1]:
        return []
    advice = (
        "If they are line to line, use --line-to-line sensors."
        if abs(usual / 3**0.5 - 1) < 0.15
        else "Check the bus, and the unit (--sensors-units)."
    )
    return [f'{channel.where}: the voltages at bus "{channel.bus}" are {usual:.3g} times the run\'s. {advice}']
