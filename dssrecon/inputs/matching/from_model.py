"""Customers taken from the model's own loads and generators, where there are no contracts."""

from dataclasses import replace
from statistics import median

from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Feeder, Injection
from dssrecon.errors import listing

_UNKNOWN_SIZE_KW = 1.0


def customers_from_model(feeder: Feeder) -> tuple[list[Customer], list[str]]:
    """The customers, and warnings.

    A model's kW is often one moment's net power. So a negative load counts as PV, and a load at or under
    zero is still a home, of the median size, unless a positive load stands beside it.
    """
    connected = [part for one in feeder.injections if one.connections for part in _equal_parts(one)]
    loads = [one for one in connected if one.kind == "load"]
    sized = [one for one in loads if one.capacity_kw > 0]
    taken = {(one.bus, one.connections) for one in sized}
    unsized = [one for one in loads if one.capacity_kw <= 0 and (one.bus, one.connections) not in taken]
    negative = [one for one in loads if one.capacity_kw < 0]
    generators = [one for one in connected if one.kind == "pv" and one.capacity_kw > 0]
    usual_kw = median(one.capacity_kw for one in sized) if sized else _UNKNOWN_SIZE_KW

    customers = [Customer(one.name, one.bus, "load", one.capacity_kw, one.connections) for one in sized]
    customers += [Customer(one.name, one.bus, "load", usual_kw, one.connections) for one in unsized]
    customers += [
        Customer(one.name, one.bus, "pv", abs(one.capacity_kw), one.connections) for one in generators + negative
    ]
    stores = [one for one in connected if one.kind == "storage" and one.capacity_kw > 0]
    customers += [Customer(one.name, one.bus, "storage", one.capacity_kw, one.connections) for one in stores]
    notes = {
        f"Loads with no positive kW in the model are given {usual_kw:.3g} kW": unsized,
        "Loads with negative kW in the model are taken as PV of that size": negative,
        "Loads and generators on dead phases are left out": [o for o in feeder.injections if not o.connections],
    }
    return customers, [
        f"{what} ({len(which)}): {listing((one.name for one in which), 3)}." for what, which in notes.items() if which
    ]


def _equal_parts(whole: Injection) -> list[Injection]:
    """A customer's connections share its power equally, so an unequal load is one for each."""
    return [
        replace(
            whole, name=f"{whole.name}.{connection.phase}", capacity_kw=kw, connections=(connection,), unequal_kw=()
        )
        for connection, kw in zip(whole.connections, whole.unequal_kw, strict=False)
    ] or [whole]


def cover_peak(customers: list[Customer], peak_kw: float) -> tuple[list[Customer], list[str]]:
    """Scale the model's loads up to the metered peak: they are not contracts, so they must not cap it."""
    total_kw = sum(customer.capacity_kw for customer in customers if customer.kind == "load")
    if peak_kw <= total_kw or not total_kw:
        return customers, []
    factor = peak_kw / total_kw
    scaled = [replace(c, capacity_kw=c.capacity_kw * factor) if c.kind == "load" else c for c in customers]
    return scaled, [
        f"The model's loads add up to {total_kw:.4g} kW, under the metered peak of {peak_kw:.4g} kW. "
        f"As capacities they are multiplied by {factor:.3g}. A contracts file would be better."
    ]
