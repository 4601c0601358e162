"""Text files: their encoding, separator and header."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dssrecon.core.arrays import Ints
from dssrecon.errors import InputError, listing
from dssrecon.inputs.tables.cells import Cells, Grid, check_size, from_arrow, matches
from dssrecon.inputs.tables.headers import MAX_TITLE_ROWS, Schema, header_row, refuse_late_header
from dssrecon.inputs.tables.nem12 import read_nem12
from dssrecon.inputs.tables.settings import Settings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOP_BYTES = 120_000  # searched for the header; under the csv module's limit on a cell


def read_delimited(data: bytes, name: str, schema: Schema, settings: Settings, numbers: Ints | None = None) -> Grid:
    """`numbers` are those that its rows have in a larger table, if it is an excerpt."""

    def number(row: Any) -> Any:
        return row if numbers is None else numbers.take(np.asarray(row) - 1, mode="clip")

    data, warnings = _as_utf8(data, name, settings, number)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data or data.isspace():
        raise InputError(f"{name}: the file is empty.")
    if nem12 := read_nem12(data, name):
        return nem12
    separator, headers, above, start = find_header(data, name, schema, settings)
    body = data[start:] if data.endswith(b"\n") else data[start:] + b"\n"
    lines = body.count(b"\n")
    check_size(name, lines, len(headers))
    if not body or body.isspace() or not headers:
        return Grid(name, headers, [], np.arange(0), separator)
    try:
        columns, rows, ragged = _split(body, separator, len(headers))
    except (pa.ArrowInvalid, csv.Error) as error:
        raise InputError(f"{name}: cannot be split into rows. Is a quote left open? ({error})") from None
    rows = number(rows + above)
    faults = _open_quotes(name, columns, rows, separator) if len(rows) < lines else []
    if long := [str(number(row + above)) for row, cells in ragged.items() if "".join(cells[len(headers) :]).strip()]:
        hint = " A number with a comma in it needs quotes, or semicolons between cells." * (separator == ",")
        faults.append(f"{name}, row {listing(long)}: more cells than the header's {len(headers)}.{hint}")
    short = tuple(int(number(row + above)) for row, cells in ragged.items() if len(cells) < len(headers))
    title = data[:start].rstrip(b"\n").rpartition(b"\n")[0].decode(errors="ignore")
    return Grid(name, headers, columns, rows, separator, warnings, tuple(faults), short, title)


def stated_encoding(data: bytes, settings: Settings) -> str | None:
    """The one that the first bytes show, or else the user's."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    top = data[:400]
    if encoding is None and top.count(0) > len(top) / 3:
        encoding = "utf-16-le" if top[1::2].count(0) > top[::2].count(0) else "utf-16-be"
    if encoding is None and settings.encoding and not settings.own_encoding and not data.isascii():
        # A code page for all files is not meant for one that is plainly UTF-8. `data` may stop within a letter.
        with suppress(UnicodeError):
            return settings.encoding if codecs.utf_8_decode(data)[0].isascii() else "utf-8"
    return encoding or settings.encoding


def _as_utf8(data: bytes, name: str, settings: Settings, number: Callable[[int], int]) -> tuple[bytes, tuple[str, ...]]:
    encoding = stated_encoding(data, settings)
    if encoding is None and data.isascii():
        return data, ()
    try:
        return data.decode(encoding or "utf-8").encode(), ()
    except LookupError:
        raise InputError(f'--encoding: "{encoding}" is not a text encoding.') from None
    except UnicodeError as error:
        row = number(data.count(b"\n", 0, getattr(error, "start", 0)) + 1)
    fault = f"{name}, row {row}: the text is not {encoding or 'UTF-8'}"
    western = data.decode("cp1252", errors="replace")
    # Sound UTF-8 beside the bad byte, or accents three in a row, is no Western European text.
    foreign = "\ufffd" in western or re.search(r"[^\x00-\x7f]{4}", western)
    if encoding or foreign or not data.decode(errors="ignore").isascii():
        raise InputError(
            f"{fault}. Save it as UTF-8, or name its encoding, as in {settings.flag('encoding', 'cp1250')}."
        )
    return western.encode(), (
        f"{fault}, so it was read as Windows-1252. Name any other, as in {settings.flag('encoding', 'cp1250')}.",
    )


def find_header(data: bytes, name: str, schema: Schema, settings: Settings) -> tuple[str, list[str], int, int]:
    """The separator, the header's cells, its row number, and the byte at which the rows below it start."""
    top = data[:_TOP_BYTES].decode(errors="ignore")
    lines = list(islice(io.StringIO(top, newline="\n"), MAX_TITLE_ROWS + 1))
    found = []
    for separator in [mark for mark in ",;\t|" if mark in top] or [","]:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [(cells, reader.line_num) for cells in reader]
        score, at = header_row([cells for cells, _ in rows], schema, settings)
        found.append((score, separator, at, *rows[at]))
    score, separator, at, cells, used = max(found, key=lambda candidate: candidate[0])
    if not score[0]:
        far = data[: 20 * _TOP_BYTES].decode(errors="ignore").split("\n")
        refuse_late_header(name, (re.split('"?[,;\t|]"?', line.strip('"')) for line in far), schema, settings)
    return separator, [cell.strip() for cell in cells], at + 1, len("".join(lines[:used]).encode())


def _split(body: bytes, separator: str, width: int) -> tuple[list[Cells], Ints, dict[int, list[str]]]:
    """The columns, each row's number from 1, and the rows that have another width."""
    odd: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        odd[row.number] = row.text
        return "skip"

    mark = separator.encode()
    if mark + b' "' in body:
        # Spaces before an opening quote. Each quoted cell is matched whole, so that its own text is left alone.
        body = re.sub(rb'(?<![^%b\n]) *("[^"]*(?:""[^"]*)*")' % mark, rb"\1", body)
    names = [str(at) for at in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(body) + 1, 1 << 24)),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    rows = np.arange(len(table) + len(odd)) + 1
    ragged = {row: next(csv.reader([text], delimiter=separator), []) for row, text in odd.items()}
    if ragged:
        padded = [[*cells, *[""] * width][:width] for cells in ragged.values()]
        table = pa.concat_tables([table, pa.table(list(map(list, zip(*padded, strict=True))), names=names)])
        table = table.take(np.argsort(np.r_[np.delete(rows, np.array(list(odd)) - 1), list(odd)], kind="stable"))
    return [from_arrow(column) for column in table.columns], rows, ragged


def _open_quotes(name: str, columns: list[Cells], rows: Ints, separator: str) -> list[str]:
    """A cell may hold a line break, but one that holds whole rows has swallowed them."""
    whole_row = rf"\n(?:[^\n]*[{separator}]){{{min(max(len(columns) - 1, 1), 20)}}}"
    swallowing = np.any([matches(column.values, whole_row) for column in columns], axis=0)
    return [f"{name}, row {row}: a quote is left open and takes in the rows below." for row in rows[swallowing]]
