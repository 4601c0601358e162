"""Voltage standards: their limits, as shares of the nominal voltage, and their nominal voltages."""

from dataclasses import dataclass

from dssrecon.core.parameters import LimitOptions

# A week is judged a clear pass under this probability of failing, and a clear fail over its complement.
CLEAR = 0.05


@dataclass(frozen=True)
class Limits:
    """Of a week's values, `share` must reach `low`, all must reach `lowest`, and `high_share` keep to `high`."""

    name: str
    low: float
    high: float
    lowest: float
    share: float
    unbalance_percent: float | None = None  # for `share` of the time
    high_share: float = 1.0
    mean_s: float = 0.0  # finer steps are averaged to this before they are judged


@dataclass(frozen=True)
class Standard:
    limits: Limits
    nominals_volt: tuple[float, ...]  # at low voltage, to neutral or between phases
    reach: tuple[float, float]  # a rated voltage takes a nominal one if their ratio lies in this range
    sure: float  # and beyond this share away from it, that choice is in doubt


STANDARDS = {
    # Transformers for 230 V are rated from 220 to 254 V.
    "en50160": Standard(Limits("EN 50160", 0.90, 1.10, 0.85, 0.95, 2.0, mean_s=600), (230, 400), (0.93, 1.12), 0.12),
    "ansi": Standard(
        Limits("ANSI C84.1 range A", 0.95, 1.05, 0.95, 1.0), (120, 208, 240, 277, 347, 480, 600), (0.95, 1.05), 0.02
    ),
    # Its 1st and 99th percentiles are 216 and 253 V, and it bounds no single value.
    "as61000": Standard(
        Limits("AS 61000.3.100", 216 / 230, 1.10, 0.0, 0.99, high_share=0.99, mean_s=600),
        (230, 400),
        (0.93, 1.12),
        0.12,
    ),
}


def limits_of(options: LimitOptions) -> Limits:
    """The user's own limits hold for every value. One that they leave out is the standard's."""
    standard = STANDARDS[options.limits].limits
    if options.limit_low_percent is None and options.limit_high_percent is None:
        return standard
    low = 1 - options.limit_low_percent / 100 if options.limit_low_percent else standard.low
    high = 1 + options.limit_high_percent / 100 if options.limit_high_percent else standard.high
    return Limits("your own limits", low, high, low, 1.0)
