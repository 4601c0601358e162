"""The options that say how to read tables. Importing this must stay cheap: `--help` does."""

from dataclasses import dataclass

from dssrecon.option import option

_EACH = " TABLE=VALUE sets it for one table."

_MISSING = "VALUE: a cell that means no reading, as in -1. HEADER=VALUE: a row that has none, as in Status=F."


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read the tables."""

    timezone: str | None = option(None, "The feeder's time zone, such as Europe/Lisbon.")
    resample: str | None = option(None, "Average the head's readings to this step, such as 15min.")
    head_columns: tuple[str, ...] = option((), "NAME=HEADER: a head column, as in 'p_kw=Total power'.")
    contracts_columns: tuple[str, ...] = option((), "NAME=HEADER: a contracts column, as in bus=Node.")
    sensors_columns: tuple[str, ...] = option((), "NAME=HEADER: a sensors column, as in vm_volt=Urms.")
    profiles_columns: tuple[str, ...] = option((), "NAME=HEADER: a profiles column, as in hour=Hora.")
    head_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in W, p_kw=kWh or time=UTC.")
    contracts_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in W or annual_kwh=MWh.")
    sensors_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in Wh or time=UTC.")
    head_missing: tuple[str, ...] = option((), _MISSING)
    sensors_missing: tuple[str, ...] = option((), _MISSING)
    contracts_kinds: tuple[str, ...] = option((), "WORD=load or WORD=pv: your word for a kind of contract.")
    reverse_sign: tuple[str, ...] = option(
        (), "head or sensors: its P and Q have the opposite sign. head=p or head=q reverses one."
    )
    line_to_line: tuple[str, ...] = option((), "head or sensors: its voltages are line to line.")
    stamps: tuple[str, ...] = option((), "start or end: the end of its interval that a stamp marks." + _EACH)
    date_order: tuple[str, ...] = option((), "day-first, month-first or year-first." + _EACH)
    decimal: tuple[str, ...] = option((), "The decimal mark: point or comma." + _EACH)
    encoding: tuple[str, ...] = option((), "Of text files that are not Unicode, such as cp1250." + _EACH)
    sheet: tuple[str, ...] = option((), "The name of the Excel sheet." + _EACH)
