"""A table's rows of data under our column names, and the faults found in them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Ints
from dssrecon.core.readings import Table
from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import Grid, matches
from dssrecon.inputs.tables.columns import Column, assign, quoted, spare_columns, unused, with_units
from dssrecon.inputs.tables.files import open_grid
from dssrecon.inputs.tables.headers import Layout, take_apart
from dssrecon.inputs.tables.settings import Settings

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

    def where(self, row: int) -> str:
        return f"{self.name}, row {self.rows[row]}"

    def where_all(self, rows: Bools | Ints) -> str:
        return _where_all(self.name, np.sort(self.rows[rows]))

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
        spare = [replace(column, cells=column.cells.take(rows)) for column in self.spare]
        faulty = self.faulty[rows]
        return replace(self, columns=columns, spare=spare, rows=self.rows[rows], faults=Faults(), faulty=faulty)

    def require(self, *needs: Sequence[str]) -> None:
        """Stop unless there is a column of each group of names."""
        missing = [names for names in needs if not self.columns.keys() & set(names)]
        headers = [header for header in self.headers if header]
        spare = set(headers) - {column.header for column in self.columns.values()}
        for names in missing:
            hint = did_you_mean(names[0], spare) or f" Its columns are {quoted(headers) or 'unnamed'}."
            self.faults.append(
                f"{self.name}: has no column {names[0]}.{hint} "
                f"Name the right one with --{self.settings.table}-columns {names[0]}=HEADER."
            )
        if missing:
            raise InputError([*self.faults, *self._other_shape()])

    def _other_shape(self) -> list[str]:
        """Tables that no mapping can mend."""
        if sum(bool(re.fullmatch(r"\d\d?:\d\d(:00)?", header)) for header in self.headers) > 2:
            return [f"{self.name}: seems to have a column for each time of day. Give a row for each time instead."]
        numeric = sum(column.cells.has_numbers() for column in self.spare)
        if self.settings.table == "sensors" and not self.columns.keys() & {"bus", "meter"} and numeric > 1:
            return [
                f"{self.name}: if it has a column for each meter, give a row for each time and meter instead, "
                "with the columns time, bus, phase and vm_volt. pandas.melt does that."
            ]
        return []


def read_sheet(table: Table, layout: Layout, settings: Settings) -> Sheet:
    grid = open_grid(table, layout, settings)
    positions = assign(grid, layout, settings)
    faults, warnings = Faults(grid.faults), list(grid.warnings)
    units: Sequence[str] = ()
    witness = next((positions[name] for name in layout.witnesses if name in positions), None)
    if witness is not None and re.match(r"\d+[-/.:]\d", grid.headers[witness]):
        raise InputError(f"{grid.name}: has no header. Add a row that names the columns above the data.")
    if witness is not None and len(grid.rows):
        grid, units = _data_rows(grid, witness, positions.get("bus", positions.get("meter")), warnings)
    if not len(grid.rows):
        raise InputError([*faults, f"{grid.name}: has no rows of data below a header."])
    if len(short := np.intersect1d(grid.short, grid.rows) if grid.short else grid.rows[:0]):
        where = _where_all(grid.name, short.astype(np.int64))
        warnings.append(f"{where}: fewer cells than the header has. The last ones were taken as empty.")
    columns = with_units(grid, positions, units, settings, faults, warnings)
    spare = spare_columns(grid, positions)
    warnings += unused(grid.name, spare, layout, settings)
    faulty = np.zeros(len(grid.rows), dtype=bool)
    return Sheet(
        grid.name,
        settings,
        grid.headers,
        columns,
        grid.rows,
        grid.separator,
        faults,
        warnings,
        faulty,
        spare,
        grid.title,
    )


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
    if _are_units(units):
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
    kept = np.flatnonzero(keep)
    return replace(grid, columns=[column.take(kept) for column in grid.columns], rows=grid.rows[kept]), units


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


def _are_units(cells: Sequence[str]) -> bool:
    texts = [cell.strip("()[]") for cell in cells]
    headers = [take_apart(f"({text})") for text in texts]
    numbers = any(re.match(r"[-+]?[.,]?\d", text) for text in texts)
    return not numbers and (any(header.units or header.zone for header in headers) or "-" in texts)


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
