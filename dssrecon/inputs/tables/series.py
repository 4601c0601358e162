"""Open a table of meter readings, whatever its shape."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dssrecon.errors import InputError
from dssrecon.inputs.tables.cells import Grid, matches
from dssrecon.inputs.tables.columns import UNIT_HEADER, Column, candidates, holds_units, is_flag, quoted
from dssrecon.inputs.tables.files import Source, open_grid
from dssrecon.inputs.tables.headers import TIME_WORDS, Schema, meaning, phase_named, positions_of, take_apart, unit_text
from dssrecon.inputs.tables.layouts import Layout, layout_of
from dssrecon.inputs.tables.missing import selected, without_marked
from dssrecon.inputs.tables.settings import Settings
from dssrecon.inputs.tables.shapes import combinations, melted, meter_and_quantity, periods_in, pivoted
from dssrecon.inputs.tables.sheet import Sheet, data_rows, sheet_of
from dssrecon.inputs.tables.with_layout import with_layout

_KEYS = (*TIME_WORDS, "meter", "bus", "phase")
_LONG_WORDS = {
    "phase": ("phase", "phases"),
    "value": ("value", "val", "volume", "reading", "readvalue", "readingvalue", "measuredvalue"),
    "register": (
        *("register", "readtype", "readingtype", "tag", "tagname", "channel", "quantity", "measurement", "measurand"),
        *("variable", "parameter", "direction", "flowdirection", "obis", "obiscode", "signal", "metric", "point"),
    ),
}
_PLAUSIBLE_VOLT = (90.0, 500.0)


@dataclass
class _Table:
    """A table on its way to the usual shape."""

    grid: Grid
    schema: Schema
    given: Settings  # the user's own
    layout: Layout | None
    shapes: list[str]

    @property
    def settings(self) -> Settings:
        return with_layout(self.given, self.layout, self.grid, self.schema)

    def find(self) -> tuple[dict[str, list[int]], list[int], dict[str, list[int]]]:
        """Where our columns are: all by name, those that tell the rows apart, and the readings by name."""
        found = {name: at for name, at in candidates(self.grid, self.schema, self.settings).items() if at}
        keys = [at[0] for name, at in found.items() if name in _KEYS]
        return found, keys, {name: at for name, at in found.items() if name not in (*_KEYS, *_LONG_WORDS)}

    def begin(self, shape: str, found: Mapping[str, list[int]]) -> None:
        """Leave only the rows of data, and name columns by header, since they are about to move."""
        self.shapes.append(shape)
        grid, units = data_rows(self.grid, self.schema, {name: at[0] for name, at in found.items()})
        named = {f"#{at + 1}": header for at, header in enumerate(grid.headers) if grid.headers.count(header) == 1}
        self.map(**{name: tuple(named.get(one, one) for one in own) for name, own in self.given.columns.items()})
        notes = [f" ({unit.strip('()[]')})" if unit.strip("-") else "" for unit in units] or [""] * len(grid.headers)
        self.grid = replace(grid, headers=[header + note for header, note in zip(grid.headers, notes, strict=True)])

    def map(self, **columns: tuple[str, ...]) -> None:
        """An empty tuple takes a name's mapping away."""
        kept = {name: own for name, own in {**self.given.columns, **columns}.items() if own}
        self.given = replace(self.given, columns=kept)


@cache
def _wider(schema: Schema) -> Schema:
    return replace(schema, words={**schema.words, **_LONG_WORDS})


def read_series(source: Source, schema: Schema, settings: Settings) -> Sheet:
    wider = _wider(schema)
    grid = selected(open_grid(source, wider, settings), settings)
    layout = layout_of(grid.headers, grid.title, settings.layouts)
    table = _Table(grid, wider, settings, layout, [])
    if len(grid.rows) and not table.find()[0].keys().isdisjoint(TIME_WORDS):
        _from_days(table)
        _from_meter_columns(table)
        _from_registers(table)
        _from_phases(table)
    elif len(grid.rows) and periods_in(grid.headers):
        raise InputError(
            f"{grid.name}: seems to have a day in each row, but has no column date. Its columns are "
            f"{quoted(grid.headers)}. Name the right one with --{settings.table}-columns date=HEADER."
        )
    sheet = sheet_of(table.grid, schema, with_layout(table.given, layout, table.grid, schema))
    return replace(sheet, layout=layout.name if layout else ", ".join(table.shapes))


def _from_days(table: _Table) -> None:
    found, _, readings = table.find()
    name, *others = (name for name in TIME_WORDS if name in found)
    if (
        others
        or table.grid.columns[found[name][0]].has_times_of_day()
        or not (periods := periods_in(table.grid.headers))
    ):
        return
    table.begin("a day in each row", found)
    grid, totals = table.grid, {at for own in readings.values() for at in own}
    unit = unit_text(grid.headers[min(periods)])
    kept = [
        at for at, header in enumerate(grid.headers) if at not in {*periods, *totals} and "total" not in header.lower()
    ]
    grid = melted(grid, list(periods), kept, {"period": list(periods.values())})
    table.grid = replace(grid, headers=[*grid.headers[:-1], f"value ({unit})" if unit else "value"])
    table.map(date=(f"#{kept.index(found[name][0]) + 1}",), time=("period",), time_end=(), value=("value",))


def _from_meter_columns(table: _Table) -> None:
    found, keys, readings = table.find()
    grid, mapped = table.grid, table.settings.columns.keys() - set(_KEYS)
    if table.given.table != "sensors" or mapped or table.layout or found.keys() & {"meter", "bus", "value"}:
        return
    split = {at: meter_and_quantity(header, table.schema) for at, header in enumerate(grid.headers) if header}
    parts = [
        at for at, (_, quantity) in split.items() if at not in keys and (quantity or grid.columns[at].has_numbers())
    ]
    # A meter may be called L1, but most are not called as readings are. One column alone must look like a meter's.
    if 2 * len(readings) >= len(parts) or not all(name[-1].isdigit() for name in readings):
        return
    if len(parts) == 1 and not re.search(r"\d", split[parts[0]][0]):
        return
    table.begin("a column for each meter", found)
    meters, quantities = zip(*(meter_and_quantity(table.grid.headers[at], table.schema) for at in parts), strict=True)
    table.grid = melted(table.grid, parts, keys, {"meter": meters, "register": quantities})


def _from_registers(table: _Table) -> None:
    found, keys, readings = table.find()
    if (long := _long_columns(table, found, readings)) is None:
        return
    value, registers = long
    if not table.shapes or not (table.shapes[-1].endswith("meter") or not registers):
        table.begin("a row for each register", found)
    grid, settings = table.grid, table.settings
    spare = {
        at: Column(grid.headers[at], grid.columns[at]) for at in range(len(grid.headers)) if at not in (*keys, value)
    }
    units = [
        at for at, one in spare.items() if at not in registers and (UNIT_HEADER.search(one.header) or holds_units(one))
    ]
    flags = [at for at, one in spare.items() if at not in (*registers, *units) and is_flag(one, settings, by_name=True)]
    # A flag is of its own row's register, so it is heeded before the rows are joined.
    others = {header: Column(header, cells) for header, cells in zip(grid.headers, grid.columns, strict=True)}
    marked = Sheet.of(grid, settings, others | {"value": others[grid.headers[value]]})
    marked.spare.extend(spare[at] for at in flags)
    cells = without_marked(marked, ["value"]).columns["value"].cells
    marked.faults.raise_if_any()
    codes = combinations([grid.columns[at] for at in (*registers, *units[:1])], len(grid.rows))
    rows = np.unique(codes, return_index=True)[1].tolist()
    headers = [_header(table, row, value, registers, units[:1], marked.warnings) for row in rows]
    number = {take_apart(header): code for code, header in reversed(list(enumerate(headers)))}  # KWH is kWh
    codes = np.array([number[take_apart(header)] for header in headers])[codes]
    kept = [at for at in range(len(grid.headers)) if at not in (value, *registers, *units, *flags)]
    new = [(headers[code], cells, code) for code in sorted(number.values())]
    table.grid = replace(pivoted(grid, keys, kept, codes, new), warnings=tuple(marked.warnings))
    spent = [
        name for name, own in table.given.columns.items() if any(value in positions_of(h, grid.headers) for h in own)
    ]
    table.map(**dict.fromkeys([*spent, "register"], ()))
    table.given = replace(table.given, missing=tuple(mark for mark in table.given.missing if not mark[0]))
    if "p_kw" in spent and (unit := dict(table.given.units).get("p_kw")):
        table.given = replace(table.given, units=(*(one for one in table.given.units if one[0] != "p_kw"), ("", unit)))


def _long_columns(
    table: _Table, found: Mapping[str, list[int]], readings: Mapping[str, list[int]]
) -> tuple[int, list[int]] | None:
    """The column of values, and those that say what each row's value is."""
    grid, mapped = table.grid, table.settings.columns
    spare = set(range(len(grid.headers))) - {at for name, own in found.items() if name != "register" for at in own}
    means = {
        at: {meaning(word, table.schema, loosely=True) for word in grid.columns[at].words()} for at in sorted(spare)
    }
    if "value" in mapped or ("value" in found and not readings):
        named = (
            found.get("register")
            or [at for at, names in means.items() if names - {None, *_KEYS} and not _is_unit(grid, at)][:1]
        )
        return (found["value"][0], named) if "value" in found else None
    if len(readings) != 1 or len(value := next(iter(readings.values()))) != 1:
        return None
    if "register" in mapped and "register" in found:
        return value[0], found["register"]
    # A power with its direction beside it, unless it has a sign of its own and one row for each time.
    directions = [at for at, names in means.items() if {"p_import_kw", "p_export_kw"} <= names]
    if not directions or readings.keys() - {"p_kw", "p_import_kw"}:
        return None
    keys = [grid.columns[at[0]] for name, at in found.items() if name in _KEYS]
    single = combinations(keys, len(grid.rows)).max() + 1 == len(grid.rows)
    return None if single and matches(grid.columns[value[0]].text(), r"^-\d").any() else (value[0], directions[:1])


def _is_unit(grid: Grid, at: int) -> bool:
    return holds_units(Column(grid.headers[at], grid.columns[at]))


def _header(
    table: _Table, row: int, value: int, registers: Sequence[int], units: Sequence[int], warnings: list[str]
) -> str:
    """For the register of this row, with its unit."""
    grid, name = table.grid, table.given.table
    register = " ".join(filter(None, (grid.columns[at].at(row) for at in registers)))
    unit = "".join(grid.columns[at].at(row) for at in units) or unit_text(grid.headers[value])
    if register:
        return f"{register} ({unit})" if unit and not unit_text(register) else register
    if unit := next((spelt for key, spelt in table.given.units if key not in TIME_WORDS), unit):
        return f"({unit})"
    top = [cell.replace(",", ".") for cell in grid.columns[value].top().to_pylist()]
    sizes = [float(cell) for cell in top if re.fullmatch(r"\d+(\.\d*)?", cell)]
    low, high = np.percentile(sizes or [0], [10, 90])
    if name != "sensors" or not _PLAUSIBLE_VOLT[0] < 0.85 * high < low < _PLAUSIBLE_VOLT[1]:
        raise InputError(
            f"{grid.name}: has {' and '.join(table.shapes)}, but does not say the unit of its readings. Give it, as "
            f"in --{name}-units kW for power or --{name}-units kWh for energy."
        )
    warnings.append(f"{grid.name}: does not say its unit. By their size, the readings were taken as volts.")
    return "(V)"


def _from_phases(table: _Table) -> None:
    """At the head, where no column tells meters apart."""
    found, keys, readings = table.find()
    if table.given.table != "head" or "phase" not in found or not readings.keys() <= set(table.schema.per_phase):
        return
    phase = found["phase"][0]
    if len({phase_named(word) for word in table.grid.columns[phase].words()} - {None}) < 2:
        return
    table.begin("a row for each phase", found)
    grid = table.grid
    codes = combinations([grid.columns[phase]], len(grid.rows))
    new, columns = [], dict.fromkeys([*readings, "phase"], tuple[str, ...]())
    for code, row in enumerate(np.unique(codes, return_index=True)[1].tolist()):
        word = grid.columns[phase].at(row)
        for name, (at, *_) in readings.items():
            new.append((header := f"{grid.headers[at]} {word}", grid.columns[at], code))
            columns |= {f"{name}_{number}": (header,)} if (number := phase_named(word)) else {}
    kept = [at for at in range(len(grid.headers)) if at != phase and not any(at in own for own in readings.values())]
    table.grid = pivoted(grid, [at for at in keys if at != phase], kept, codes, new)
    table.map(**columns)
