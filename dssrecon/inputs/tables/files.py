"""Open a table, whatever holds it. The first bytes decide the format, not the file's ending."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa

from dssrecon.core.readings import Table
from dssrecon.core.sources import is_table
from dssrecon.errors import InputError, listing
from dssrecon.inputs.tables.cells import MAX_BYTES, Grid, check_size, from_arrow, from_frame
from dssrecon.inputs.tables.delimited import read_delimited
from dssrecon.inputs.tables.excerpt import Excerpt
from dssrecon.inputs.tables.headers import Schema
from dssrecon.inputs.tables.settings import Settings

REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    b"%PDF": "is a PDF, not a table.",
    b"7z\xbc\xaf": "is a 7-Zip archive. Unpack it first.",
    b"<?xml": "is XML, not a table. Ask for the export as CSV.",
}
ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
_DEEPEST = 3  # archives in archives


@dataclass(frozen=True)
class Content:
    """A file's bytes, unpacked."""

    name: str
    data: bytes


Source = Table | Content | Excerpt


def contents(table: Table) -> Iterator[Source]:
    """Each table in an archive, or else the table itself."""
    if isinstance(table, str | os.PathLike):
        yield from _unpacked(Path(table).name, _read(Path(table)), _DEEPEST)
    else:
        yield table


def _unpacked(name: str, data: bytes, depth: int) -> Iterator[Content]:
    too_large = InputError(f"{name}: unpacks to more than the limit of {MAX_BYTES // 10**6:,} MB. Split it by period.")
    try:
        if depth and data.startswith(GZIP):
            if len(data := gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)) > MAX_BYTES:
                raise too_large
            yield from _unpacked(name, data, depth - 1)
        elif depth and data.startswith(ZIP) and b"[Content_Types].xml" not in data and b"META-INF/" not in data:
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [one for one in archive.infolist() if is_table(PurePosixPath(one.filename))]
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise too_large
            if not members:
                raise InputError(f"{name}: is not an .xlsx workbook, and holds no table.")
            for member in sorted(members, key=lambda member: member.filename):
                yield from _unpacked(f"{name}/{member.filename}", archive.read(member), depth - 1)
        else:
            yield Content(name, data)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: is damaged or has a password, and cannot be unpacked ({error}).") from None


def open_grid(source: Source, schema: Schema, settings: Settings) -> Grid:
    if isinstance(source, Excerpt):
        return source.grid(schema, settings)
    if isinstance(source, pd.DataFrame):
        return from_frame(source, f"the {settings.table} table")
    if isinstance(source, str | os.PathLike):
        source = _only(list(_unpacked(Path(source).name, _read(Path(source)), _DEEPEST)), Path(source).name, settings)
    if not isinstance(source, Content):
        raise InputError(f"The {settings.table} table must be a path or a DataFrame, not {type(source).__name__}.")
    name, data = source.name, source.data
    if data.startswith(ZIP):
        from dssrecon.inputs.tables.workbook import read_workbook

        return read_workbook(data, name, schema, settings)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, name)
    for start, cause in REFUSED.items():
        if data.startswith(start):
            raise InputError(f"{name}: {cause}")
    return read_delimited(data, name, schema, settings)


def _only(members: list[Content], name: str, settings: Settings) -> Content:
    """An archive's one table, or the one that is named, or that is named after the table."""
    paths = [PurePosixPath(member.name) for member in members]
    wanted = (settings.sheet or settings.table).casefold()
    named = [
        one for one, path in zip(members, paths, strict=True) if wanted in (path.name.casefold(), path.stem.casefold())
    ]
    if len(chosen := named or members) > 1:
        raise InputError(
            f"{name}: holds the tables {listing(path.name for path in paths)}. "
            f'Choose one, as in --sheet "{settings.table}={paths[0].name}".'
        )
    return chosen[0]


def _read(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: is not a file.")
        if size > MAX_BYTES:
            raise InputError(f"{path}: is over the limit of {MAX_BYTES // 10**6:,} MB. Split it by period.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: the file does not exist.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _read_parquet(data: bytes, name: str) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        columns = [from_arrow(column) for column in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: is a damaged Parquet file ({error}).") from None
    headers = ["" if header.startswith("__index_level") else header for header in table.column_names]
    return Grid(name, headers, columns, np.arange(len(table)) + 1, ",")
