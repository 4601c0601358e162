"""Open a table, whatever holds it. The first bytes decide the format, not the file's ending."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from dssrecon.core.readings import Table
from dssrecon.errors import InputError
from dssrecon.inputs.tables.cells import MAX_BYTES, Grid, check_size, from_arrow, from_frame
from dssrecon.inputs.tables.delimited import read_delimited
from dssrecon.inputs.tables.headers import Layout
from dssrecon.inputs.tables.settings import Settings

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"%PDF": "is a PDF, not a table.",
}


def open_grid(table: Table, layout: Layout, settings: Settings) -> Grid:
    if isinstance(table, pd.DataFrame):
        return from_frame(table, f"the {settings.table} table")
    if not isinstance(table, str | os.PathLike):
        raise InputError(f"The {settings.table} table must be a path or a DataFrame, not {type(table).__name__}.")
    path = Path(table)
    data = _read(path)
    if data.startswith(b"PK\x03\x04"):
        from dssrecon.inputs.tables.workbook import read_workbook

        return read_workbook(data, path.name, layout, settings)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, path.name)
    for start, cause in _REFUSED.items():
        if data.startswith(start):
            raise InputError(f"{path.name}: {cause}")
    return read_delimited(data, path.name, layout, settings)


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
