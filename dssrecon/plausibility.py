"""Catch readings in the wrong unit or sign, which would otherwise give plausible voltages."""

from collections.abc import Sequence

import numpy as np

from dssrecon.arrays import Floats
from dssrecon.customers.customer import Customer
from dssrecon.errors import Faults
from dssrecon.inputs.data import Channel, Head
from dssrecon.network.feeder import Feeder

# Watts read as kW are 1,000 times too large, and a feeder seldom idles under a fiftieth of its size.
_UNIT_ERROR_RATIO = 20.0
_OVERLOAD_RATIO = 1.5
_IDLE_RATIO = 0.002
_PLAUSIBLE_PU = (0.7, 1.3)
_NIGHT_HOURS = (23, 0, 1, 2, 3)
_UNIT_ADVICE = "Put the unit in the column's header, or use --unit."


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
                    f"of {size:g}. That is likely a unit error, such as W for kW. {_UNIT_ADVICE}"
                )
                break
            if size and peak > _OVERLOAD_RATIO * size:
                warnings.append(
                    f"{head_name}: the {label} reaches {peak:,.1f} {unit}, far beyond {what} of {size:g}. "
                    "Check for a unit error, a bad reading or missing contracts."
                )
    warnings += _too_small(head, head_name, contracted_kw) + _reversed(head, head_name)

    for volts in (head.vm_volt, head.phase_vm_volt):
        if volts is not None:
            faults += _voltage_faults(volts, feeder.bus[feeder.head.bus].base_volt, head_name)
    faults += _sensor_faults(channels, feeder, contracted_kw)
    faults.raise_if_any()
    return warnings


def _too_small(head: Head, name: str, contracted_kw: float) -> list[str]:
    peak_kw = np.nanmax(np.abs(head.p_kw))
    if not 0 < peak_kw < _IDLE_RATIO * contracted_kw:
        return []
    return [
        f"{name}: the power never passes {peak_kw:.3g} kW, against {contracted_kw:g} kW of capacity. That is "
        f"likely a unit error, such as MW for kW here, or W for kW in the contracts. {_UNIT_ADVICE}"
    ]


def _reversed(head: Head, name: str) -> list[str]:
    night_kw = head.p_kw[np.isin(head.timeline.local.hour, _NIGHT_HOURS)]
    if (night_kw < 0).sum() <= (night_kw > 0).sum():
        return []
    return [
        f"{name}: the feeder exports through most of the night, which PV cannot do. Import must be positive: "
        "if the sign is reversed, use --reverse. Check the time zone too."
    ]


def _voltage_faults(volts: Floats, base_volt: float, where: str) -> list[str]:
    live = volts[volts > 0]
    if not live.size or _PLAUSIBLE_PU[0] < (ratio := np.median(live) / base_volt) < _PLAUSIBLE_PU[1]:
        return []
    cause = f"That is likely a unit error. {_UNIT_ADVICE}"
    if _PLAUSIBLE_PU[0] < ratio / 3**0.5 < _PLAUSIBLE_PU[1]:
        cause = "That is off by root three, so likely a unit error: for line-to-line volts, use --line-to-line."
    elif _PLAUSIBLE_PU[0] < ratio * 3**0.5 < _PLAUSIBLE_PU[1]:
        cause = "That is off by root three, so likely a unit error: these may not be line-to-line volts."
    return [
        f"{where}: the voltage is usually {np.median(live):.4g} V, "
        f"where the base is {base_volt:.4g} V phase to neutral. {cause}"
    ]


def _sensor_faults(channels: Sequence[Channel], feeder: Feeder, contracted_kw: float) -> list[str]:
    faults = []
    for channel in channels:
        known = channel.values[np.isfinite(channel.values)]
        if channel.quantity == "vm_volt":
            faults += _voltage_faults(known, feeder.bus[channel.bus].base_volt, channel.where)
        elif known.size and (usual := np.median(np.abs(known))) > _OVERLOAD_RATIO * contracted_kw:
            faults.append(
                f'{channel.where}: {channel.quantity} at bus "{channel.bus}" is usually {usual:,.0f}, beyond the '
                f"capacity of the whole feeder. That is likely a unit error. {_UNIT_ADVICE}"
            )
    return faults
