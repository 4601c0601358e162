"""What generation needs beside its place: an inverter, and a load to stand by."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Feeder, Injection
from dssrecon.core.inverters import Inverter
from dssrecon.errors import listing

_OWN_USE_SHARE = 0.002


def with_inverters(customers: Sequence[Customer], given: Inverter | None, feeder: Feeder) -> list[Customer]:
    """Each has its contract's; or else, if it is PV, the one `given` for all; or else that of its model."""
    modelled: dict[tuple[str, str], list[Injection]] = defaultdict(list)
    for injection in feeder.injections:
        modelled[injection.bus, injection.kind].append(injection)

    def inverter(customer: Customer) -> Inverter | None:
        if customer.inverter or (given and customer.kind == "pv"):
            return customer.inverter or given
        there = modelled[customer.bus, customer.kind]
        namesakes = [one for one in there if customer.id.casefold() in one.names]
        alike = [one for one in there if set(one.connections) & set(customer.connections)]
        return next((one.inverter for one in namesakes or alike or there), None)

    return [one if one.kind == "load" else replace(one, inverter=inverter(one)) for one in customers]


def with_own_use(customers: Sequence[Customer]) -> list[Customer]:
    """Where there is only generation, what the head imports is the plants' own use."""
    if any(one.kind == "load" and one.capacity_kw > 0 for one in customers):
        return list(customers)
    own_use = (
        Customer(one.id, one.bus, "load", _OWN_USE_SHARE * one.capacity_kw, one.connections, registered=False)
        for one in customers
        if one.capacity_kw > 0
    )
    return [*customers, *own_use]


def idle_stores(customers: Sequence[Customer], feeder: Feeder) -> list[str]:
    """A warning of the model's storage that no contract stands for."""
    contracted = {one.bus for one in customers if one.kind == "storage"}
    if not (names := [one.name for one in feeder.injections if one.kind == "storage" and one.bus not in contracted]):
        return []
    return [
        f"Storage behind the head is switched off, and its power counts as load or PV: {listing(names)}. "
        "Give it a contract of kind storage."
    ]
