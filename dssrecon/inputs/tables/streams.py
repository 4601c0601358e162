"""Read a table of many feeders batch by batch, and tell whose each row is."""

import csv
import gzip
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, TypeAlias, cast
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dssrecon.core.arrays import Ints
from dssrecon.core.sources import is_table
from dssrecon.errors import InputError, did_you_mean
from dssrecon.inputs.tables import lines
from dssrecon.inputs.tables.cells import MAX_BYTES, Arrow, Grid, cell_text
from dssrecon.inputs.tables.columns import quoted
from dssrecon.inputs.tables.delimited import find_header
from dssrecon.inputs.tables.excerpt import ROW, TYPED, Form
from dssrecon.inputs.tables.files import GZIP, REFUSED, ZIP, Content, open_grid
from dssrecon.inputs.tables.headers import (
    BUS_WORDS,
    METER_ID_WORDS,
    PER_PHASE,
    READING_WORDS,
    TIME_WORDS,
    Schema,
    are_units,
    meaning,
    positions_of,
)
from dssrecon.inputs.tables.settings import Settings
from dssrecon.inputs.tables.units import unit_named

FEEDER = "feeder"
_FEEDER_WORDS = tuple(f"{lv}feeder{end}" for lv in ("", "lv") for end in ("", "id", "name", "no", "number", "code"))
# Enough to know the header of any of the tables.
_SCHEMA = Schema(
    words=TIME_WORDS
    | READING_WORDS
    | {FEEDER: _FEEDER_WORDS, "meter": METER_ID_WORDS, "bus": BUS_WORDS, "kind": ("kind", "type"), "id": ("id",)},
    witnesses=(),
    per_phase=PER_PHASE,
)
_BATCH_CELLS = 500_000
_INDEX = "__index_level"


CodeOf: TypeAlias = Callable[[str], int]  # gives each id a number from 0 up. Empty text stands for none.


class Stream(NamedTuple):
    form: Form
    rows: Callable[[CodeOf], Iterator[tuple[Ints, Arrow]]]  # each row's code, and the rows as an `Excerpt` has them


class _Codes:
    """Each cell is looked at once. In order of time, a batch may have nearly as many feeders as rows."""

    def __init__(self, code_of: Callable[[Any], int], key: int | None, feeder: str | None) -> None:
        self._code_of, self._key, self._feeder = code_of, key, feeder
        self._known: Arrow = None
        self._codes = np.zeros(0, np.int32)

    def __call__(self, cells_at: Callable[[int], Arrow], count: int) -> Ints:
        if self._key is None:
            return np.full(count, self._code_of(self._feeder), np.int32)
        cells = cells_at(self._key)
        cells = cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells
        known = cells[:0] if self._known is None else self._known
        if (places := pc.index_in(cells, known)).null_count:
            new = cells.filter(places.is_null()).unique()
            self._known = pa.concat_arrays([known, new])
            self._codes = np.append(self._codes, np.array(list(map(self._code_of, new.to_pylist())), np.int32))
            places = pc.index_in(cells, self._known)
        return np.asarray(self._codes[places.to_numpy()])


def streams(table: Path | pd.DataFrame, settings: Settings) -> Generator[Stream, None, None]:
    """One for each table in an archive, or else one. Read each before taking the next."""
    if isinstance(table, pd.DataFrame):
        yield _of_grid(open_grid(table, _SCHEMA, settings), settings, None)
        return
    # A data set that is partitioned has no column for it.
    named = [unquote(part.partition("=")[2]) for part in table.parent.parts if part.lower().startswith(f"{FEEDER}=")]
    with _naming(table.name), table.open("rb") as file:
        yield from _of_file(file, table.name, settings, named[-1] if named else None)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise InputError(f"{name}: is damaged, or cannot be read ({getattr(error, 'strerror', 0) or error}).") from None


def _of_file(file: IO[bytes], name: str, settings: Settings, feeder: str | None) -> Iterator[Stream]:
    start = file.read(8)
    file.seek(0)
    with ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(file)) if start.startswith(ZIP) else None
        if start.startswith(GZIP):
            yield from _of_file(cast(IO[bytes], gzip.GzipFile(fileobj=file)), name, settings, feeder)
        elif archive and not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            if not (members := sorted(one for one in archive.namelist() if is_table(PurePosixPath(one)))):
                raise InputError(f"{name}: is not an .xlsx workbook, and holds no table.")
            own = [one for one in members if PurePosixPath(one).stem.lower() == (settings.sheet or settings.table)]
            for member in own or members:
                with archive.open(member) as inner:
                    yield from _of_file(inner, f"{name}/{member}", settings, feeder)
        elif archive or start.startswith(tuple(REFUSED)):
            file.seek(0)
            yield _of_grid(open_grid(Content(name, file.read(MAX_BYTES)), _SCHEMA, settings), settings, feeder)
        else:
            yield (_of_parquet if start.startswith(b"PAR1") else _of_text)(file, name, settings, feeder)


def _key(name: str, headers: Sequence[str], settings: Settings, feeder: str | None) -> int | None:
    wanted = settings.columns.get(FEEDER)
    found = positions_of(wanted[0], headers) if wanted else positions_of(FEEDER, headers)
    if not found and not wanted:
        found = [at for at, header in enumerate(headers) if meaning(header, _SCHEMA) == FEEDER]
    if len(found) == 1 or (not found and feeder is not None):
        return found[0] if found else None
    advice = f"Name the right one with --{settings.table}-columns {FEEDER}=HEADER."
    if found:
        raise InputError(f"{name}: {quoted([headers[at] for at in found])} may each name the feeder. {advice}")
    sought = wanted[0] if wanted else FEEDER
    hint = did_you_mean(sought, headers) or f" Its columns are {quoted([one for one in headers if one]) or 'unnamed'}."
    raise InputError(
        f"{name}: has no column {sought}.{hint} {advice} If there is none, add it: a table of all the feeders needs "
        "it in each row. A table of one feeder goes in that feeder's case.toml."
    )


def _batch(numbers: Ints, columns: dict[str, Arrow]) -> Arrow:
    return pa.record_batch({ROW: numbers.astype(np.int64), **columns})


def _units_in(title: str) -> list[str]:
    return [word for word in re.split(r"[;,\s]", title) if unit_named(word)]


def _of_text(file: IO[bytes], name: str, settings: Settings, feeder: str | None) -> Stream:
    pieces = lines.pieces(file, name, settings)
    if not (first := next(pieces, b"")).strip():
        raise InputError(f"{name}: the file is empty.")
    # A byte that is no UTF-8 gives way to one that is, so that places stay as they are.
    legible = first.decode(errors="surrogateescape").encode(errors="replace")
    mark = len(legible) - len(legible := legible.removeprefix("\ufeff".encode()))
    separator, headers, count, start = find_header(legible, name, _SCHEMA, settings)
    key, title, units = _key(name, headers, settings, feeder), legible[:start].decode(), None
    below = re.match(rb"([\s,;|]*\n)?([^\n]*)\n", legible[start : start + 100_000])
    if below and are_units(cells := next(csv.reader([below[2].decode()], delimiter=separator), [])):
        count, start, units = count + below[0].count(b"\n"), start + below.end(), cells
    top = first[: mark + start]

    def rows(code_of: CodeOf) -> Iterator[tuple[Ints, Arrow]]:
        def code_of_cell(cell: object) -> int:
            text = _id_text(cell)
            return -1 if key is not None and text == headers[key] else code_of(text)  # of files that were joined

        number, codes_of = count + 1, _Codes(code_of_cell, key, feeder)
        with _naming(name):
            for own in lines.rows_of(chain([first[len(top) :]], pieces), separator):
                codes = codes_of(partial(lines.cells_at, own, separator=separator), len(own))
                batch, kept = _batch(np.arange(number, number + len(own)), {"line": own}), codes >= 0
                number += len(own)
                unnamed = np.flatnonzero(codes == code_of(""))
                kept[unnamed] = ~lines.are_blank(own.take(unnamed))
                yield (codes, batch) if kept.all() else (codes[kept], batch.filter(kept))

    likeness = repr((headers, key, separator, units, mark, _units_in(title)))
    return Stream(Form(name, tuple(headers), key, separator, likeness, top, count), rows)


def _of_parquet(file: IO[bytes], name: str, settings: Settings, feeder: str | None) -> Stream:
    parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    # pandas writes its row numbers in some files and not in others.
    fields = {
        at: one
        for at, one in enumerate(parquet.schema_arrow)
        if not (one.name.startswith(_INDEX) and pa.types.is_integer(one.type))
    }
    headers = ["" if one.name.startswith(_INDEX) else one.name for one in fields.values()]
    key = _key(name, headers, settings, feeder)
    types = [one.type.value_type if pa.types.is_dictionary(one.type) else one.type for one in fields.values()]

    def rows(code_of: CodeOf) -> Iterator[tuple[Ints, Arrow]]:
        number, codes_of = 1, _Codes(lambda cell: code_of(_id_text(cell)), key, feeder)
        with _naming(name):
            for batch in parquet.iter_batches(max(_BATCH_CELLS // len(headers), 1), use_threads=False):
                columns = [batch[at].cast(kind) for at, kind in zip(fields, types, strict=True)]
                codes, blank = codes_of(columns.__getitem__, len(batch)), pa.nulls(len(batch), pa.int8())
                named = {str(at): blank if at == key else column for at, column in enumerate(columns)}
                yield codes, _batch(np.arange(number, number + len(batch)), named)
                number += len(batch)

    kept = tuple(pa.int8() if at == key else kind for at, kind in enumerate(types))
    return Stream(Form(name, tuple(headers), key, ",", repr((headers, key, kept)), types=kept), rows)


def _id_text(value: object) -> str:
    return lines.text_of(value) if isinstance(value, bytes) else cell_text(value).strip()


def _of_grid(grid: Grid, settings: Settings, feeder: str | None) -> Stream:
    """A workbook or DataFrame, which is in memory whole."""
    if grid.faults:
        raise InputError(grid.faults)
    key, headers = _key(grid.name, grid.headers, settings, feeder), grid.headers
    if len(grid.rows):
        grid = grid.only(np.flatnonzero(np.any([np.asarray(one.text()) != "" for one in grid.columns], axis=0)))
    if len(grid.rows) and are_units(units := [column.at(0) for column in grid.columns]):
        notes = [f" ({unit.strip('()[]')})" if unit.strip("-") else "" for unit in units]
        headers = [header + note for header, note in zip(headers, notes, strict=True)]
        grid = grid.only(np.arange(1, len(grid.rows)))
    columns = {str(at): one.values for at, one in enumerate(grid.columns)}
    columns |= {f"{TYPED}{at}": pa.array(one.typed) for at, one in enumerate(grid.columns) if one.typed is not None}
    likeness = repr((headers, key, [(name, one.type) for name, one in columns.items()], _units_in(grid.title)))
    form = Form(grid.name, tuple(headers), key, grid.separator, likeness, title=grid.title, warnings=grid.warnings)

    def rows(code_of: CodeOf) -> Iterator[tuple[Ints, Arrow]]:
        if len(grid.rows):
            codes_of = _Codes(lambda cell: code_of(_id_text(cell)), key, feeder)
            yield codes_of(lambda at: columns[str(at)], len(grid.rows)), _batch(grid.rows, columns)

    return Stream(form, rows)
