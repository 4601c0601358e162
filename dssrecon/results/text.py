"""CSV that a spreadsheet can open without running a name as a formula."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Floats

# A quote that is already in front of such a start gets another, so that the guard can be taken off again.
_FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_LEAST_WITH_EXPONENT = 1e10


def guard(text: str) -> str:
    return _FORMULA.sub("'", text)


def unguard(text: str) -> str:
    return _GUARD.sub("", text)


def write_csv(frame: pd.DataFrame, path: str | PathLike[str], only: Bools | None = None) -> None:
    """Write UTF-8 with no index. Text that starts like a formula gets a leading quote.

    Given `only` some rows, it writes those as it would among the others.
    """
    columns = [column for _, column in frame.items()]
    numbers = [at for at, column in enumerate(columns) if column.dtype == np.float64]
    rows = np.arange(len(frame)) if only is None else np.flatnonzero(only)
    # All at once, since each call costs as much as hundreds of numbers.
    texts = _numbers(np.concatenate([np.empty(0), *(columns[at].to_numpy()[rows] for at in numbers)]))
    done = {at: texts.slice(place * len(rows), len(rows)) for place, at in enumerate(numbers)}
    cells = [done[at] if at in done else _cells(column).take(rows) for at, column in enumerate(columns)]
    lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace").to_pylist()
    header = ",".join(_quoted(str(name)) for name in frame.columns)
    Path(path).write_bytes("\n".join([header, *lines, ""]).encode())


def read_csv(path: Path, text_columns: Iterable[str], zone: str | None, only: list[str] | None = None) -> pd.DataFrame:
    """What `write_csv` wrote, with its times in this zone."""
    frame = pd.read_csv(
        path, usecols=only, converters=dict.fromkeys(text_columns, unguard), float_precision="round_trip"
    )
    for column in frame.columns:
        if column.endswith(("time", "_start")):
            times = pd.to_datetime(frame[column], utc=zone is not None, format="ISO8601").dt.as_unit("ns")
            frame[column] = times.dt.tz_convert(zone) if zone else times
    return frame


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _numbers(values: Floats) -> Any:
    """The shortest text that reads back the same. A whole one ends in .0, so that its column stays one of floats."""
    texts = pa.array(values, from_pandas=True).cast(pa.string())
    whole = pa.array((np.abs(values) < _LEAST_WITH_EXPONENT) & (values == np.floor(values)))
    return pc.replace_with_mask(texts, whole, pc.binary_join_element_wise(texts.filter(whole), ".0", ""))


def _times(times: pd.DatetimeIndex) -> Any:
    """As pandas writes them, which takes twenty times as long."""
    local = times.tz_localize(None).to_numpy()
    if ((seconds := local.astype("datetime64[s]")) != local)[times.notna()].any():
        return pa.array(times.astype(str), pa.string(), mask=times.isna())
    if times.tz is None:
        days = seconds.astype("datetime64[D]")
        return pa.array(days if (days == seconds)[times.notna()].all() else seconds).cast(pa.string())
    offsets = (local - times.tz_convert(None).to_numpy()).view(np.int64)
    _, firsts, codes = np.unique(offsets, return_index=True, return_inverse=True)
    endings = pa.array([str(time)[len("YYYY-MM-DD HH:MM:SS") :] for time in times[firsts]], pa.string())
    return pc.binary_join_element_wise(pa.array(seconds).cast(pa.string()), endings.take(codes), "")


def _cells(column: "pd.Series[Any]") -> Any:
    if column.dtype.kind == "M":
        return _times(pd.DatetimeIndex(column))
    if column.dtype.kind in "iu":
        return pa.array(column).cast(pa.string())
    values = column.to_numpy(object)
    cells = np.where(pd.isna(values), "", values).tolist()
    texts = {cell: _quoted(guard(cell)) for cell in {cell for cell in cells if isinstance(cell, str)}}
    return pa.array([texts[cell] if isinstance(cell, str) else _quoted(str(cell)) for cell in cells], pa.string())
