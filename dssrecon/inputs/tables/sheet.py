"""A table's rows of data under our column names, and the faults found in them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Ints
from dssrecon.core.readings import Table
from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import Grid, matches
from dssrecon.inputs.tables.columns import Column, assign, quoted, spare_columns, unused, with_units
from dssrecon.inputs.tables.files import open_grid
from dssrecon.inputs.tables.headers import TIME_WORDS, Schema, are_units
from dssrecon.inputs.tables.layouts import layout_of
from dssrecon.inputs.tables.settings import Settings
from dssrecon.inputs.tables.with_layout import with_layout

_ALL_LISTED = 100  # faults of one kind; past that, they share a cause and a few will do
_LAST_ROWS = 30  # searched for notes below the table
_TOTAL = re.compile(r"(?i)(grand |sub-?)?totals?:?")
_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub-?)?(totals?|totaal|totale|sum|summe|suma|soma|somme|gesamt|average|mean|avg|count"
    r"|m(in|ax)(imum)?)\b"
)


@dataclass(frozen=True)
class Sheet:
    name: str
    settings: Settings
    headers: list[str]
    columns: dict[str, Column]
    rows: Ints
    separator: str
    faults: Faults
    warnings: list[str]
    faulty: Bools  # rows that have a fault
    spare: list[Column]  # the columns that are none of ours
    title: str
    labels: Sequence[Column] = ()  # the spare ones, with those that a layout passes over
    layout: str = ""  # the publisher's, or else the shape that it came in

    @classmethod
    def of(cls, grid: Grid, settings: Settings, columns: dict[str, Column]) -> "Sheet":
        notes = Faults(grid.faults), list(grid.warnings), np.zeros(len(grid.rows), dtype=bool)
        return cls(grid.name, settings, grid.headers, columns, grid.rows, grid.separator, *notes, [], grid.title)

    def where(self, row: int) -> str:
        return f"{self.name}, row {self.rows[row]}"

    def where_all(self, rows: Bools | Ints) -> str:
        return _where_all(self.name, np.unique(self.rows[rows]))

    def cell(self, name: str, row: int) -> str:
        """A cell for a message, as in: p_kw "abc"."""
        column = self.columns[name]
        text = re.sub(r"[\x00-\x1f\x7f]", " ", column.cells.at(row))
        return f'{column.header or name} "{text[:60]}"'

    def refuse(self, rows: Bools | Ints, cause: Callable[[int], str]) -> None:
        """Note a fault in each of these rows."""
        found = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows).astype(np.int64)
        self.faulty[found] = True
        shown = found if len(found) <= _ALL_LISTED else found[:10]
        self.faults.extend(f"{self.where(row)}: {cause(row)}" for row in shown.tolist())
        if len(shown) < len(found):
            self.faults.append(f"{self.where_all(found[len(shown) :])}: the same kind of fault.")

    def only(self, rows: Ints) -> "Sheet":
        """These rows, with no faults as yet."""
        columns = {name: replace(column, cells=column.cells.take(rows)) for name, column in self.columns.items()}
        spare, labels = ([replace(one, cells=one.cells.take(rows)) for one in own] for own in (self.spare, self.labels))
        faulty = self.faulty[rows]
        return replace(
            self, columns=columns, spare=spare, labels=labels, rows=self.rows[rows], faults=Faults(), faulty=faulty
        )

    def require(self, *needs: Sequence[str]) -> None:
        """Stop unless there is a column of each group of names."""
        missing = [names for names in needs if not self.columns.keys() & set(names)]
        headers = [header for header in self.headers if header]
        spare = set(headers) - {column.header for column in self.columns.values()}
        for name, *others in missing:
            hint = did_you_mean(name, spare) or f" Its columns are {quoted(headers) or 'unnamed'}."
            also = " Where import and export are apart, name p_import_kw and p_export_kw instead." * (name == "p_kw")
            also += f" Or else name one of {listing(others[:2])}." * (
                self.settings.table == "sensors" and name not in TIME_WORDS
            )
            self.faults.append(
                f"{self.name}: has no column {name}.{hint} "
                f"Name the right one with --{self.settings.table}-columns {name}=HEADER.{also}"
            )
        if missing:
            raise InputError([*self.faults, *causes(self.warnings)])


def causes(warnings: Sequence[str]) -> list[str]:
    """The warnings that may explain why a name is not found."""
    return [warning for warning in warnings if "--encoding" in warning]


def read_sheet(table: Table, schema: Schema, settings: Settings) -> Sheet:
    grid = open_grid(table, schema, settings)
    layout = layout_of(grid.headers, grid.title, settings.layouts)
    sheet = sheet_of(grid, schema, with_layout(settings, layout, grid, schema))
    return replace(sheet, layout=layout.name if layout else "")


def sheet_of(grid: Grid, schema: Schema, settings: Settings) -> Sheet:
    positions = assign(grid, schema, settings)
    grid, units = data_rows(grid, schema, positions)
    sheet = Sheet.of(grid, settings, {})
    sheet.columns.update(with_units(grid, positions, units, settings, sheet.faults, sheet.warnings))
    sheet.spare.extend(spare_columns(grid, positions, settings.ignored))
    sheet.warnings.extend([*settings.cautions, *unused(grid.name, sheet.spare, schema, settings)])
    return replace(sheet, labels=spare_columns(grid, positions))


def data_rows(grid: Grid, schema: Schema, positions: Mapping[str, int]) -> tuple[Grid, Sequence[str]]:
    """The grid without what is no data, and its row of units, if it has one."""
    warnings = list(grid.warnings)
    units: Sequence[str] = ()
    witness = next((positions[name] for name in schema.witnesses if name in positions), None)
    if witness is not None and re.match(r"\d+[-/.:]\d", grid.headers[witness]):
        raise InputError(f"{grid.name}: has no header. Add a row that names the columns above the data.")
    if witness is not None and len(grid.rows):
        grid, units = _data_rows(grid, witness, positions.get("bus", positions.get("meter")), warnings)
    if not len(grid.rows):
        raise InputError([*grid.faults, f"{grid.name}: has no rows of data below a header."])
    if len(short := np.intersect1d(grid.short, grid.rows) if grid.short else grid.rows[:0]):
        where = _where_all(grid.name, short.astype(np.int64))
        warnings.append(f"{where}: fewer cells than the header has. The last ones were taken as empty.")
    return replace(grid, warnings=tuple(warnings), short=()), units


def _where_all(name: str, numbers: Ints) -> str:
    rest = f" and {len(numbers) - 8:,} more" if len(numbers) > 8 else ""
    return f"{name}, row{'s' * (len(numbers) > 1)} {listing(map(str, numbers[:8]))}{rest}"


def _data_rows(grid: Grid, witness: int, bus: int | None, warnings: list[str]) -> tuple[Grid, Sequence[str]]:
    """The grid without blank rows, repeated headers, totals and notes; and its row of units, if it has one."""
    suspects = _suspects(grid, witness)
    texts = [column.take(suspects).text().to_pylist() for column in grid.columns]
    rows = dict(zip(suspects.tolist(), zip(*texts, strict=True), strict=True))
    keep = np.ones(len(grid.rows), dtype=bool)
    keep[[at for at, cells in rows.items() if not any(cells) or list(cells) == grid.headers]] = False
    units = rows.get(first := int(keep.argmax()), ())
    if are_units(units):
        keep[first] = False
    else:
        units = ()
    notes = [at for at, cells in rows.items() if keep[at] and _is_summary(cells, witness, bus)]
    keep[notes] = False
    for at in np.flatnonzero(keep)[:0:-1][:_LAST_ROWS].tolist():
        if at not in rows or not _is_note(rows[at], witness, bus, grid.columns[witness].at(at - 1)):
            break
        notes.append(at)
    keep[notes] = False
    if notes:
        warnings.append(f"{_where_all(grid.name, grid.rows[sorted(notes)])}: left out as a total or a note.")
    if keep.all():
        return grid, units
    return grid.only(np.flatnonzero(keep)), units


def _suspects(grid: Grid, witness: int) -> Ints:
    """The few rows that are worth a look one by one."""
    cells = grid.columns[witness]
    if cells.is_text:
        # Whatever sorts outside "0" to ":" does not start with a digit.
        odd = np.array(pc.or_(pc.less(cells.values, "0"), pc.greater_equal(cells.values, ":")), dtype=bool)
        at = np.flatnonzero(odd)
        odd[at] = ~matches(cells.values.take(at), r"\d:\d\d")
    else:
        odd = np.array(cells.values.is_null(), dtype=bool)
    odd[-_LAST_ROWS:] = True
    return np.flatnonzero(odd)


def _is_summary(cells: Sequence[str], witness: int, bus: int | None) -> bool:
    if cells[witness]:
        return bool(_SUMMARY.match(cells[witness]))
    # A customer with no kind may be called Max, and then it is a fault. Bus numbers get summed too.
    placed = bus is not None and cells[bus] and not _SUMMARY.match(cells[bus])
    return any(_TOTAL.fullmatch(cell) if placed else _SUMMARY.match(cell) for cell in cells)


def _is_note(cells: Sequence[str], witness: int, bus: int | None, witness_above: str) -> bool:
    """Below the table: a line of text alone, or one row of sums that has no label."""
    filled = [cell for cell in cells if cell]
    if len(filled) == 1 and not filled[0][0].isdigit():
        return bus is None or not re.fullmatch(r"\w[\w.-]*", cells[bus])  # a bus alone is a row left unfinished
    unplaced = not cells[witness] and (bus is None or not cells[bus])
    return unplaced and bool(witness_above) and all(re.match(r"-?\d", cell) for cell in filled)
