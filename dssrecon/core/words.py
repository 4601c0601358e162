"""Voltages, shares and counts, as sentences spell them."""

from collections.abc import Mapping
from typing import Any


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def volts(value: float) -> str:
    return f"{value:,.{1 if value < 1000 else 0}f} V"


def percent(value: float) -> str:
    """Never rounded to nothing, or to the whole."""
    return "under 0.1 %" if 0 < value < 0.05 else "over 99.9 %" if 99.95 <= value < 100 else f"{value:.1f} %"


def joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def off_nominal(extreme: Mapping[str, Any]) -> str:
    """Of a summary's `lowest_customer` or `highest_customer`."""
    off = extreme["vm_volt"] / extreme["nominal_volt"] - 1
    return f"{100 * abs(off):.1f} % {'below' if off < 0 else 'above'} {extreme['nominal_volt']:,.0f} V"


def place(extreme: Mapping[str, Any]) -> str:
    phase, other = extreme["phase"], extreme["to_phase"]
    phases = f", phases {phase} and {other}" if other else f", phase {phase}" if phase else ""
    return f"customer {extreme['customer']} (bus {extreme['bus']}{phases})"
