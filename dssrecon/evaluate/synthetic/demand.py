"""What each load and PV system draws in the synthetic week, as the paper's evaluation specifies it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dssrecon.arrays import Complexes
from dssrecon.customers.customer import CLASSES, Customer
from dssrecon.evaluate.synthetic.shapes import CLASS_NAMES, shape
from dssrecon.inputs.data import Kind
from dssrecon.network.feeder import Feeder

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
    modelled = defaultdict(list)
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
