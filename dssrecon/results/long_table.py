"""Stream a table with a row for each snapshot and item, in Parquet or CSV."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dssrecon.core.arrays import Floats, Ints
from dssrecon.results.text import guard

# A band's edge is known to a few per cent of its width. It loses this many bits, outward: 0.004 V at 230 V.
_DROPPED_BITS = {"vm_low_volt": 8, "vm_high_volt": 8, "i_low_amp": 12, "i_high_amp": 12}


def _single(name: str, column: Floats) -> Any:
    """It may change a `column` that is in single precision already."""
    values = np.asarray(column, np.float32, order="C").ravel()
    if bits := _DROPPED_BITS.get(name):
        whole, rest = values.view(np.uint32), np.uint32(2**bits - 1)
        whole += rest * ("high" in name)
        whole &= ~rest
    return values


class LongTable:
    """`labels` has the columns that name each item. Every snapshot repeats them, in their order."""

    def __init__(
        self, path: Path, time: pd.DatetimeIndex, labels: Mapping[str, Sequence[Any]], values: Sequence[str]
    ) -> None:
        self._values = values
        self._is_csv = path.suffix == ".csv"
        self._time = pa.array(time.astype(str)) if self._is_csv else pa.array(time.as_unit("ns"))
        self._labels = {name: self._label_array(column) for name, column in labels.items()}
        self._items = len(next(iter(labels.values())))
        self._tiled: list[Any] = []
        fields = [("time", self._time.type), *((name, array.type) for name, array in self._labels.items())]
        fields += [(name, pa.float32()) for name in values]
        # A gap is NaN in Parquet. With no nulls to mark, writing is quicker by a third.
        self._schema = pa.schema([pa.field(name, kind, nullable=self._is_csv) for name, kind in fields])
        self._writer = self._csv_writer(path) if self._is_csv else self._parquet_writer(path)

    def write(self, rows: Ints, columns: Sequence[Floats]) -> None:
        """`columns` are snapshots x items, in the order of `values`."""
        size = len(rows) * self._items
        if not self._tiled or len(self._tiled[0]) < size:
            places = np.tile(np.arange(self._items, dtype=np.int32), len(rows))
            self._tiled = [array.take(places) for array in self._labels.values()]
        if self._is_csv:
            time = self._time.take(np.repeat(rows, self._items))
        else:
            time = pa.array(self._time.take(rows).view(pa.int64()).to_numpy().repeat(self._items)).view(self._time.type)
        numbers = [
            pa.array(_single(name, column), from_pandas=self._is_csv)
            for name, column in zip(self._values, columns, strict=True)
        ]
        arrays = [time, *(array[:size] for array in self._tiled), *numbers]
        self._writer.write_table(pa.Table.from_arrays(arrays, schema=self._schema))

    def close(self) -> None:
        self._writer.close()

    def _label_array(self, column: Sequence[Any]) -> Any:
        if column and not isinstance(column[0], str):
            return pa.array(column, pa.int32())
        return pa.array(list(map(guard, column)) if self._is_csv else column, pa.string()).dictionary_encode()

    def _csv_writer(self, path: Path) -> Any:
        from pyarrow import csv

        return csv.CSVWriter(str(path), self._schema, write_options=csv.WriteOptions(quoting_header="none"))

    def _parquet_writer(self, path: Path) -> Any:
        writer = pq.ParquetWriter(
            path,
            self._schema,
            # Split by byte, neighbours share their leading ones, which a quick level finds nearly as well as any.
            compression="zstd",
            compression_level=-3,
            use_dictionary=[field.name for field in self._schema if pa.types.is_dictionary(field.type)],
            column_encoding=dict.fromkeys(self._values, "BYTE_STREAM_SPLIT"),
            write_statistics=["time"],
            write_batch_size=65536,
            store_schema=False,
        )
        # Names go in as dictionaries, for speed. This has them read back as plain strings, not categories.
        plain = pa.schema([f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in self._schema])
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(plain.serialize()).decode()})
        return writer
