"""Give a grid's columns our names and their units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import Cells, Grid
from dssrecon.inputs.tables.headers import TIME_WORDS, Layout, class_name, meaning, positions_of, take_apart
from dssrecon.inputs.tables.settings import METERS, Settings
from dssrecon.inputs.tables.units import Unit, fits, unit_in_name, unit_named

_TELLING = re.compile(r"(?i)status|quality|flag|valid|unit|direction|zone|offset|dst|phase|tariff|categ")
FLAG_HEADER = re.compile(r"(?i)statu[st]|stato\b|estado|[qk][uw]ali[td]|calidad|flag|valid|güte")
_PHASE_CELL = re.compile(r"(?i)(l[123][ ,+/-]*)+n?|[abc]{1,3}n?|[rstywb]{1,3}n?|(3|three)[ -]?ph?(ase)?")
_UNIT_HEADER = re.compile(r"(?i)unit|uom|unidad|einheit|eenheid")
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


def assign(grid: Grid, layout: Layout, settings: Settings) -> dict[str, int]:
    """The position of each column that we know: first those that the user maps, then by header."""
    faults, flag = Faults(), f"--{settings.table}-columns"
    found: dict[str, list[int]] = {}
    for name, wanted in settings.columns.items():
        found[name] = positions_of(wanted, grid.headers)
        if name not in layout.names and not layout.open_ended:
            hint = did_you_mean(name, layout.names) or f" They are {', '.join(layout.names)}."
            faults.append(f'{flag}: "{name}" is not one of our columns.{hint}')
        elif not found[name]:
            hint = did_you_mean(wanted, grid.headers) or f" It has {quoted(grid.headers)}."
            faults.append(f'{grid.name}: has no column "{wanted}" ({flag}).{hint}')
    taken = {at for positions in found.values() for at in positions}
    for at, header in enumerate(grid.headers):
        other = class_name(header) if layout.open_ended else None
        known = meaning(header, layout) or other
        if known and at not in taken and known not in settings.columns:
            found.setdefault(known, []).append(at)
    if not found.keys() & {"meter", "bus"}:
        words = ["".join(take_apart(header).words) for header in grid.headers]
        keys = [words.index(word) for word in layout.last_resort if word in words]
        found |= {"meter": keys[:1]} if keys else {}
    for name, positions in found.items():
        ours = [at for at in positions if class_name(grid.headers[at]) == name]
        found[name] = positions = ours or positions  # our own name beats a mere synonym
        if len(positions) > 1:
            faults.append(
                f"{grid.name}: the columns {quoted([grid.headers[at] for at in positions])} could each be "
                f'{name}. Choose one, as in {flag} "{name}=#{positions[0] + 1}".'
            )
    faults.raise_if_any()
    if "time" in layout.words and "" in grid.headers and not found.keys() & TIME_WORDS.keys():
        found["time"] = [grid.headers.index("")]  # an index that was saved without a name
    return {name: positions[0] for name, positions in found.items()}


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
    beside = [column for column in spare if _holds_units(column)]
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
                unit = _unit(name, own, text, beside, grid.name, settings)
                if unit is None and own.kind != "v":
                    warnings.append(
                        f'{grid.name}: column "{text}" does not say its unit, so it was taken as {_example(own)}. '
                        f"--{settings.table}-units {name}=UNIT settles it."
                    )
            column = replace(column, unit=unit or own)
        columns[name] = column
    return columns


def spare_columns(grid: Grid, positions: Mapping[str, int]) -> list[Column]:
    """Those that are none of ours, without empty ones and an unnamed index."""
    return [
        Column(header or f"#{at + 1}", cells)
        for at, (header, cells) in enumerate(zip(grid.headers, grid.columns, strict=True))
        if at not in positions.values() and (header or at) and not cells.is_empty()
    ]


def _check_unit_options(file: str, positions: Mapping[str, int], settings: Settings, faults: Faults) -> None:
    flag = f"--{settings.table}-units"
    for name, text in settings.units:
        unit = unit_named(text)
        if name and name not in positions:
            faults.append(f'{flag}: {file} has no column "{name}".{did_you_mean(name, positions)}')
        elif name not in TIME_WORDS and not (unit and (not name or fits(unit, name))):
            faults.append(f'{flag}: "{text}" is not a unit{f" of {name}" if name else ""}.')
        elif not name and unit and not any(fits(unit, other) for other in positions):
            faults.append(f"{flag}: {file} has no column that could be in {text}.")


def _holds_units(column: Column) -> bool:
    words = [word for word in column.cells.words() if unit_named(word)]
    # W and V alone are also the quality flags of a sound reading.
    return bool(words) and (max(map(len, words)) > 1 or bool(_UNIT_HEADER.search(column.header)))


def _holds_phases(column: Column) -> bool:
    words = column.cells.words()
    return len(words) > 1 and all(_PHASE_CELL.fullmatch(word) for word in words)


def _zone_in(column: Column) -> str | None:
    words = column.cells.words()
    return words[0] if len(words) == 1 and re.fullmatch(r"(?i)(utc|gmt)( ?[+-][\d:]+)?", words[0]) else None


def _example(own: Unit) -> str:
    return {"w": "kWh" if own.energy else "kW", "var": "kvar", "va": "kVA", "v": "V"}[own.kind]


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
    elif own.kind == "v" or (name in settings.columns and (own.energy or not _ENERGY.search(text))):
        return None
    else:
        cause = "does not say its unit"
    example = _example(own) + ("h" if _ENERGY.search(text) and name[0] in "pq" else "")
    raise InputError(f'{file}: column "{text}" {cause}. State it, as in --{settings.table}-units {name}={example}.')


def is_flag(column: Column, settings: Settings) -> bool:
    """Whether a spare column may say which of a meter's rows are sound."""
    if settings.table not in METERS or _holds_units(column):
        return False
    if FLAG_HEADER.search(column.header) or any(positions_of(key, [column.header]) for key, _ in settings.missing):
        return True
    return settings.table == "head" and not column.cells.has_numbers() and len(column.cells.words()) > 1


def unused(file: str, spare: Sequence[Column], layout: Layout, settings: Settings) -> list[str]:
    """A warning about the columns that we leave out, if they hold numbers or have a telling name."""
    headers = []
    for column in spare:
        header = column.header
        if is_flag(column, settings) or _holds_units(column) or _zone_in(column):
            continue
        telling = _TELLING.search(header) or meaning(header, layout) or did_you_mean(header, layout.names)
        if telling or column.cells.has_numbers() or _holds_phases(column):
            headers.append(header)
    if not headers:
        return []
    return [
        f"{file}: no use is made of the column{'s' * (len(headers) > 1)} {quoted(headers)}. "
        f"--{settings.table}-columns NAME=HEADER maps a column to one of ours."
    ]
