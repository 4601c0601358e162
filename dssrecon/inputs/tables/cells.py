"""A table's cells as they were stored, before any of them is interpreted."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Ints
from dssrecon.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000  # a small Parquet file can unpack to any size

Arrow: TypeAlias = Any  # a pyarrow.Array; the package has no types
_PADDING = " \t\r\n\0\xa0\u202f\u2009\u3000\u200b\ufeff"


@dataclass(frozen=True)
class Cells:
    """One column: trimmed text without nulls, or numbers, or timestamps."""

    values: Arrow
    typed: Bools | None = None  # in text: the cells that were stored as numbers
    rows: Ints | None = None  # where each came from, if rows were joined

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.values.type))

    def text(self) -> Arrow:
        return self.values if self.is_text else self.values.cast(pa.string()).fill_null("")

    def at(self, row: int) -> str:
        return str(Cells(self.values.slice(row, 1)).text()[0])

    def is_empty(self) -> bool:
        if self.is_text:
            return not pc.max(pc.binary_length(self.values)).as_py()
        return bool(self.values.null_count == len(self.values))

    def has_numbers(self) -> bool:
        """Judged by its top."""
        if pa.types.is_floating(self.values.type):
            return not self.is_empty()
        return bool(matches(self.top(), r"^[-+]?\d[\d.,e+-]*$").any())

    def has_times_of_day(self) -> bool:
        """Other than midnight, and judged by its top."""
        return bool((matches(top := self.top(), r"\d:\d\d") & ~matches(top, r"[t ]0?0:00(:00(\.0+)?)?$")).any())

    def top(self) -> Arrow:
        return Cells(self.values.slice(0, 200)).text()

    def words(self, most: int = 12) -> list[str]:
        """What a column of a few different texts holds; nothing for any other."""
        if not self.is_text or len(self.values.slice(0, 200).unique()) > most:
            return []
        found = self.values.unique()
        return [word for word in found.to_pylist() if word] if len(found) <= most else []

    def take(self, rows: Ints) -> "Cells":
        typed = None if self.typed is None else self.typed[rows]
        return Cells(self.values.take(rows), typed, None if self.rows is None else self.rows[rows])


@dataclass(frozen=True)
class Grid:
    name: str  # for messages
    headers: list[str]
    columns: list[Cells]
    rows: Ints  # the number of each, as a spreadsheet shows it
    separator: str  # "" where numbers may have been typed in any country's way
    warnings: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    short: tuple[int, ...] = ()  # numbers of the rows with fewer cells than the header
    title: str = ""  # the text above the header

    def only(self, rows: Ints) -> "Grid":
        return replace(self, columns=[column.take(rows) for column in self.columns], rows=self.rows[rows])


def matches(text: Arrow, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(text, pattern, ignore_case=True), dtype=bool)


def distinct(text: Arrow) -> tuple[Arrow, Ints]:
    """The different values, and which of them each row holds."""
    encoded = text.dictionary_encode()
    return encoded.dictionary, np.asarray(encoded.indices, dtype=np.int64)


def check_size(name: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name}: has more than the limit of {MAX_ROWS:,} rows. Split it by period.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: has {columns:,} columns, over the limit of {MAX_COLUMNS:,}.")
    if rows * columns > MAX_CELLS:
        raise InputError(f"{name}: has more than the limit of {MAX_CELLS:,} cells. Split it by period.")


def from_arrow(values: Arrow) -> Cells:
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = values.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return Cells(pc.utf8_trim(values.cast(pa.string()).fill_null(""), _PADDING))
    if pa.types.is_floating(kind):
        return Cells(pa.array(np.asarray(values, dtype=np.float64), from_pandas=True))
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return Cells(values)
    return from_objects(values.to_pylist())


def from_objects(values: Iterable[object]) -> Cells:
    values = list(values)
    text = pa.array([cell_text(value) for value in values], pa.string())
    typed = np.array([isinstance(value, Real) and not isinstance(value, bool) for value in values], dtype=bool)
    return Cells(pc.utf8_trim(text, _PADDING), typed)


def cell_text(value: object) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, dt.timedelta):  # a time of day that may be 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).encode(errors="replace").decode()


def from_frame(frame: pd.DataFrame, name: str) -> Grid:
    """A DataFrame's columns, after those levels of its index that say something."""
    check_size(name, *frame.shape)
    headers = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.columns]
    series = [frame.iloc[:, at] for at in range(frame.shape[1])]
    for level, key in enumerate(frame.index.names):
        if key not in headers and not (key is None and isinstance(frame.index, pd.RangeIndex)):
            headers.insert(0, "" if key is None else str(key))
            series.insert(0, pd.Series(frame.index.get_level_values(level)))
    return Grid(name, headers, [_from_series(column) for column in series], np.arange(len(frame)) + 1, ",")


def _from_series(series: "pd.Series[Any]") -> Cells:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype == object and pd.api.types.infer_dtype(series) != "string":
        return from_objects(series)
    try:
        return from_arrow(pa.array(series, from_pandas=True))
    except (pa.ArrowException, UnicodeError):
        return from_objects(series)
