"""Give a grid's columns our names and their units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.grid import Cells, Grid, matches
from dssrecon.inputs.headers import TIME_WORDS, Layout, class_name, meaning, positions_of, take_apart
from dssrecon.inputs.settings import Settings
from dssrecon.inputs.units import Unit, fits, unit_in_name, unit_named

_TELLING = re.compile(r"(?i)status|quality|flag|valid|unit|direction|zone|offset|dst|phase|tariff|categ")


@dataclass(frozen=True)
class Column:
    header: str  # as the file has it
    cells: Cells
    unit: Unit | None = None
    zone: str | None = None  # of stamps that carry no offset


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
    grid: Grid, positions: Mapping[str, int], below: Sequence[str], settings: Settings, faults: Faults
) -> dict[str, Column]:
    """The columns, with units from the option, or else from the header and the row `below` it."""
    flag = f"--{settings.table}-units"
    for name, text in settings.units:
        unit = unit_named(text)
        if name and name not in positions:
            faults.append(f'{flag}: {grid.name} has no column "{name}".{did_you_mean(name, positions)}')
        elif name not in TIME_WORDS and not (unit and (not name or fits(unit, name))):
            faults.append(f'{flag}: "{text}" is not a unit{f" of {name}" if name else ""}.')
        elif not name and unit and not any(fits(unit, other) for other in positions):
            faults.append(f"{flag}: {grid.name} has no column that could be in {text}.")
    columns = {}
    for name, at in positions.items():
        text = f"{grid.headers[at]} ({below[at].strip('()[]')})" if below else grid.headers[at]
        column = Column(grid.headers[at], grid.columns[at])
        if name in TIME_WORDS:
            column = replace(column, zone=dict(settings.units).get(name, take_apart(text).zone))
        elif settings.table != "profiles" and (own := unit_in_name(name)):
            column = replace(column, unit=own)
            with faults.gather():
                column = replace(column, unit=_unit(name, own, text, grid.name, settings))
        columns[name] = column
    return columns


def _unit(name: str, own: Unit, text: str, file: str, settings: Settings) -> Unit:
    given = [(key, unit) for key, spelt in settings.units if (unit := unit_named(spelt))]
    general = [unit for key, unit in given if not key]
    chosen = [unit for key, unit in given if key == name] + [unit for unit in general if fits(unit, name)]
    if chosen:
        return chosen[0]
    header = take_apart(text)
    if len(header.units) == 1 and fits(header.units[0], name) and not header.unknown:
        return header.units[0]
    if not header.units and not header.unknown:
        # An export that gives P in W gives Q in var.
        if own.kind == "var" and (active := [unit for unit in general if unit.kind == "w"]):
            return replace(active[0], kind="var")
        if name in settings.columns or own.kind == "v":
            return own
    cause = "does not say its unit"
    if header.unknown:
        cause = f'has "{header.unknown[0]}" where a unit should be'
    elif header.units:
        cause = "gives two units" if len(header.units) > 1 else f"is not in a unit of {name}"
    example = {"w": "kWh" if own.energy else "kW", "var": "kvar", "va": "kVA", "v": "V"}[own.kind]
    raise InputError(f'{file}: column "{text}" {cause}. State it, as in --{settings.table}-units {name}={example}.')


def unused(grid: Grid, positions: Mapping[str, int], layout: Layout, settings: Settings) -> list[str]:
    """A warning about the columns that we leave out, if they hold numbers or have a telling name."""
    headers = []
    for at, (header, cells) in enumerate(zip(grid.headers, grid.columns, strict=True)):
        index = not header and at == 0
        if at in positions.values() or index or cells.is_empty():
            continue
        numeric = matches(Cells(cells.values.slice(0, 200)).text(), r"^[-+]?\d[\d.,e+-]*$").any()
        if numeric or _TELLING.search(header) or meaning(header, layout) or did_you_mean(header, layout.names):
            headers.append(header or f"#{at + 1}")
    if not headers:
        return []
    return [
        f"{grid.name}: no use is made of the column{'s' * (len(headers) > 1)} {quoted(headers)}. "
        f"--{settings.table}-columns NAME=HEADER maps a column to one of ours."
    ]
