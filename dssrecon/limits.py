"""Voltage limits, as shares of the declared supply voltage."""

from dataclasses import dataclass

import numpy as np

from dssrecon.arrays import Floats
from dssrecon.errors import InputError
from dssrecon.parameters import LimitOptions

_USUAL_NOMINALS_VOLT = (230.0, 120.0)
# A nominal voltage applies to the buses whose base lies this near it.
_USUAL_REACH = 0.12
_DECLARED_REACH = 0.25


@dataclass(frozen=True)
class Limits:
    """In each week, `share` of the values must lie between `low` and `high`, and all between `lowest` and `high`."""

    name: str
    low: float
    high: float
    lowest: float
    share: float
    unbalance_percent: float | None = None  # for `share` of the time


_STANDARDS = {
    "en50160": Limits("EN 50160", 0.90, 1.10, 0.85, 0.95, 2.0),
    "ansi": Limits("ANSI C84.1 range A", 0.95, 1.05, 0.95, 1.0),
}


def limits_of(options: LimitOptions) -> Limits:
    """The user's own limits hold for every value. One that they leave out is the standard's."""
    standard = _STANDARDS[options.limits]
    if options.limit_low_percent is None and options.limit_high_percent is None:
        return standard
    low = 1 - options.limit_low_percent / 100 if options.limit_low_percent else standard.low
    high = 1 + options.limit_high_percent / 100 if options.limit_high_percent else standard.high
    return Limits("your own limits", low, high, low, 1.0)


def nominal_volt(base_volt: Floats, declared_volt: float | None) -> Floats:
    """The supply voltage that limits refer to, which is often not the model's base."""
    nominal = base_volt.copy()
    for volt in _USUAL_NOMINALS_VOLT:
        nominal[np.abs(base_volt / volt - 1) < _USUAL_REACH] = volt
    if declared_volt:
        near = np.abs(base_volt / declared_volt - 1) < _DECLARED_REACH
        if not near.any():
            raise InputError(
                f"--nominal-volt is {declared_volt:g} V, but the lowest base in the network is "
                f"{base_volt.min():.4g} V. Give the voltage from phase to neutral."
            )
        nominal[near] = declared_volt
    return nominal
