"""What each load and PV system draws in the synthetic week, as the paper's evaluation specifies it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dssrecon.arrays import Complexes, Floats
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


def draw_demand(elements: Sequence[Customer], rng: np.random.Generator) -> Complexes:
    """The power drawn in kVA, as `WEEK` x elements. PV is negative."""
    s_kva = np.zeros((len(WEEK), len(elements)), complex)
    for kind, law in _LAWS.items():
        columns = [column for column, one in enumerate(elements) if one.kind == kind]
        chosen = [elements[column] for column in columns]
        capacity_kw = np.array([one.capacity_kw for one in chosen]) * rng.uniform(*_ASSET_SPREAD, len(chosen))
        p_kw = capacity_kw * _share_of_capacity(chosen, law, rng)
        if kind == "pv":
            s_kva[:, columns] = -np.minimum(p_kw, _PV_CAP * capacity_kw)
        else:
            angle = np.arccos([one.power_factor or _POWER_FACTOR for one in chosen])
            s_kva[:, columns] = p_kw * (1 + 1j * np.tan(angle))
    return s_kva


def _share_of_capacity(elements: Sequence[Customer], law: _Law, rng: np.random.Generator) -> Floats:
    middle = WEEK + (WEEK[1] - WEEK[0]) / 2
    shapes = {name: shape(name, middle) for name in CLASS_NAMES}
    profile = np.array([shapes[str(one.profile)] for one in elements]).reshape(-1, len(WEEK)).T
    scale = rng.uniform(*_ASSET_SPREAD, len(elements))
    daily = rng.uniform(*law.daily, 7)[(WEEK - WEEK[0]).days, None]
    noise = np.clip(rng.normal(1, law.noise, profile.shape), *law.clip)
    return np.asarray(law.utilisation * scale * profile * daily * noise)
