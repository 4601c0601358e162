"""A fleet's series as one data set."""

from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow.fs import LocalFileSystem

from dssrecon.errors import InputError, listing
from dssrecon.fleet.store import FLEET_MARKER
from dssrecon.fleet.table import OK, PARTIAL, TABLE
from dssrecon.results.folder import is_ours
from dssrecon.results.run import SERIES
from dssrecon.results.text import read_csv


def fleet_dataset(folder: str | PathLike[str], table: str = "voltages") -> Any:
    """One series of all the feeders that a batch solved, as a `pyarrow.dataset.Dataset` with the column `feeder`.

    No row is read until it is asked for, and DuckDB can query it. `table` is voltages, customers, branches or
    injections. Raises `InputError` if no feeder has it in Parquet.
    """
    folder = Path(folder).absolute()
    if table not in SERIES:
        raise InputError(f'"{table}" is not a series. They are {listing(SERIES)}.')
    if not is_ours(folder, FLEET_MARKER) or not (folder / TABLE).is_file():
        raise InputError(f"{folder} is not a folder that `dssrecon batch` wrote.")
    rows = read_csv(folder / TABLE, ["feeder"], None, only=["feeder", "status"])
    files = {name: folder / name / f"{table}.parquet" for name in sorted(rows.feeder[rows.status.isin([OK, PARTIAL])])}
    if not (files := {name: file for name, file in files.items() if file.is_file()}):
        raise InputError(f"No feeder in {folder} has {table}.parquet. Run the batch with --keep all --format parquet.")
    # The paper's method gives no bands, and each feeder may have its own time zone.
    types: dict[str, Any] = {"feeder": pa.string()}
    zones = {}
    for name, file in files.items():
        schema = pq.read_schema(file)
        types |= zip(schema.names, schema.types, strict=True)
        zones[types["time"].tz] = name
    if len(zones) > 1:
        if None in zones:
            raise InputError(f"The times of {zones[None]} have no zone, and others' have. Give the batch --timezone.")
        types["time"] = pa.timestamp("ns", "UTC")
    partitions = [ds.field("feeder") == name for name in files]
    return ds.FileSystemDataset.from_paths(
        list(map(str, files.values())), pa.schema(types), ds.ParquetFileFormat(), LocalFileSystem(), partitions
    )
