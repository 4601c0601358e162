"""Excel files."""

import datetime as dt
import io
import warnings
import zipfile
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import openpyxl

from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import MAX_BYTES, Grid, cell_text, check_size, from_objects
from dssrecon.inputs.tables.headers import MAX_TITLE_ROWS, Likeness, Schema, header_row, plain, refuse_late_header
from dssrecon.inputs.tables.settings import Settings

_EXCEL_ROWS = 1_048_576


def read_workbook(data: bytes, name: str, schema: Schema, settings: Settings) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{name}: unpacks to more than the limit of {MAX_BYTES // 10**6:,} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _read(book, name, schema, settings)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl, zipfile, zlib or the XML parser
        raise InputError(f"{name}: is damaged, or is not an .xlsx workbook ({error}).") from None


def _read(book: Any, name: str, schema: Schema, settings: Settings) -> Grid:
    found = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state too few rows
        top = [[cell_text(cell) for cell in row] for row in islice(sheet.values, MAX_TITLE_ROWS + 1)]
        found[sheet.title] = header_row(top, schema, settings)
    title = _choose({title: score for title, (score, _) in found.items()}, name, settings)
    name = f'{name}, sheet "{title}"' if len(found) > 1 else name
    (named, _, _), above = found[title]
    if not named:
        refuse_late_header(name, ([cell_text(cell) for cell in row] for row in book[title].values), schema, settings)
    rows = []
    for row in islice(book[title].values, above, _EXCEL_ROWS):
        rows.append(row if any(cell is not None for cell in row) else ())
        check_size(name, len(rows), len(rows[-1]))
    columns = list(zip_longest(*rows))
    return Grid(
        name,
        headers=[cell_text(column[0]).strip() for column in columns],
        columns=[from_objects(map(_to_the_second, column[1:])) for column in columns],
        rows=np.arange(1, len(rows)) + above + 1,
        separator="",
        title=" ".join(cell_text(cell) for row in islice(book[title].values, above) for cell in row),
    )


def _choose(scores: dict[str, Likeness], name: str, settings: Settings) -> str:
    """The sheet that the user names, or the one named after the table, or the only one that could be it."""
    titles = {plain(title): title for title in scores}
    if settings.sheet is not None:
        if plain(settings.sheet) not in titles:
            hint = did_you_mean(settings.sheet, scores) or f" Its sheets are {listing(scores)}."
            raise InputError(f'{name}: has no sheet "{settings.sheet}" (--sheet).{hint}')
        return titles[plain(settings.sheet)]
    likely = [title for title, score in scores.items() if score[0]]
    if settings.table in titles:
        return titles[settings.table]
    if len(likely) > 1:
        raise InputError(
            f"{name}: the sheets {listing(likely)} could each be the {settings.table} table. "
            f'Choose one with --sheet "{settings.table}={likely[0]}".'
        )
    return max(scores, key=lambda title: scores[title])


def _to_the_second(cell: object) -> object:
    """Excel holds time as a fraction of a day, so 00:15 filled down a column becomes 00:14:59.998."""
    if isinstance(cell, dt.time):
        return dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if not isinstance(cell, dt.datetime):
        return cell
    if cell.year <= 1900 and cell.time() == dt.time():  # 24:00 in a column of times
        return dt.timedelta(days=1)
    return (cell + dt.timedelta(seconds=0.5)).replace(microsecond=0)
