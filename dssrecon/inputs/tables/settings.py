"""The reading options as they apply to one table, checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import Faults, InputError, did_you_mean

TABLES = ("head", "contracts", "sensors", "profiles")
METERS = ("head", "sensors")


@dataclass(frozen=True)
class Settings:
    table: str
    columns: Mapping[str, str]  # our name -> the file's header
    units: tuple[tuple[str, str], ...]  # (our name, or "" for any column; unit)
    missing: tuple[tuple[str, str], ...]  # (a header, or "" for any reading; the cell that marks no reading)
    zone: tzinfo | None
    reversed: str  # holds "p", "q", both or neither
    line_to_line: bool
    stamps: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def settings_for(table: str, options: TableOptions) -> Settings:
    faults = Faults()

    def choice(name: str, allowed: Sequence[str] = ()) -> str | None:
        return _choice(table, name, getattr(options, name), allowed, faults)

    columns = pairs(getattr(options, f"{table}_columns"))
    faults.extend(f'--{table}-columns: "{header}" should be NAME=HEADER.' for name, header in columns if not name)
    zone = None
    if options.timezone is not None:
        with faults.gather():
            zone = zone_named(options.timezone, "--timezone")
    settings = Settings(
        table=table,
        columns={name.lower(): header for name, header in columns},
        units=tuple((name.lower(), unit) for name, unit in pairs(getattr(options, f"{table}_units", ()))),
        missing=tuple(pairs(getattr(options, f"{table}_missing", ()))),
        zone=zone,
        reversed=_switch(table, "reverse-sign", options.reverse_sign, ("p", "q"), faults),
        line_to_line=bool(_switch(table, "line-to-line", options.line_to_line, ("vm",), faults)),
        stamps=choice("stamps", ("start", "end")),
        date_order=choice("date_order", ("day-first", "month-first", "year-first")),
        decimal=choice("decimal", ("point", "comma")),
        encoding=choice("encoding"),
        sheet=choice("sheet"),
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
