"""The ways in which meters say "no reading": quality flags, and codes such as -9999."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Floats
from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import Cells, Grid, distinct, matches
from dssrecon.inputs.tables.columns import FLAG_HEADER, Column, is_flag, quoted
from dssrecon.inputs.tables.headers import are_units, plain, positions_of
from dssrecon.inputs.tables.settings import Settings
from dssrecon.inputs.tables.sheet import Sheet

# Letters and numbers mean different things to each maker, so only whole words are trusted.
_SOUND = r"^(|ok|good|valid|actual|real|measured|normal)$"
_UNSOUND = r"^(bad|invalid|not valid|missing|no data|error|fault|faulty|failed)$"
_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999)
_FULL_REGISTERS = (3276.7, 3276.8, 6553.5, 655.35, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
CODES = np.array([*_NINES, *_FULL_REGISTERS])


def selected(grid: Grid, settings: Settings) -> Grid:
    """The rows that each HEADER!=VALUE keeps."""
    for key, value in settings.only:
        if not (found := positions_of(key, grid.headers)):
            hint = did_you_mean(key, grid.headers) or f" It has {quoted(grid.headers)}."
            raise InputError(f'{grid.name}: has no column "{key}" (--{settings.table}-missing).{hint}')
        if len(grid.rows):
            cells = grid.columns[found[0]]
            if not (kept := _holds(cells, value)).any():
                raise InputError(f'{grid.name}: no row has "{value}" in column "{key}". The first has "{cells.at(0)}".')
            kept[0] |= are_units([column.at(0) for column in grid.columns])
            grid = grid.only(np.flatnonzero(kept))
    return grid


def without_marked(sheet: Sheet, names: Collection[str]) -> Sheet:
    """The sheet with these columns emptied wherever the user's marks, or plain flags, say there is no reading."""
    rows, named = _marked_rows(sheet)
    for column in sheet.spare:
        if (column.header not in named or sheet.settings.sound) and is_flag(column, sheet.settings):
            rows |= _flagged(sheet, column)
    columns = dict(sheet.columns)
    for name in columns.keys() & names:
        cells, marked = columns[name].cells, rows
        for value in (value for key, value in sheet.settings.missing if not key):
            marked = marked | _holds(cells, value)
        if marked.any():
            emptied = pc.if_else(marked, "" if cells.is_text else None, cells.values)
            columns[name] = replace(columns[name], cells=replace(cells, values=emptied))
    return replace(sheet, columns=columns)


def _holds(cells: Cells, value: str) -> Bools:
    if number := re.fullmatch(r"(-?\d+)(?:[.,](\d*?)0*)?", value):
        return matches(cells.text(), f"^{number[1]}" + (f"[.,]{number[2]}0*$" if number[2] else "([.,]0*)?$"))
    words, codes = distinct(cells.text())
    return np.array([plain(word) == plain(value) for word in words.to_pylist()])[codes]


def _marked_rows(sheet: Sheet) -> tuple[Bools, set[str]]:
    """The rows that HEADER=VALUE picks, and those headers."""
    rows, named = np.zeros(len(sheet.rows), dtype=bool), set()
    columns = [*sheet.spare, *sheet.columns.values()]
    for key, value in sheet.settings.missing:
        if not key:
            continue
        headers = {sheet.headers[at] or f"#{at + 1}" for at in positions_of(key, sheet.headers)}
        found = [column for column in columns if column.header in headers]
        found = found or [column for name, column in sheet.columns.items() if name == key]
        if not found and not headers:  # an empty column marks nothing
            hint = did_you_mean(key, sheet.headers) or f" It has {quoted(sheet.headers)}."
            sheet.faults.append(f'{sheet.name}: has no column "{key}" (--{sheet.settings.table}-missing).{hint}')
        for column in found:
            rows |= _holds(column.cells, value)
            named.add(column.header)
    return rows, named


def _flagged(sheet: Sheet, column: Column) -> Bools:
    """The rows that a flag plainly calls unsound. Flags that we cannot read get a warning."""
    words, codes = distinct(column.cells.text())
    unsound = matches(words, _UNSOUND) & bool(FLAG_HEADER.search(column.header))
    if unsound.any():
        sheet.warnings.append(
            f'{sheet.where_all(unsound[codes])}: taken as no reading, for "{column.header}" says '
            f"{quoted(words.filter(unsound).to_pylist())}."
        )
    counts = np.bincount(codes)
    unknown = np.flatnonzero(~unsound & ~matches(words, _SOUND) & ~np.isin(words.to_pylist(), sheet.settings.sound))
    if len(unknown):
        unknown = unknown[np.argsort(counts[unknown], kind="stable")][:100]
        texts = [word[:40] for word in words.take(unknown).to_pylist()]
        tally = listing(f'"{word}" in {count:,}' for word, count in zip(texts, counts[unknown], strict=True))
        sheet.warnings.append(
            f'{sheet.name}: column "{column.header}" holds {tally} of the rows, which were all used. To leave '
            f'some out as gaps, give --{sheet.settings.table}-missing "{column.header}={texts[0]}".'
        )
    return unsound[codes]


def without_codes(sheet: Sheet, name: str, values: Floats) -> Floats:
    """A well-known code is no reading, unless it sits among the other readings as one of them."""
    unit = sheet.columns[name].unit
    written = values / (unit.scale if unit else 1.0)
    coded = np.abs(written) > CODES.min() - 1
    coded[coded] = np.isin(np.abs(written[coded]).round(2), CODES)
    if not coded.any():
        return values
    others = written[~coded & ~np.isnan(written)]
    for code in np.unique(written[coded]):
        rows = written == code
        if _stands_apart(code, int(rows.sum()), others):
            sheet.warnings.append(
                f"{sheet.where_all(rows)}: {sheet.cell(name, int(rows.argmax()))} was taken as a logger's code "
                "for no reading."
            )
            values = np.where(rows, np.nan, values)
    return values


def _stands_apart(code: float, count: int, others: Floats) -> bool:
    if not len(others):
        return bool(code < 0 or code >= 9999)
    low, high = others.min(), others.max()
    beyond = abs(code) > 2 * max(high, -low) or code < 0 <= low
    # In watts, -9999 may be within the range, but true readings do not pile up on one value with none near it.
    piled = count >= 3 and abs(code) >= 999 and count > (np.abs(others - code) < 0.02 * abs(code)).sum()
    return bool(beyond or piled)
