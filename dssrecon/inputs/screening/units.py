"""Catch readings in the wrong unit or sign, which would otherwise give plausible voltages."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.circuit import LOW_VOLTAGE_LIMIT_VOLT
from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Feeder
from dssrecon.core.readings import Channel, Head, Timeline
from dssrecon.errors import Faults, listing
from dssrecon.inputs.screening.head import wiring_warnings

# Watts read as kW are 1,000 times too large, and a feeder seldom idles under a fiftieth of its size.
_UNIT_ERROR_RATIO = 20.0
_OVERLOAD_RATIO = 1.5
_SENSOR_RATIO = 5.0  # of the capacity at its bus, which unregistered PV may well pass
_OUTLIER_RATIO = 200.0  # of the median capacity
_IDLE_RATIO = 0.002
_PLAUSIBLE_PU = (0.7, 1.3)
_HOURS_A_YEAR = 8760
_MOST_LISTED = 10  # sensors; more than that share a cause


def check_readings(
    head: Head, head_name: str, channels: Sequence[Channel], feeder: Feeder, customers: Sequence[Customer]
) -> list[str]:
    """Warnings about doubtful readings. Raises `InputError` for those that cannot be right."""
    faults, warnings = Faults(), []
    contracted_kw = sum(customer.capacity_kw for customer in customers)
    sizes = {"the customers' capacity": contracted_kw, "the transformer's rating": feeder.head.rated_kva}
    for label, unit, values in (("power", "kW", head.p_kw), ("reactive power", "kvar", head.q_kvar)):
        if values is None or np.isnan(values).all():
            continue
        usual, peak = np.nanmedian(np.abs(values)), np.nanmax(np.abs(values))
        for what, size in sizes.items():
            if size and usual > _UNIT_ERROR_RATIO * size:
                faults.append(
                    f"{head_name}: the {label} is usually {usual:,.0f} {unit}, {usual / size:,.0f} times {what} "
                    f"of {size:g}. That is likely a unit error, such as W for kW. {_unit_advice('head')}"
                )
                break
            if size and peak > _UNIT_ERROR_RATIO * size and size == max(filter(None, sizes.values())):
                faults.append(
                    f"{head_name}: the {label} is up to {peak:,.0f} {unit}, {peak / size:,.0f} times {what} of "
                    f"{size:g}, {_when(np.abs(values) > _UNIT_ERROR_RATIO * size, head.timeline)}. That is likely a "
                    "unit error, or a logger's code for no reading: name such a code with --head-missing."
                )
                break
            if size and peak > _OVERLOAD_RATIO * size:
                warnings.append(
                    f"{head_name}: the {label} reaches {peak:,.1f} {unit}, far beyond {what} of {size:g}. "
                    "Check for a unit error, a bad reading or missing contracts."
                )
    warnings += _too_small(head, head_name, contracted_kw) + wiring_warnings(head, head_name, customers)
    warnings += _odd_energies(customers) + _odd_capacities(customers, feeder.head.rated_kva)

    for volts in (head.vm_volt, head.phase_vm_volt):
        if volts is not None:
            base_volt = feeder.bus[feeder.head.bus].base_volt
            faults += _voltage_faults(volts, base_volt, head_name, "head")
            warnings += _stray_volts(volts, base_volt, head_name, "head", head.timeline)
    wrong, doubtful = _check_sensors(channels, feeder, customers, head.timeline)
    faults += _first_few(wrong)
    faults.raise_if_any()
    return warnings + _first_few(doubtful)


def _unit_advice(table: str) -> str:
    return f"Put the unit in the column's header, or give it with --{table}-units."


def _when(snapshots: Bools, timeline: Timeline) -> str:
    more = int(snapshots.sum()) - 1
    return f"at {timeline.time[int(snapshots.argmax())]}" + (f" and in {more:,} more snapshots" if more else "")


def _first_few(messages: list[str]) -> list[str]:
    rest = len(messages) - _MOST_LISTED
    return messages[:_MOST_LISTED] + ([f"The like holds for {rest:,} more of the sensors' series."] if rest > 0 else [])


def _too_small(head: Head, name: str, contracted_kw: float) -> list[str]:
    peak_kw = np.nanmax(np.abs(head.p_kw))
    if not 0 < peak_kw < _IDLE_RATIO * contracted_kw:
        return []
    return [
        f"{name}: the power never passes {peak_kw:.3g} kW, against {contracted_kw:g} kW of capacity. That is "
        f"likely a unit error, such as MW for kW here, or W for kW in the contracts. Put the unit in the "
        "column's header, or give it with --head-units or --contracts-units."
    ]


def _odd_capacities(customers: Sequence[Customer], rated_kva: float | None) -> list[str]:
    sizes_kw = [customer.capacity_kw for customer in customers if customer.capacity_kw]
    most_kw = _OVERLOAD_RATIO * rated_kva if rated_kva else _OUTLIER_RATIO * float(np.median(sizes_kw))
    if not (large := [f'"{c.bus}" ({c.capacity_kw:g} kW)' for c in customers if c.capacity_kw > most_kw]):
        return []
    against = f"the transformer's rating of {rated_kva:g} kVA" if rated_kva else "the usual customer's"
    return [
        f"A customer's capacity is far beyond {against}, at bus {listing(large, 5)}. "
        "Check for a unit error, such as W for kW."
    ]


def _voltage_faults(volts: Floats, base_volt: float, where: str, table: str) -> list[str]:
    live = volts[volts > 0]
    if not live.size or _PLAUSIBLE_PU[0] < (ratio := np.median(live) / base_volt) < _PLAUSIBLE_PU[1]:
        return []
    cause = f"That is likely a unit error. {_unit_advice(table)}"
    if _PLAUSIBLE_PU[0] < ratio / 3**0.5 < _PLAUSIBLE_PU[1]:
        cause = (
            f"That is off by {'two' if ratio > 1.9 else 'root three'}, so likely a unit error: for line-to-line volts, "
            f"use --line-to-line {table}."
        )
    elif table == "head" and base_volt > LOW_VOLTAGE_LIMIT_VOLT > np.median(live):
        cause = "If the meter is on the LV side, say where with --head-at. Otherwise it is likely a unit error."
    elif _PLAUSIBLE_PU[0] < ratio * 3**0.5 < _PLAUSIBLE_PU[1]:
        cause = "That is off by root three, so likely a unit error: these may not be line-to-line volts."
    return [
        f"{where}: the voltage is usually {np.median(live):.4g} V, "
        f"where the base is {base_volt:.4g} V phase to neutral. {cause}"
    ]


def _stray_volts(volts: Floats, base_volt: float, where: str, table: str, timeline: Timeline) -> list[str]:
    stray = (volts < _PLAUSIBLE_PU[0] * base_volt) | (volts > _PLAUSIBLE_PU[1] * base_volt)
    if not stray.any():
        return []
    when = _when(np.asarray(stray.reshape(len(volts), -1).any(axis=1)), timeline)
    return [
        f"{where}: the voltage is {volts[stray][0]:.4g} V on a base of {base_volt:.4g} V, "
        f"{when}. If that is an outage or a logger's code, "
        f"empty those cells or name the code with --{table}-missing."
    ]


def _odd_energies(customers: Sequence[Customer]) -> list[str]:
    """Annual energy as a share of what the capacity could pass in a year."""
    stated = [customer for customer in customers if customer.annual_kwh and customer.capacity_kw]
    use = np.array([(customer.annual_kwh or 0) / (customer.capacity_kw * _HOURS_A_YEAR) for customer in stated])
    if over := [customer.bus for customer, share in zip(stated, use, strict=True) if share > _OVERLOAD_RATIO]:
        cause = f"is more than the capacity can pass in a year at bus {listing(dict.fromkeys(over))}"
    elif stated and np.median(use) < _IDLE_RATIO / 4:
        cause = f"is usually under {_IDLE_RATIO / 4 * _HOURS_A_YEAR:.0f} hours' use of the capacity"
    else:
        return []
    return [f"The contracts' annual_kwh {cause}. That is likely a unit error: see --contracts-units and --decimal."]


def _check_sensors(
    channels: Sequence[Channel], feeder: Feeder, customers: Sequence[Customer], timeline: Timeline
) -> tuple[list[str], list[str]]:
    """Faults and warnings."""
    faults, warnings = [], []
    at_bus: defaultdict[str, float] = defaultdict(float)
    for customer in customers:
        at_bus[customer.bus] += customer.capacity_kw
    whole_kw = sum(at_bus.values())
    for channel in channels:
        if channel.quantity == "vm_volt":
            bus = feeder.bus[channel.bus]
            base_volt = bus.base_volt * (1.0 if not channel.other else 2.0 if bus.split_phase else 3**0.5)
            if stray := _stray_volts(channel.values, base_volt, channel.where, "sensors", timeline):
                faults += _voltage_faults(channel.values, base_volt, channel.where, "sensors")
                warnings += stray
            continue
        sizes = np.abs(channel.values)
        own_kw = at_bus[channel.bus] or whole_kw
        if not (sizes > min(_SENSOR_RATIO * own_kw, _OVERLOAD_RATIO * whole_kw)).any():
            continue
        usual = np.median(sizes[sizes > 0])
        said = f"{channel.where}: {channel.quantity} at {channel.place}"
        against = f"against {own_kw:g} kW of capacity {'there' if at_bus[channel.bus] else 'in the whole feeder'}"
        if usual > min(_UNIT_ERROR_RATIO * own_kw, _OVERLOAD_RATIO * whole_kw):
            faults.append(
                f"{said} is usually {usual:,.0f}, {against}. That is likely a unit error. {_unit_advice('sensors')}"
            )
        else:
            warnings.append(
                f"{said} reaches {np.nanmax(sizes):,.1f}, {against}. Check for a unit error (--sensors-units), "
                "a logger's code (--sensors-missing) or a missing contract."
            )
    return faults, warnings
