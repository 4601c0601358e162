"""Notice inverters' vars in the head's own readings. No load's Q follows both the sun and the voltage."""

from collections.abc import Sequence

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import CLASSES, PLANTS, Customer
from dssrecon.core.daylight import Daylight
from dssrecon.core.night import night_line, usual_load_kw
from dssrecon.core.readings import Head

_BRIGHT_SHARE = 0.3
_LEAST_READINGS = 16
_READINGS_PER_FACT = 4
_SIGMAS = 4.0
# In kvar for each kW of PV and per cent of voltage. The usual curves have 0.05 to 0.09.
_LEAST_SLOPE = 0.008
# A motor's or a transformer's Q can rise this many times as fast as its voltage.
_LOAD_EXPONENT = 4.0
# Vars come on whole at dawn, so their low quantile is over this share of their high one. PV's is not.
_FLAT_SHARE = 0.4
_LEAST_SHARE_OF_DAY = 0.15


def volt_var_sign(head: Head, customers: Sequence[Customer], daylight: Daylight, power_factor: float) -> str | None:
    """What shows it, in whole sentences, if anything does."""
    capacity_kw = sum(one.capacity_kw for one in customers if one.kind == "pv")
    if head.q_kvar is None or not capacity_kw:
        return None
    read, light = np.isfinite(head.p_kw + head.q_kvar), daylight.of(CLASSES["pv"][-1])
    day, night = read & (light.full > _BRIGHT_SHARE * light.full.max()), read & ~light.reach
    if min(day.sum(), night.sum()) < _LEAST_READINGS:
        return None
    volt = head.vm_volt if head.phase_vm_volt is None else head.phase_vm_volt.mean(axis=1)
    if volt is not None and min(np.isfinite(volt[rows]).sum() for rows in (day, night)) >= _LEAST_READINGS:
        percent, hour = 100 * volt / np.nanmedian(volt), np.asarray(head.timeline.local.hour)
        (by_day, sd), (by_night, night_sd) = (_slope(head.p_kw, head.q_kvar, percent, hour, at) for at in (day, night))
        of_loads = max(by_night, _LOAD_EXPONENT * float(np.abs(head.q_kvar[night]).mean()) / 100)
        if by_day - of_loads - sum(map(_steepest_kvar, customers)) > max(
            _LEAST_SLOPE * capacity_kw, _SIGMAS * np.hypot(sd, night_sd)
        ):
            return (
                f"By day the head's Q rises by {by_day:.3g} kvar for each per cent of voltage, and at night it does "
                "not. Likely the PV's inverters follow a volt-var curve."
            )
    # Any Q that is not the load's would pass the next test.
    if any(
        one.kind in PLANTS or (one.inverter and (one.inverter.q_over_p or one.inverter.volt_var)) for one in customers
    ):
        return None
    line, usual_kw = night_line(head.p_kw[night], head.q_kvar[night], power_factor), usual_load_kw(head.p_kw[night])
    load_kw, variance = line.implied_load(head.q_kvar, np.full_like(head.p_kw, usual_kw))
    hidden_kw, sd_kw = load_kw - head.p_kw, np.sqrt(variance)
    beyond = hidden_kw - _SIGMAS / 2 * sd_kw > capacity_kw * np.sqrt(light.full)
    if beyond[day].mean() < _LEAST_SHARE_OF_DAY or np.median(load_kw[day & beyond]) < np.nanquantile(head.p_kw, 0.95):
        return None
    low_kw, high_kw = np.quantile(hidden_kw[read & (beyond | (hidden_kw > _SIGMAS * sd_kw))], [0.2, 0.9])
    if low_kw < _FLAT_SHARE * high_kw:  # unregistered PV
        return None
    return (
        "From dawn to dusk the head draws more Q than any load that the PV could hide. Likely its inverters follow "
        "a volt-var curve, unless a load that runs by day has a poor power factor."
    )


def _steepest_kvar(one: Customer) -> float:
    """The most that its declared curve adds to the head's Q for each per cent of voltage."""
    if not (one.kind == "pv" and one.inverter and (curve := one.inverter.volt_var)):
        return 0.0
    per_pu = np.abs(np.diff(curve.share) / np.maximum(np.diff(curve.v_pu), 1e-6)).max(initial=0.0)
    return float(per_pu / 100 * one.capacity_kw * one.inverter.kva_per_kw)


def _slope(p_kw: Floats, q_kvar: Floats, percent: Floats, hour: Ints, rows: Bools) -> tuple[float, float]:
    """Of Q on the voltage, at equal P and time of day, and its standard deviation."""
    rows = rows & np.isfinite(percent)
    hour, counts = hour[rows], np.maximum(np.bincount(hour[rows]), 1)
    p, q, v = (one[rows] - (np.bincount(hour, one[rows]) / counts)[hour] for one in (p_kw, q_kvar, percent))
    q, v = (one - p * (p @ one) / max(float(p @ p), 1e-12) for one in (q, v))
    free = len(hour) - len(np.unique(hour)) - 2
    if v @ v < 1e-9 or free < _READINGS_PER_FACT:
        return 0.0, np.inf
    slope = float(v @ q / (v @ v))
    return slope, float(np.sqrt(((q - slope * v) ** 2).sum() / free * _READINGS_PER_FACT / (v @ v)))
