"""Check each transformer's rated voltage against the voltage that reaches it."""

from collections.abc import Sequence
from typing import NamedTuple

from dssrecon.errors import InputError, listing

# Taps and a supply's set point stay within the first, and regulators with no load within the second.
_ODD_SOURCE_RATIO, _ODD_RATIO = 1.2, 1.3
_IMPOSSIBLE_RATIO = 2.0


class Supply(NamedTuple):
    name: str
    given_kv: float
    rated_kv: float

    @property
    def misfit(self) -> float:
        return max(self.given_kv / self.rated_kv, self.rated_kv / self.given_kv)


def check_supplies(supplies: Sequence[Supply], source: str, remedy: str) -> list[str]:
    """Warnings of those that do not fit. Raises `InputError` if none is near fitting."""
    all_odd = all(one.misfit > _ODD_SOURCE_RATIO for one in supplies)
    odd = [one for one in supplies if all_odd or one.misfit > _ODD_RATIO]
    if not odd:
        return []
    found = listing((f"{one.name} is rated {one.rated_kv:.4g} kV but gets {one.given_kv:.4g} kV" for one in odd), 3)
    message = f"{found}, so the voltages behind are out in that proportion. {source} {remedy}"
    if all(one.misfit > _IMPOSSIBLE_RATIO for one in supplies):
        raise InputError(message)
    return [message]
