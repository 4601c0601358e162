"""Give a grid's columns our names and their units."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import Cells, Grid
from dssrecon.inputs.tables.headers import (
    DIRECTED,
    INDIRECT,
    TIME_WORDS,
    Schema,
    class_name,
    meaning,
    positions_of,
    take_apart,
    tariff_of,
    unit_text,
)
from dssrecon.inputs.tables.settings import METERS, Settings
from dssrecon.inputs.tables.siblings import spelt_out
from dssrecon.inputs.tables.units import Unit, fits, unit_in_name, unit_named

_TELLING = re.compile(r"(?i)status|quality|flag|valid|unit|direction|zone|offset|dst|phase|tariff|categ")
_OUR_OWN = "phase_probability"  # in the contracts that `calibrate` writes
FLAG_HEADER = re.compile(r"(?i)statu[st]|stato\b|estado|[qk][uw]ali[td]|calidad|flag|valid|güte|estima|obtenci")
_PHASE_CELL = re.compile(r"(?i)(l[123][ ,+/-]*)+n?|[abc]{1,3}n?|[rstywb]{1,3}n?|(3|three)[ -]?ph?(ase)?")
PART = "_+"  # once for the second column of a sum, twice for the third
UNIT_HEADER = re.compile(r"(?i)unit|uom|unidad|einheit|eenheid")
_ENERGY = re.compile(r"(?i)[eé]nerg|consum|consomm|usage|verbrauch|verbruik|arbeit|zähler|register|(w|var)h")


@dataclass(frozen=True)
class Column:
    header: str  # as the file has it
    cells: Cells
    unit: Unit | None = None
    zone: str | None = None  # of stamps that carry no offset
    below: str = ""  # what a row of units says of it

    @property
    def heading(self) -> str:
        return f"{self.header} {self.below}"


def quoted(headers: Sequence[str]) -> str:
    return listing((f'"{header[:40]}"' for header in headers), most=12)


def candidates(grid: Grid, schema: Schema, settings: Settings) -> dict[str, list[int]]:
    """Where each column that we know may be: first those that are mapped, then by header, then by a vaguer one."""
    found = {
        name: [at for header in wanted for at in positions_of(header, grid.headers)]
        for name, wanted in settings.columns.items()
    }
    taken = {at for positions in found.values() for at in positions} | settings.ignored
    vague: dict[str, list[int]] = {}
    headers = _spelt_out(grid.headers, schema, settings)
    for at, header in enumerate(headers):
        if at in taken:
            continue
        known = meaning(header, schema) or (class_name(header) if schema.open_ended else None)
        if known in ("pv_kw", "s_kva") and not take_apart(header).units:  # it may well hold something else
            continue
        if known and known[:-2] in DIRECTED:
            vague.setdefault(known, []).append(at)
        elif known and known not in settings.columns:
            found.setdefault(known, []).append(at)
        elif not known and (known := meaning(header, schema, loosely=True)):
            if not (unit_in_name(known) and len(grid.rows) and _is_label(grid.columns[at], header)):
                vague.setdefault(known, []).append(at)
        elif not known and "pv_kw" in schema.words and unit_text(header).lower().endswith("wp"):
            vague.setdefault("pv_kw", []).append(at)
    for name, positions in found.items():
        if name not in settings.columns:
            found[name] = _likeliest(name, positions, grid)
    if "time" in vague:  # beside whole stamps, an hour is only a help to the reader
        stamps = found.get("date") or [at for at, header in enumerate(grid.headers) if not header]
        if stamps and grid.columns and grid.columns[stamps[0]].has_times_of_day():
            del vague["time"]
    if "date" in vague and (_has_dates(grid, found["time"]) if "time" in found else "time_end" in found):
        del vague["date"]
    present = found.keys() | vague.keys() & set(DIRECTED)
    wanted = {
        name: at
        for name, at in vague.items()
        if name not in found
        and not (present if name[:-2] in DIRECTED else found.keys()) & _rivals(name, settings.table)
    }
    # Beside a plain power in the same unit, an export register shows that the other is the import.
    plain = {take_apart(headers[at]).units for at in found.get("p_kw", ())}
    if "p_import_kw" not in present and (exports := vague.get("p_export_kw")) and "p_export_kw" not in found:
        wanted |= {"p_export_kw": exports} if take_apart(headers[exports[0]]).units in plain else {}
    for name, positions in wanted.items():
        # Tariffs add up, unless their total is there too.
        found[name] = [at for at in positions if not tariff_of(headers[at], schema)][:1] or positions
    if "time" in schema.words and "" in grid.headers and not found.keys() & TIME_WORDS.keys():
        found["time"] = [grid.headers.index("")]  # an index that was saved without a name
    return found


def _spelt_out(headers: Sequence[str], schema: Schema, settings: Settings) -> Sequence[str]:
    return spelt_out(tuple(headers), line_to_line=settings.line_to_line) if schema.per_phase else headers


def _is_label(cells: Cells, header: str) -> bool:
    """A column "Exported" may hold a date, and "Tension" a level."""
    return not (take_apart(header).units or cells.has_numbers() or cells.is_empty())


def _has_dates(grid: Grid, positions: Sequence[int]) -> bool:
    return bool(positions and len(grid.rows)) and len(grid.columns[positions[0]].at(0)) > len("12:00:00 AM")


def _likeliest(name: str, positions: list[int], grid: Grid) -> list[int]:
    """Our own name beats a mere synonym, and power beats energy, which beside it is a running total."""
    ours = [at for at in positions if class_name(grid.headers[at]) == name]
    units = {at: take_apart(grid.headers[at]).units for at in positions}
    powers = [at for at in positions if not any(unit.energy for unit in units[at])]
    likeliest = ours or (powers if all(units.values()) else []) or positions
    return likeliest[:1] if name == "meter" else likeliest


def _rivals(name: str, table: str) -> set[str]:
    """The columns that leave no need of a vague word for this one."""
    if name == "meter":
        return {"bus"} if table == "sensors" else set()
    if name == "time":
        return {"time_end"}
    if name.startswith("vm"):
        return {"vm_volt", "vm_volt_1"}
    totals = {"p_": {"p_kw", "p_kw_1"}, "q_": {"q_kvar", "q_kvar_1", "q1_kvar"}}.get(name[:2], set())
    return totals | {whole for whole in DIRECTED if whole[0] == name[0] and name[-1].isdigit()}


def assign(grid: Grid, schema: Schema, settings: Settings) -> dict[str, int]:
    """The position of each column that is of use. Those that add to another have its name and a suffix."""
    faults, flag = Faults(), f"--{settings.table}-columns"
    for name, headers in settings.columns.items():
        if name not in schema.names and not schema.open_ended:
            hint = did_you_mean(name, schema.names) or f" They are {', '.join(schema.names)}."
            faults.append(f'{flag}: "{name}" is not one of our columns.{hint}')
        for wanted in (header for header in headers if not positions_of(header, grid.headers)):
            hint = did_you_mean(wanted, grid.headers) or f" It has {quoted(grid.headers)}."
            faults.append(f'{grid.name}: has no column "{wanted}" ({flag}).{hint}')
    found = candidates(grid, schema, settings)
    if any(name.startswith("p_") for name in found):
        has_q = any(name.startswith("q") for name in found)
        cumulative = any("cumulative" in unit for _, unit in settings.units)
        found = {n: at for n, at in found.items() if not (n.startswith(INDIRECT) and (has_q or cumulative or at[1:]))}
    for name, positions in found.items():
        tariffs = all(tariff_of(_spelt_out(grid.headers, schema, settings)[at], schema) for at in positions)
        mapped = len(settings.columns.get(name, ())) == len(positions)
        if len(positions) > 1 and not (name.startswith(("p_", "q")) and (tariffs or mapped)):
            faults.append(
                f"{grid.name}: the columns {quoted([grid.headers[at] for at in positions])} could each be "
                f'{name}. Choose one, as in {flag} "{name}=#{positions[0] + 1}".'
                + " If they add up, give that option for each."
                * name.startswith(("p_", "q"))
            )
    if faults:
        raise InputError([*faults, *grid.warnings])
    return {name + PART * part: at for name, positions in found.items() for part, at in enumerate(positions)}


def with_units(
    grid: Grid,
    positions: Mapping[str, int],
    below: Sequence[str],
    settings: Settings,
    faults: Faults,
    warnings: list[str],
) -> dict[str, Column]:
    """The columns, with units from the option, or else from the header, the row `below` it or a column of units."""
    _check_unit_options(grid.name, positions, settings, faults)
    spare = spare_columns(grid, positions)
    beside = [column for column in spare if holds_units(column)]
    columns = {}
    for name, at in positions.items():
        text = f"{grid.headers[at]} ({below[at].strip('()[]')})" if below else grid.headers[at]
        column = Column(grid.headers[at], grid.columns[at], below=below[at] if below else "")
        if name in TIME_WORDS:
            stated = take_apart(text).zone or next(filter(None, map(_zone_in, spare)), None)
            column = replace(column, zone=dict(settings.units).get(name, stated))
        elif settings.table != "profiles" and (own := unit_in_name(name)):
            unit = None
            with faults.gather():
                unit = _unit(name.partition(PART)[0], own, text, beside, grid.name, settings)
                if unit is None and own.kind not in ("v", "a"):
                    warnings.append(
                        f'{grid.name}: column "{text}" does not say its unit, so it was taken as {_example(own)}. '
                        f"--{settings.table}-units {name.partition(PART)[0]}=UNIT settles it."
                    )
            column = replace(column, unit=unit or own)
        columns[name] = column
    return columns


def spare_columns(grid: Grid, positions: Mapping[str, int], ignored: Collection[int] = ()) -> list[Column]:
    """Those that are none of ours, without empty ones and an unnamed index."""
    return [
        Column(header or f"#{at + 1}", cells)
        for at, (header, cells) in enumerate(zip(grid.headers, grid.columns, strict=True))
        if at not in positions.values() and at not in ignored and (header or at) and not cells.is_empty()
    ]


def _check_unit_options(file: str, positions: Mapping[str, int], settings: Settings, faults: Faults) -> None:
    flag = f"--{settings.table}-units"
    for name, text in settings.units:
        unit = unit_named(text)
        if name and name not in positions and name != "cos_phi":
            faults.append(f'{flag}: {file} has no column "{name}".{did_you_mean(name, positions)}')
        elif name == "cos_phi":
            faults.extend(
                [f'{flag}: cos_phi should be export or leading, not "{text}".'] * (text not in ("export", "leading"))
            )
        elif name not in TIME_WORDS and not (unit and (not name or fits(unit, name))):
            faults.append(f'{flag}: "{text}" is not a unit{f" of {name}" if name else ""}.')
        elif not name and unit and not any(fits(unit, other) for other in positions):
            faults.append(f"{flag}: {file} has no column that could be in {text}.")


def holds_units(column: Column) -> bool:
    words = [word for word in column.cells.words() if unit_named(word)]
    # W and V alone are also the quality flags of a sound reading.
    return bool(words) and (max(map(len, words)) > 1 or bool(UNIT_HEADER.search(column.header)))


def _holds_phases(column: Column) -> bool:
    words = column.cells.words()
    return len(words) > 1 and all(_PHASE_CELL.fullmatch(word) for word in words)


def _zone_in(column: Column) -> str | None:
    words = column.cells.words()
    return words[0] if len(words) == 1 and re.fullmatch(r"(?i)(utc|gmt)( ?[+-][\d:]+)?", words[0]) else None


def _example(own: Unit) -> str:
    return {"w": "kWh" if own.energy else "kW", "var": "kvar", "va": "kVA", "v": "V", "a": "amp"}[own.kind]


def _units_beside(name: str, beside: Sequence[Column], file: str) -> list[Unit]:
    found: list[Unit] = []
    for column in beside:
        units = {word: unit for word in column.cells.words() if (unit := unit_named(word)) and fits(unit, name)}
        if len({(unit.scale, unit.energy) for unit in units.values()}) > 1:
            raise InputError(
                f'{file}: column "{column.header}" mixes {listing(units)}. Give {name} in one unit for all rows.'
            )
        found += units.values()
    return found


def _unit(name: str, own: Unit, text: str, beside: Sequence[Column], file: str, settings: Settings) -> Unit | None:
    """None where nothing states a unit, but the name's own is a fair reading."""
    listed = _units_beside(name, beside, file)
    given = [(key, unit) for key, spelt in settings.units if (unit := unit_named(spelt))]
    general = [unit for key, unit in given if not key]
    chosen = [unit for key, unit in given if key == name] + [unit for unit in general if fits(unit, name)]
    # An export that gives P in W gives Q in var.
    like_p = [replace(unit, kind="var") for unit in general if unit.kind == "w" and own.kind == "var"]
    header = take_apart(text)
    units = [*header.units, *listed]
    # Amperes or kVA stay what they are, whatever an option calls them. A wrong label among powers may be put right.
    if header.units and not fits(stated := header.units[0], name) and (stated.kind == "a" or not chosen):
        raise InputError(f'{file}: column "{text}" is not in a unit of {name}.{_rightly(stated, name, text, settings)}')
    if chosen:
        return chosen[0]
    if header.unknown:
        cause = f'has "{header.unknown[0]}" where a unit should be'
    elif len(header.units) > 1:
        cause = "gives two units"
    elif units and not fits(units[0], name):
        cause = f"is not in a unit of {name}"
    elif len({(unit.scale, unit.energy) for unit in units}) > 1:
        cause = f"has another unit in {quoted([column.header for column in beside])}"
    elif units:
        # Registers read as running totals come with their like.
        return next((unit for unit in like_p if replace(unit, cumulative=False) == units[0]), units[0])
    elif like_p:
        return like_p[0]
    elif own.kind in ("v", "a") or (name in settings.columns and (own.energy or not _ENERGY.search(text))):
        return None
    else:
        cause = "does not say its unit"
    example = _example(own) + ("h" if _ENERGY.search(text) and name[0] in "pq" else "")
    raise InputError(
        f'{file}: column "{text}" {cause}. If it is in {example}, give --{settings.table}-units {name}={example}.'
    )


def _rightly(unit: Unit, name: str, header: str, settings: Settings) -> str:
    """What a column in this unit is instead."""
    if settings.table not in METERS:
        return ""
    right = {"w": "p_kw", "var": "q_kvar", "va": "s_kva", "v": "vm_volt", "a": "i_amp"}[unit.kind]
    right += name[-2:] if name[-1].isdigit() else ""
    why = " Amperes are not power, but give it with the volts." * (unit.kind == "a")
    return f'{why} Map it with --{settings.table}-columns "{right}={header}".'


def is_flag(column: Column, settings: Settings, *, by_name: bool = False) -> bool:
    """Whether a spare column may say which of a meter's rows are sound."""
    if settings.table not in METERS or holds_units(column):
        return False
    if FLAG_HEADER.search(column.header) or any(positions_of(key, [column.header]) for key, _ in settings.missing):
        return True
    return not by_name and settings.table == "head" and not column.cells.has_numbers() and len(column.cells.words()) > 1


def unused(file: str, spare: Sequence[Column], schema: Schema, settings: Settings) -> list[str]:
    """A warning about the columns that we leave out, if they hold numbers or have a telling name."""
    headers = []
    for column in spare:
        header = column.header
        if is_flag(column, settings) or holds_units(column) or _zone_in(column) or header == _OUR_OWN:
            continue
        telling = _TELLING.search(header) or meaning(header, schema) or did_you_mean(header, schema.names)
        if telling or column.cells.has_numbers() or _holds_phases(column):
            headers.append(header)
    if not headers:
        return []
    between = spelt_out(tuple(headers), line_to_line=True) != spelt_out(tuple(headers), line_to_line=False)
    hint = f" If there are no voltages to neutral, --line-to-line {settings.table} reads those between phases."
    hint *= between and settings.table in METERS
    return [
        f"{file}: no use is made of the column{'s' * (len(headers) > 1)} {quoted(headers)}. "
        f"--{settings.table}-columns NAME=HEADER maps a column to one of ours.{hint}"
    ]
