"""Readings that are bad on their face: impossible, reversed or stuck."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import Customer
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.core.night import exports_at_night, usual_load_kw
from dssrecon.core.problem import Problem

_POSSIBLE_PU = (0.5, 1.4)
# A series that never moves has nothing to be judged against, and a steady load is not so rare.
_LEAST_FROZEN_S = {"vm_volt": 6 * 3600, "p_kw": 48 * 3600, "q_kvar": 48 * 3600}
# An empty home draws this little, and as steadily as a stuck meter.
_STANDBY_KW = 0.25
_MOVING_SHARE = 0.05
# An idle plant's meter reads within this share of its capacity.
_PLANT_SHARE = 0.05
_REVERSED_MISFIT, _LEAST_DARK_READINGS = 4.0, 16
# Flat is a day within this many times its own noise, and under this share of the usual sensor's movement.
_FLAT_S = 24 * 3600
_FLAT_NOISE = 1.5
_FLAT_SHARE = 0.25


def sound_readings(
    problem: Problem, readings: list[Reading], warnings: list[str]
) -> tuple[list[Reading], list[SetAside]]:
    """Those that have a sound value left, and what was taken out."""
    behind: dict[tuple[str | None, str], list[tuple[Customer, str]]] = defaultdict(list)
    for group in (problem.loads, problem.pv):
        for one, name in zip(group.customers, group.classes, strict=True):
            if one.registered or group is problem.pv:
                behind[None, one.bus].append((one, name))
                behind[one.meter or "", ""].append((one, name))
    screened = [_without_bad_values(problem, one, behind[one.meter, "" if one.meter else one.bus]) for one in readings]
    turned = {_place(one.reading) for _, found in screened for one in found if one.snapshots is None}
    for k, reading in enumerate(readings):
        if reading.quantity == "q_kvar" and _place(reading) in turned:
            screened[k] = _all_set_aside(reading, "the sign of that meter's P seems reversed, and so may its Q's be")
    volts = [k for k, reading in enumerate(readings) if reading.quantity == "vm_volt"]
    if volts and all(readings[k].at_head and screened[k][1] and _never_moves(readings[k]) for k in volts):
        # It may be a regulated busbar or a set point, and nothing else is there to judge it by.
        warnings.append(
            "The head's voltage never changes, and is followed. If that meter is stuck, the bands are far too narrow: "
            "leave its columns out."
        )
        for k in volts:
            screened[k] = readings[k], []
    kept, flat = _without_flat_spells(problem, [reading for reading, _ in screened])
    warnings += _reversed_stores(problem, kept, behind)
    set_aside = [one for _, found in screened for one in found] + flat
    return [reading for reading in kept if np.isfinite(reading.values).any()], set_aside


def _place(reading: Reading) -> tuple[str, int, int]:
    return reading.place, reading.phase, reading.other


def _all_set_aside(reading: Reading, reason: str) -> tuple[Reading, list[SetAside]]:
    return replace(reading, values=np.full_like(reading.values, np.nan)), [SetAside(reading, reason)]


def _never_moves(reading: Reading) -> bool:
    return bool(np.nanmin(reading.values) == np.nanmax(reading.values))


def _without_bad_values(
    problem: Problem, reading: Reading, behind: list[tuple[Customer, str]]
) -> tuple[Reading, list[SetAside]]:
    """The head's power is never set aside, since there is nothing to put in its place.

    `behind` are the contracts at its meter or bus, each with its class.
    """
    if reading.at_head and reading.quantity != "vm_volt":
        return reading, []
    found = []
    values = reading.values
    is_plant = bool(behind) and reading.quantity != "vm_volt" and all(one.kind != "load" for one, _ in behind)
    dark = np.zeros(len(values), bool)
    if reading.quantity == "p_kw":
        dark = problem.daylight.dark(name for one, name in behind if one.kind != "load")
        if reason := _reversed(values, dark, [one for one, _ in behind]):
            return _all_set_aside(reading, reason)
    if reading.quantity == "vm_volt":
        v_pu = values / reading.base_volt
        impossible = (v_pu < _POSSIBLE_PU[0]) | (v_pu > _POSSIBLE_PU[1])
        if impossible.any():
            values = np.where(impossible, np.nan, values)
            found.append(SetAside(reading, "it reads an impossible voltage", int(impossible.sum())))
    stuck = np.zeros(len(values), bool)
    for rows in _stuck_runs(problem, replace(reading, values=values)):
        # A plant may hold its set point or its limit for days, but PV cannot hold it through the dark.
        stuck[rows] = not is_plant or (values[rows[0]] < 0 and dark[rows].sum() > len(rows) / 4)
    if stuck.any():
        first = int(stuck.argmax())
        reason = f"it is stuck, at {values[first]:g} from {problem.head.timeline.time[first]}"
        found.append(SetAside(reading, reason, int(stuck.sum())))
    return replace(reading, values=np.where(stuck, np.nan, values)), found


def _reversed(p_kw: Floats, dark: Bools, behind: list[Customer]) -> str | None:
    """Why its sign seems so."""
    only_gives = bool(behind) and all(one.kind in ("pv", "generator") for one in behind)
    notable_kw = _PLANT_SHARE * sum(one.capacity_kw for one in behind) * only_gives
    if only_gives and (p_kw > notable_kw).sum() > _PLANT_SHARE * len(p_kw) and not (p_kw < -notable_kw).any():
        return "it draws power, with only generation behind it, so its sign is likely reversed"
    if exports_at_night(p_kw + notable_kw, dark):
        return (
            "it exports through most of the night, so its sign is likely reversed. If a plant there runs at night, "
            "give it a contract of kind generator or storage"
        )
    return None


def _reversed_stores(
    problem: Problem, readings: list[Reading], behind: dict[tuple[str | None, str], list[tuple[Customer, str]]]
) -> Iterator[str]:
    """Storage may run either way at any hour. But in the dark, the head's P less its own must follow the head's Q."""
    stores: dict[str, list[Floats]] = defaultdict(list)
    for one in readings:
        kinds = {customer.kind for customer, _ in behind[one.meter, "" if one.meter else one.bus]}
        if one.quantity == "p_kw" and not one.at_head and kinds == {"storage"}:
            stores[one.place].append(one.values)
    for place, by_phase in stores.items():
        store_kw, p_kw, q_kvar = np.sum(by_phase, axis=0), problem.head.p_kw, problem.q_kvar
        rows = problem.daylight.dark() & np.isfinite(store_kw + p_kw + q_kvar)
        if rows.sum() < _LEAST_DARK_READINGS:
            continue
        design = np.column_stack([q_kvar[rows], np.ones(rows.sum())])
        load_kw = np.column_stack([p_kw - store_kw, p_kw + store_kw])[rows]
        as_read, turned = (load_kw - design @ np.linalg.lstsq(design, load_kw)[0]).var(axis=0)
        if as_read > _REVERSED_MISFIT * turned:
            yield (
                f"The storage at {place} fits the head's power far better with its sign reversed. It is used as read. "
                "Charging must be positive: if it is not, the results are wrong until its P and Q are negated."
            )


def _without_flat_spells(problem: Problem, readings: list[Reading]) -> tuple[list[Reading], list[SetAside]]:
    """A stuck sensor's last digit may still flicker: it stays within its own noise while most other voltages move."""
    volts = [reading for reading in readings if reading.quantity == "vm_volt"]
    window = int(_FLAT_S / problem.head.timeline.step_s)
    if len(volts) < 3 or window < 12:
        return readings, []
    flats, found = {}, []
    sd_volt = pd.DataFrame(np.column_stack([one.values for one in volts])).rolling(window, window // 2).std()
    usual_volt = sd_volt.median(axis=1).to_numpy()
    for reading, own_volt in zip(volts, sd_volt.to_numpy().T, strict=True):
        ends = (own_volt < _FLAT_NOISE * reading.sd_floor) & (own_volt < _FLAT_SHARE * usual_volt)
        flat = (np.convolve(ends, np.ones(window))[window - 1 :] > 0) & np.isfinite(reading.values)
        # A stiff busbar is rightly flatter than its customers.
        if flat.any() and not reading.at_head:
            reason = f"it is stuck near {np.median(reading.values[flat]):g}, while the other voltages move"
            found.append(SetAside(reading, reason, int(flat.sum())))
            flats[reading] = replace(reading, values=np.where(flat, np.nan, reading.values))
    return [flats.get(reading, reading) for reading in readings], found


def _stuck_runs(problem: Problem, reading: Reading) -> Iterator[Ints]:
    """Runs of one value that are too long for chance, while the feeder's load moves."""
    frozen_s = _LEAST_FROZEN_S[reading.quantity]
    moving_kw = _MOVING_SHARE * usual_load_kw(problem.head.p_kw)
    for run in repeated_runs(reading.values, problem.head.timeline.step_s, frozen_s=frozen_s):
        p_kw = problem.head.p_kw[run]
        if abs(reading.values[run[0]]) > _STANDBY_KW and np.fmax.reduce(p_kw) - np.fmin.reduce(p_kw) > moving_kw:
            yield run


_LEAST_S = 3 * 3600
_LEAST_READINGS = 4
_FALSE_ALARM_CHANCE = 1e-3


def repeated_runs(values: Floats, step_s: float, *, frozen_s: float = np.inf) -> list[Ints]:
    """The rows of each such run. A series that never moves counts only if it lasts `frozen_s`."""
    (rows,) = np.nonzero(np.isfinite(values))
    starts = np.flatnonzero(np.diff(values[rows], prepend=np.nan))
    lengths = np.diff(starts, append=len(rows))
    least = frozen_s / step_s
    if len(starts) > 1:
        # A coarse meter repeats itself often. The longest run is left out, so that it cannot excuse itself.
        repeats = max(1 - (len(starts) - 1) / (len(rows) - lengths.max() + 1), 0.01)
        least = max(np.log(_FALSE_ALARM_CHANCE / len(rows)) / np.log(repeats), _LEAST_S / step_s)
    long = lengths >= max(least, _LEAST_READINGS)
    return [rows[start : start + length] for start, length in zip(starts[long], lengths[long], strict=True)]
