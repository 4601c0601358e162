"""Find generation that is not in the contracts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.customer import CLASSES, PLANTS, Customer
from dssrecon.core.daylight import PEAK_YIELD, Daylight
from dssrecon.core.night import base_load_kw, exports_at_night, night_line, usual_load_kw
from dssrecon.core.readings import Channel, Head
from dssrecon.core.words import counted
from dssrecon.errors import listing

_SIGMAS = 3.0
_LEAST_KW = 0.5
# One odd reading is not a power plant.
_LEAST_SHARE_OF_DAYLIGHT = 0.005


def unregistered_generation(
    head: Head, sensors: Sequence[Channel], customers: Sequence[Customer], daylight: Daylight, power_factor: float
) -> tuple[list[Customer], list[str]]:
    """PV to add, and warnings. Both are empty if none is needed."""
    dark = daylight.dark()
    if any(one.kind in PLANTS or (one.inverter and not one.inverter.is_unity) for one in customers):
        head = replace(head, q_kvar=None)  # it is not the load's alone, or the night cannot tell how it follows P
    at_bus = defaultdict(list)
    for customer in customers:
        at_bus[customer.meter, ""].append(customer)
        at_bus[None, customer.bus].append(customer)
    behind = ((one, at_bus[one.meter, "" if one.meter else one.bus]) for one in sensors)
    seen = [pv for sensor, rows in behind for pv in _at_sensor(sensor, rows, dark)]
    spread, warnings = _at_head(head, [*customers, *seen], dark, power_factor)
    if seen:
        places = listing(f'"{pv.bus}" ({pv.capacity_kw:.1f} kW)' for pv in seen)
        warnings.append(f"Likely unregistered generation, which customers' meters export by day, at bus {places}.")
    return seen + spread, warnings


def _at_sensor(sensor: Channel, customers: Sequence[Customer], dark: Bools) -> list[Customer]:
    """Export in the dark is no PV, and is left to be set aside."""
    if sensor.quantity != "p_kw" or exports_at_night(sensor.values, dark):
        return []
    there = [c for c in customers if sensor.phase in (0, *c.phases)]
    registered_kw = sum(c.capacity_kw / (len(c.connections) if sensor.phase else 1) for c in there if c.kind != "load")
    export_kw = -sensor.values[~dark & np.isfinite(sensor.values)]
    if not there or (export_kw > registered_kw + _LEAST_KW).sum() <= _LEAST_SHARE_OF_DAYLIGHT * len(export_kw):
        return []
    missing_kw = np.quantile(export_kw, 1 - _LEAST_SHARE_OF_DAYLIGHT) / PEAK_YIELD - registered_kw
    connections = tuple(one for one in there[0].connections if sensor.phase in (0, *one))
    return [replace(unregistered_pv(there[0], float(missing_kw)), connections=connections)]


def unregistered_pv(customer: Customer, capacity_kw: float) -> Customer:
    return replace(customer, kind="pv", capacity_kw=capacity_kw, profile=CLASSES["pv"][0], registered=False)


def _at_head(
    head: Head, customers: Sequence[Customer], dark: Bools, power_factor: float
) -> tuple[list[Customer], list[str]]:
    """It is spread over the loads, since its place is unknown."""
    day = ~dark & np.isfinite(head.p_kw)
    if not day.any():
        return [], []
    least_kw, likely_kw = _generation_kw(head, dark, power_factor)
    registered_kw = sum(customer.capacity_kw for customer in customers if customer.kind != "load")
    beyond = least_kw[day] > registered_kw + _LEAST_KW
    if beyond.sum() <= _LEAST_SHARE_OF_DAYLIGHT * day.sum():
        return [], []

    peak_kw = max(np.quantile(likely_kw[day], 1 - _LEAST_SHARE_OF_DAYLIGHT), np.median(least_kw[day][beyond]))
    missing_kw = float(peak_kw / PEAK_YIELD - registered_kw)
    loads = [customer for customer in customers if customer.kind == "load" and customer.capacity_kw > 0]
    added = [unregistered_pv(load, missing_kw / len(loads)) for load in loads]
    warning = (
        f"Likely unregistered generation of about {missing_kw:.0f} kW: in {counted(int(beyond.sum()), 'snapshot')} the "
        f"head shows more generation than the registered {registered_kw:g} kW can give. Its place is unknown, so it is "
        "spread over the customers, and the bands are wider for it."
    )
    if registered_kw and not (-head.p_kw[day] > registered_kw + _LEAST_KW).any():
        warning += " Only the head's Q shows it. If the inverters draw vars, give --inverters, or the PV is overstated."
    return added, [warning]


def _generation_kw(head: Head, dark: Bools, power_factor: float) -> tuple[Floats, Floats]:
    """For each snapshot, the least generation that explains the head's power, and the likeliest."""
    p_kw = head.p_kw
    q_kvar = np.full_like(p_kw, np.nan) if head.q_kvar is None else head.q_kvar
    night_kw = p_kw[dark & (p_kw > 0)]
    if not night_kw.size:
        return -p_kw, -p_kw
    base_kw, usual_kw = base_load_kw(night_kw), usual_load_kw(night_kw)
    line = night_line(p_kw[dark], q_kvar[dark], power_factor)
    by_q_kw, variance = line.implied_load(q_kvar, np.full_like(p_kw, usual_kw))
    # Q alone is no proof, since a power factor can change by day: the head must also dip far under the night's load.
    least_load_kw = np.where(p_kw < base_kw / 2, np.clip(by_q_kw - _SIGMAS * np.sqrt(variance), 0, usual_kw), 0)
    trust = 1 / (1 + variance / (usual_kw / 2) ** 2)
    return least_load_kw - p_kw, np.maximum(trust * by_q_kw + (1 - trust) * base_kw, 0) - p_kw
