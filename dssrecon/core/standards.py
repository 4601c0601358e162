"""Voltage limits, as shares of the declared supply voltage."""

from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.parameters import LimitOptions
from dssrecon.errors import InputError

_USUAL_NOMINALS_VOLT = (120.0, 230.0)  # where both fit, the later counts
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


def nominal_volt(base_volt: Floats, three_wire: Bools, declared_volt: float | None) -> Floats:
    """The supply voltage that limits refer to, from phase to neutral. It is often not the model's base.

    With no neutral, customers are between phases. So that voltage is the declared one, if it fits.
    """
    nominal = base_volt.copy()
    wanted = [(volt, _USUAL_REACH) for volt in _USUAL_NOMINALS_VOLT]
    wanted += [(declared_volt, _DECLARED_REACH)] if declared_volt else []
    for volt, reach in wanted:
        near = np.abs(base_volt / volt - 1) < reach
        between = three_wire & (np.abs(base_volt * 3**0.5 / volt - 1) < reach)
        nominal[near], nominal[between] = volt, volt / 3**0.5
    if declared_volt and not (near | between).any():
        raise InputError(
            f"--nominal-volt is {declared_volt:g} V, but the lowest base in the network is "
            f"{base_volt.min():.4g} V. Give the voltage from phase to neutral."
        )
    return nominal
