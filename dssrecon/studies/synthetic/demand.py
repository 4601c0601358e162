"""What each load and PV system draws in the synthetic week, as the paper's evaluation specifies it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.customer import CLASSES, Customer
from dssrecon.core.feeder import Feeder
from dssrecon.core.readings import Kind

WEEK = pd.date_range("2023-10-01", periods=672, freq="15min")
_POWER_FACTOR = 0.95
_CLASS_PERCENTILE = 75
_ASSET_SPREAD = (0.95, 1.05)
_PV_CAP = 0.95


@dataclass(frozen=True)
class _Law:
    utilisation: float
    daily: tuple[float, float]  # bounds of the multiplier that all elements share for a day
    noise: float  # standard deviation of an element's multiplier in a snapshot
    clip: tuple[float, float]


_LAWS: dict[Kind, _Law] = {
    "load": _Law(0.22, (0.95, 1.05), 0.01, (0.80, 1.25)),
    "pv": _Law(0.70, (0.80, 1.00), 0.015, (0.70, 1.20)),
}


def find_elements(feeder: Feeder, customers: Sequence[Customer]) -> list[Customer]:
    """The truth's loads and PV systems, each with its class.

    Contracts on the same conductors are pooled, and shared by the model's elements there in proportion to
    their kW. Where the model has none, the pool is one element. A model's load that has no contract draws
    nothing, but still counts toward the class threshold.
    """
    pools: dict[Customer, float] = defaultdict(float)
    for customer in customers:
        pools[replace(customer, id="", capacity_kw=0.0, annual_kwh=None)] += customer.capacity_kw
    modelled: dict[object, list[float]] = defaultdict(list)
    for one in feeder.injections:
        if one.capacity_kw > 0:
            modelled[one.bus, one.kind, frozenset(one.connections)].append(one.capacity_kw)

    elements = []
    for pool, capacity_kw in pools.items():
        sizes = modelled[pool.bus, pool.kind, frozenset(pool.connections)] or [1.0]
        # Rounded, so that an element of 13.8 kW is at a threshold of 13.8 kW.
        elements += [replace(pool, capacity_kw=round(capacity_kw * size / sum(sizes), 6)) for size in sizes]
    contracted = {customer.bus for customer in customers if customer.kind == "load"}
    idle = sum(one.kind == "load" and one.bus not in contracted for one in feeder.injections)
    return _classed(elements, "load", idle) + _classed(elements, "pv", 0)


def _classed(everything: Sequence[Customer], kind: Kind, idle: int) -> list[Customer]:
    elements = [one for one in everything if one.kind == kind]
    if not elements:
        return []
    threshold_kw = round(float(np.percentile([e.capacity_kw for e in elements] + [0] * idle, _CLASS_PERCENTILE)), 6)
    return [
        one if one.profile in CLASS_NAMES else replace(one, profile=CLASSES[kind][one.capacity_kw >= threshold_kw])
        for one in elements
    ]


def typical_demand(elements: Sequence[Customer]) -> Complexes:
    """The power drawn in kVA before any random factor, as `WEEK` x elements. PV is negative."""
    middle = WEEK + (WEEK[1] - WEEK[0]) / 2
    shapes = {name: shape(name, middle) for name in CLASS_NAMES}
    return np.column_stack([_peak_kva(one) * shapes[str(one.profile)] for one in elements])


def draw_demand(elements: Sequence[Customer], rng: np.random.Generator) -> Complexes:
    """`typical_demand` with the paper's perturbations."""
    s_kva = typical_demand(elements)
    for kind, law in _LAWS.items():
        columns = [column for column, one in enumerate(elements) if one.kind == kind]
        capacity_factor, scale = rng.uniform(*_ASSET_SPREAD, (2, len(columns)))
        daily = rng.uniform(*law.daily, 7)[(WEEK - WEEK[0]).days, None]
        noise = np.clip(rng.normal(1, law.noise, (len(WEEK), len(columns))), *law.clip)
        s_kva[:, columns] *= capacity_factor * scale * daily * noise
        if kind == "pv":
            cap_kw = _PV_CAP * capacity_factor * [elements[column].capacity_kw for column in columns]
            s_kva[:, columns] = np.maximum(s_kva[:, columns].real, -cap_kw)
    return s_kva


def _peak_kva(element: Customer) -> complex:
    p_kw = _LAWS[element.kind].utilisation * element.capacity_kw
    if element.kind == "pv":
        return complex(-p_kw)
    return p_kw * complex(1, np.tan(np.arccos(element.power_factor or _POWER_FACTOR)))


# By class, a weekday and a weekend day, at the middle of each hour.
_LOAD = {
    "residential": (
        (
            *(0.40, 0.33, 0.30, 0.29, 0.29, 0.32, 0.45, 0.66, 0.60, 0.47, 0.44, 0.48),
            *(0.56, 0.54, 0.46, 0.45, 0.51, 0.64, 0.82, 0.96, 1.00, 0.91, 0.73, 0.53),
        ),
        (
            *(0.47, 0.38, 0.33, 0.30, 0.29, 0.30, 0.33, 0.41, 0.54, 0.66, 0.72, 0.79),
            *(0.84, 0.76, 0.65, 0.61, 0.62, 0.70, 0.83, 0.94, 0.95, 0.86, 0.73, 0.58),
        ),
    ),
    "commercial": (
        (
            *(0.27, 0.26, 0.26, 0.26, 0.27, 0.29, 0.36, 0.52, 0.80, 0.96, 1.00, 0.98),
            *(0.84, 0.80, 0.93, 0.97, 0.95, 0.90, 0.76, 0.57, 0.43, 0.36, 0.31, 0.28),
        ),
        (
            *(0.27, 0.26, 0.26, 0.25, 0.25, 0.26, 0.29, 0.35, 0.47, 0.60, 0.67, 0.68),
            *(0.63, 0.54, 0.50, 0.49, 0.48, 0.47, 0.45, 0.42, 0.38, 0.34, 0.30, 0.28),
        ),
    ),
}
_SUN_SHARPNESS = {"pv_small": 1.5, "pv_large": 1.2}
# The paper shifts no PV in time, so noon is where the estimator has it. The day is October's.
_NOON_H = 12.5
_DAYLIGHT_H = 12.0

CLASS_NAMES = (*_LOAD, *_SUN_SHARPNESS)


def shape(name: str, middle: pd.DatetimeIndex) -> Floats:
    """A class's power at these times, as a share of its weekly peak."""
    hour = np.asarray(middle.hour + middle.minute / 60 + middle.second / 3600)
    if name in _SUN_SHARPNESS:
        height = np.cos(np.pi * np.clip((hour - _NOON_H) / _DAYLIGHT_H, -0.5, 0.5)).round(12)
        return np.asarray(height ** _SUN_SHARPNESS[name])
    weekday, weekend = (np.interp(hour, np.arange(24) + 0.5, day, period=24) for day in _LOAD[name])
    return np.asarray(np.where(middle.dayofweek < 5, weekday, weekend))
