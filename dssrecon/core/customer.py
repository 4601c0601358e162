"""A contract that has found its place in the network."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.circuit import Port
from dssrecon.core.feeder import Bus, Connection
from dssrecon.core.inverters import Inverter
from dssrecon.core.readings import Kind

CLASSES: dict[Kind, tuple[str, str]] = {"load": ("residential", "commercial"), "pv": ("pv_small", "pv_large")}
EV = "ev"  # a class of load
# The kinds that may run at any hour. Each is its own class by default, and takes the ports of PV.
PLANTS: tuple[Kind, Kind] = ("generator", "storage")


class PhaseDoubt(NamedTuple):
    spur: int  # the same for contracts that are on one phase together
    root: str  # the nearest bus that has the other phases
    chances: tuple[float, ...]  # that its connection is turned by 0, 1 or 2


@dataclass(frozen=True)
class Customer:
    id: str
    bus: str
    kind: Kind
    capacity_kw: float
    connections: tuple[Connection, ...]  # which share its power equally
    profile: str | None = None
    power_factor: float | None = None
    annual_kwh: float | None = None
    registered: bool = True  # False for generation that only the head shows, and for a plant's own use
    meter: str | None = None  # rows with the same one are one customer, whose meter reads their net power
    phases_known: bool = True  # False where neither the contract nor one model of it names them
    # From a calibration, as `Learned` has them.
    hourly_kw: tuple[float, ...] = ()
    measured: bool = False
    q_over_p: float | None = None
    vars_kvar: float = 0.0
    output_share: float = 1.0
    doubt: PhaseDoubt | None = None
    inverter: Inverter | None = None  # None where nothing declares one

    @property
    def phases(self) -> tuple[int, ...]:
        return tuple(sorted({phase for connection in self.connections for phase in connection if phase}))


@dataclass(frozen=True)
class Group:
    """The loads, or all generation and storage, as arrays."""

    customers: tuple[Customer, ...]
    classes: tuple[str, ...]
    hourly: Floats  # 24 x customers: the normalised profile
    power_factor: Floats
    to_ports: Any  # sparse, customers x ports: the share of its power that each port takes

    @cached_property
    def capacity_kw(self) -> Floats:
        return np.array([customer.capacity_kw for customer in self.customers], dtype=float)

    def of_kind(self, *kinds: Kind) -> Bools:
        return np.array([customer.kind in kinds for customer in self.customers], bool)


def as_supplied(customer: Customer, bus: Bus) -> Customer:
    """Where there is no neutral or earth return, even a load that is drawn as a star is between the phases."""
    phases = customer.phases
    if not bus.three_wire or len(phases) == 1 or any(one.other for one in customer.connections):
        return customer
    pairs = [phases] if len(phases) == 2 else [(1, 2), (2, 3), (3, 1)]
    return replace(customer, connections=tuple(Connection(*pair) for pair in pairs))


def premises_of(contracts: Sequence[Customer]) -> Ints:
    """For each contract, the place of the first of those that are one customer with it. Loads come first.

    Rows with one meter are one customer. Generation with no meter belongs to a load on its bus, if there is one.
    """
    first: dict[object, int] = {}
    loads: dict[str, list[int]] = defaultdict(list)
    generating: set[int] = set()
    places: list[int] = []
    for place, one in enumerate(contracts):
        if one.kind == "load":
            loads[one.bus].append(place)
        if one.kind == "load" or one.meter or not loads[one.bus]:
            places.append(first.setdefault(one.meter or (one.id, one.bus), place))
        else:
            fits = [(_kinship(one, contracts[k]), places[k] not in generating, -k) for k in loads[one.bus]]
            places.append(places[-max(fits)[-1]])
        if one.kind != "load":
            generating.add(places[-1])
    return np.array(places, int)


def _kinship(generator: Customer, load: Customer) -> tuple[bool, bool, bool]:
    return generator.id == load.id, generator.phases == load.phases, set(generator.phases) <= set(load.phases)


def class_threshold_kw(customers: Sequence[Customer], percentile: float) -> float:
    """The percentile of capacity by bus, for customers of one kind."""
    return float(np.percentile(list(_bus_capacity_kw(customers).values()), percentile))


def classify(customers: Sequence[Customer], percentile: float) -> tuple[str, ...]:
    """The contract's own class, or else the large one where its bus is at or above the percentile."""
    sized = [customer for customer in customers if customer.kind in CLASSES]
    by_bus_kw = _bus_capacity_kw(sized)
    threshold_kw = round(class_threshold_kw(sized, percentile), 9) if sized else 0.0
    return tuple(
        c.profile or (CLASSES[c.kind][by_bus_kw[c.bus] >= threshold_kw] if c.kind in CLASSES else c.kind)
        for c in customers
    )


def _bus_capacity_kw(customers: Sequence[Customer]) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for customer in customers:
        totals[customer.bus] += customer.capacity_kw
    # Rounded, so that 3 x 4.6 is the same size as 13.8.
    return {bus: round(total_kw, 9) for bus, total_kw in totals.items()}


def ports_of(customer: Customer, *, balanced: bool) -> list[Port]:
    connections = (Connection(0),) if balanced else customer.connections
    return [Port(customer.bus, "load" if customer.kind == "load" else "pv", connection) for connection in connections]


def port_shares(customers: Sequence[Customer], ports: Sequence[Port], *, balanced: bool) -> Any:
    place = {port: column for column, port in enumerate(ports)}
    own = [ports_of(customer, balanced=balanced) for customer in customers]
    counts = np.array([len(some) for some in own], dtype=int)
    rows = np.repeat(np.arange(len(own)), counts)
    columns = np.array([place[port] for some in own for port in some], dtype=int)
    return sparse.csr_array((1 / counts[rows], (rows, columns)), (len(own), len(ports)))


def normalise_load_profile(shape: Floats) -> Floats:
    """To a daily mean of 1."""
    return shape / float(shape.mean())


def normalise_pv_profile(shape: Floats, floor: float) -> Floats:
    """To a daily peak of 1, with values under `floor` set to zero."""
    scaled = shape / (shape.max() or 1.0)
    return np.where(scaled < floor, 0.0, scaled)


def tan_phi(power_factor: Floats) -> Floats:
    """Q over P of an inductive load."""
    return np.asarray(np.tan(np.arccos(power_factor)))
