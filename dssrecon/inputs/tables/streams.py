"""Read a table of many feeders batch by batch, and tell whose each row is."""

import csv
import gzip
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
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


class Rows(NamedTuple):
    feeders: list[str]  # as written. Empty text stands for none.
    places: Ints  # by row, among `feeders`
    batch: Arrow  # as in an `Excerpt`


class Stream(NamedTuple):
    form: Form
    rows: Iterator[Rows]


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
        f"{name}: has no column {sought}.{hint} {advice} A table of one feeder goes in that feeder's case.toml."
    )


def _rows(keys: Arrow | str | None, text: Callable[..., str], numbers: Ints, columns: dict[str, Arrow]) -> Rows:
    batch = pa.record_batch({ROW: numbers.astype(np.int64), **columns})
    if isinstance(keys, str | None):
        return Rows([keys or ""], np.zeros(len(batch), int), batch)
    encoded = keys.dictionary_encode(null_encoding="encode")
    return Rows([text(key).strip() for key in encoded.dictionary.to_pylist()], encoded.indices.to_numpy(), batch)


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

    def rows() -> Iterator[Rows]:
        number = count + 1
        with _naming(name):
            for own in lines.rows_of(chain([first[len(top) :]], pieces), separator):
                keys = feeder if key is None else lines.cells_at(own, key, separator)
                found = _rows(keys, lines.text_of, np.arange(number, number + len(own)), {"line": own})
                number += len(own)
                # Blank rows, and the headers of files that were joined.
                skipped = np.array([key is not None and one == headers[key] for one in found.feeders])[found.places]
                unnamed = np.flatnonzero(np.array([not one for one in found.feeders], bool)[found.places])
                skipped[unnamed] = lines.are_blank(own.take(unnamed))
                yield _without(found, skipped)

    likeness = repr((headers, key, separator, units, mark, _units_in(title)))
    return Stream(Form(name, tuple(headers), key, separator, likeness, top, count), rows())


def _without(rows: Rows, skipped: Arrow) -> Rows:
    return Rows(rows.feeders, rows.places[~skipped], rows.batch.filter(~skipped)) if skipped.any() else rows


def _of_parquet(file: IO[bytes], name: str, settings: Settings, feeder: str | None) -> Stream:
    parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    headers = ["" if header.startswith("__index_level") else header for header in parquet.schema_arrow.names]
    key = _key(name, headers, settings, feeder)
    types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in parquet.schema_arrow.types]

    def rows() -> Iterator[Rows]:
        number = 1
        with _naming(name):
            for batch in parquet.iter_batches(max(_BATCH_CELLS // len(headers), 1), use_threads=False):
                columns = {str(at): batch[at].cast(kind) for at, kind in enumerate(types)}
                keys = feeder if key is None else columns[str(key)]
                if key is not None:
                    columns[str(key)] = pa.nulls(len(batch), pa.int8())
                yield _rows(keys, _id_text, np.arange(number, number + len(batch)), columns)
                number += len(batch)

    likeness = repr((headers, key, [kind for at, kind in enumerate(types) if at != key]))
    return Stream(Form(name, tuple(headers), key, ",", likeness), rows())


def _id_text(value: object) -> str:
    return lines.text_of(value) if isinstance(value, bytes) else cell_text(value)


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
    if not len(grid.rows):
        return Stream(form, iter(()))
    return Stream(form, iter([_rows(feeder if key is None else columns[str(key)], _id_text, grid.rows, columns)]))
