"""The reading options as they apply to one table, checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from dssrecon.core.parameters import PriorParameters, TableOptions
from dssrecon.errors import Faults, InputError, did_you_mean
from dssrecon.inputs.tables.layouts import CHOICES, Layout, load_layouts

TABLES = ("head", "contracts", "sensors", "profiles", "irradiance")
METERS = ("head", "sensors")


@dataclass(frozen=True)
class Settings:
    table: str
    columns: Mapping[str, tuple[str, ...]]  # our name -> the file's headers, which add up
    units: tuple[tuple[str, str], ...]  # (our name, or "" for any column; unit)
    missing: tuple[tuple[str, str], ...]  # (a header, or "" for any reading; the cell that marks no reading)
    only: tuple[tuple[str, str], ...]  # (a header; the cell of the rows to keep)
    zone: tzinfo | None
    reversed: str  # holds "p", "q", both or neither
    line_to_line: bool
    stamps: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    own_decimal: bool  # given for this table, and not for all
    own_encoding: bool
    power_factor: float  # where apparent power is all there is
    layouts: tuple[Layout, ...]
    # What a layout adds:
    ignored: frozenset[int] = frozenset()  # positions of columns
    sound: tuple[str, ...] = ()  # flags of a good reading
    meter: str = ""  # that the title names
    cautions: tuple[str, ...] = ()

    def flag(self, option: str, *values: str) -> str:
        """An option for this table alone, since the others may be written in another way."""
        return " or ".join(f"--{option} {self.table}={value}" for value in values)


def settings_for(table: str, options: TableOptions) -> Settings:
    faults = Faults()

    def choice(name: str, allowed: Sequence[str] = ()) -> str | None:
        return _choice(table, name, getattr(options, name), allowed, faults)

    columns = pairs(getattr(options, f"{table}_columns"))
    faults.extend(f'--{table}-columns: "{header}" should be NAME=HEADER.' for name, header in columns if not name)
    marks = pairs(getattr(options, f"{table}_missing", ()))
    zone = None
    if options.timezone is not None:
        with faults.gather():
            zone = zone_named(options.timezone, "--timezone")
    settings = Settings(
        table=table,
        columns={
            name.lower(): tuple(dict.fromkeys(h for n, h in columns if n.lower() == name.lower()))
            for name, _ in columns
        },
        units=tuple((name.lower(), unit) for name, unit in pairs(getattr(options, f"{table}_units", ()))),
        missing=tuple((key, value) for key, value in marks if not key.endswith("!")),
        only=tuple((key[:-1].strip(), value) for key, value in marks if key.endswith("!")),
        zone=zone,
        reversed=_switch(table, "reverse-sign", options.reverse_sign, ("p", "q"), faults),
        line_to_line=bool(_switch(table, "line-to-line", options.line_to_line, ("vm",), faults)),
        stamps=choice("stamps", CHOICES["stamps"]),
        date_order=choice("date_order", CHOICES["date_order"]),
        decimal=choice("decimal", CHOICES["decimal"]),
        encoding=choice("encoding"),
        sheet=choice("sheet"),
        own_decimal=any(key.lower() == table for key, _ in pairs(options.decimal)),
        own_encoding=any(key.lower() == table for key, _ in pairs(options.encoding)),
        power_factor=(options if isinstance(options, PriorParameters) else PriorParameters()).power_factor,
        layouts=load_layouts(options.layouts),
    )
    faults.raise_if_any()
    return settings


def zone_named(name: str, where: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as UTC+10."""
    name = name.strip()
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if fixed := re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(offset if fixed[1] == "+" else -offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return ZoneInfo(known[name.lower()])
    hint = did_you_mean(name, known.values()) or " Give one such as Europe/Lisbon or UTC+10."
    raise InputError(f'{where}: "{name}" is not a time zone.{hint}')


def pairs(given: str | Sequence[str]) -> list[tuple[str, str]]:
    """(key, value) of each "key=value"; the key of a bare value is empty."""
    items = [given] if isinstance(given, str) else given
    split = [item.split("=", 1) if "=" in item else ("", item) for item in items]
    return [(key.strip(), value.strip()) for key, value in split]


def _choice(table: str, name: str, given: Sequence[str], allowed: Sequence[str], faults: Faults) -> str | None:
    """The value given for this table, or else the one given for all."""
    flag = "--" + name.replace("_", "-")
    values = {key.lower(): value.lower() if allowed else value for key, value in pairs(given)}
    for key, value in values.items():
        if key and key not in TABLES and (name, key) != ("encoding", "network"):
            faults.append(f'{flag}: "{key}" is not a table. The tables are {", ".join(TABLES)}.')
        if allowed and value not in allowed:
            faults.append(f'{flag}: "{value}" should be {" or ".join(allowed)}.')
    return values.get(table, values.get(""))


def _switch(table: str, flag: str, given: Sequence[str], parts: Sequence[str], faults: Faults) -> str:
    """The parts of this table that "head" (all of them) or "head=q" (one) switch on."""
    chosen = ""
    for key, value in pairs(given):
        target, part = (key.lower(), value.lower()) if key else (value.lower(), None)
        if target not in METERS or part not in (None, *parts):
            some = f", or one quantity as in head={parts[-1]}" if len(parts) > 1 else ""
            faults.append(f'--{flag}: "{key and key + "="}{value}" should be head or sensors{some}.')
        elif target == table:
            chosen += part or "".join(parts)
    return chosen
