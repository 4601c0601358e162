"""Units of power, energy, voltage and current."""

import re
import unicodedata
from dataclasses import dataclass, field

_PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3}  # M is mega in any letter case: no feeder is metered in mW
_UNIT = re.compile(
    r"([km]?)(wp?|watts?|vars?|va|v|volts?|amps?|amperes?)(h?)"
    r"(?:( ?(?:/|per) ?(?:interval|year|yr|a))|([ ,_-]+cumulative))?"
)
_KIND = {"wp": "w", "watt": "w", "watts": "w", "vars": "var", "volt": "v", "volts": "v"}
_KIND |= dict.fromkeys(("amp", "amps", "ampere", "amperes"), "a")


@dataclass(frozen=True)
class Unit:
    kind: str  # "w", "var", "va", "v" or "a"
    scale: float  # to kW, kvar, kVA, kWh, kvarh, V or A
    energy: bool = False
    per_interval: bool = field(default=False, compare=False)  # said outright, so not a running total
    cumulative: bool = False  # a register's running total


def unit_named(text: str) -> Unit | None:
    found = _UNIT.fullmatch(unicodedata.normalize("NFKC", text).strip().casefold())
    if not found:
        return None
    kind = _KIND.get(found[2], found[2])
    if (kind in ("v", "a") and (found[3] or found[1] == "m")) or ((found[4] or found[5]) and not found[3]):
        return None
    scale = _PREFIX[found[1]] * (1e3 if kind in ("v", "a") else 1.0)
    return Unit(kind, scale, bool(found[3]), bool(found[4]), bool(found[5]))


def unit_in_name(name: str) -> Unit | None:
    """The unit that one of our own column names states: kW for `p_kw_1`."""
    return next(filter(None, map(unit_named, name.split("_"))), None)


def fits(unit: Unit, name: str) -> bool:
    """Whether the column that we call `name` may come in this unit."""
    own = unit_in_name(name)
    if own is None:
        return False
    if name.startswith(("capacity", "pv_")):
        return unit.kind in ("w", "va") and not unit.energy
    return unit.kind == own.kind and (unit.energy or not own.energy)
