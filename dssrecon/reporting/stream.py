"""Read the table of voltages a few snapshots at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dssrecon.core.arrays import Floats, Ints
from dssrecon.errors import InputError
from dssrecon.reporting.source import Source, reading
from dssrecon.results.text import unguard

_BATCH_ROWS = 300_000


class VoltageStream:
    """`points` are the rows of `Source.points` that the table has, in the order in which each snapshot gives them."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._path = source.folder / f"voltages.{source.parameters['format']}"
        self._columns = ["vm_volt", "vm_high_volt"] if source.banded else ["vm_volt"]
        if not self._path.is_file():
            raise InputError(f"{source.folder} has no {self._path.name}.")
        with reading(self._path):
            first = self._first_labels(len(source.points)).drop_duplicates()
            self.points: Ints = np.array([source.place.get(key, -1) for key in first.itertuples(index=False)], int)
            if (self.points < 0).any() or source.at_customer[self.points].sum() < source.at_customer.sum():
                raise ValueError("its buses are not those of this run")

    def __iter__(self) -> Iterator[tuple[int, Floats, Floats]]:
        """The first snapshot's place, then the voltage and half its band, or zero, as snapshots x points."""
        source, width, done = self._source, len(self.points), 0
        solved = source.snapshots.vm_min_pu.notna().to_numpy()
        left = np.empty((len(self._columns), 0))
        lowest_volt = np.full(width, np.nan)
        with reading(self._path):
            for batch in self._batches():
                values = np.hstack([left, [column.to_numpy(zero_copy_only=False) for column in batch.columns]])
                count = values.shape[1] // width
                whole, left = np.split(values, [count * width], axis=1)
                if count:
                    vm_volt, high_volt = whole[0].reshape(count, width), whole[-1].reshape(count, width)
                    if not np.array_equal(np.isfinite(high_volt + vm_volt).all(axis=1), solved[done : done + count]):
                        raise ValueError("its snapshots are not those of snapshots.csv")
                    lowest_volt = np.fmin(lowest_volt, np.fmin.reduce(vm_volt))
                    yield done, vm_volt, high_volt - vm_volt
                    done += count
            if left.size or done != len(solved):
                raise ValueError(f"it has {done:,} whole snapshots, not {len(solved):,}")
            # Only the first snapshot's names are read, so this is what shows a table that was sorted or swapped.
            if not np.allclose(lowest_volt, source.points.vm_min_volt.to_numpy()[self.points], equal_nan=True):
                raise ValueError("its voltages are not those of bus_summary.csv")

    def _first_labels(self, rows: int) -> pd.DataFrame:
        names = ["bus", "phase"]
        if self._path.suffix == ".csv":
            return pd.read_csv(self._path, usecols=names, nrows=rows, converters={"bus": unguard})
        with pq.ParquetFile(self._path, pre_buffer=False) as file:
            first = next(file.iter_batches(rows, columns=names), None)
            return pd.DataFrame(first.to_pydict() if first else {})

    def _batches(self) -> Iterator[Any]:
        if self._path.suffix == ".parquet":
            with pq.ParquetFile(self._path, pre_buffer=False) as file:
                yield from file.iter_batches(_BATCH_ROWS, columns=self._columns, use_threads=False)
            return
        from pyarrow import csv

        types = dict.fromkeys(self._columns, pa.float32())  # as Parquet has them
        with csv.open_csv(
            str(self._path),
            csv.ReadOptions(use_threads=False),
            csv.ParseOptions(newlines_in_values=True),
            csv.ConvertOptions(include_columns=self._columns, column_types=types),
        ) as reader:
            yield from reader
