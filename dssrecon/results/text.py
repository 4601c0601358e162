"""CSV that a spreadsheet can open without running a name as a formula."""

import csv
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# A quote that is already in front of such a start gets another, so that the guard can be taken off again.
_FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def guard(text: str) -> str:
    return _FORMULA.sub("'", text)


def unguard(text: str) -> str:
    return _GUARD.sub("", text)


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write UTF-8 with no index. Text that starts like a formula gets a leading quote."""
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")  # three times as fast as pandas
        writer.writerow(frame.columns)
        writer.writerows(zip(*(_cells(column) for _, column in frame.items()), strict=True))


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


def _cells(column: "pd.Series[Any]") -> list[Any]:
    if column.dtype.kind == "M":
        codes, times = pd.factorize(column)
        texts = [*times.astype(str), None]
        return [texts[code] for code in codes.tolist()]
    values = column.to_numpy(object)
    cells = np.where(pd.isna(values), None, values).tolist()  # type: ignore[call-overload]
    return [guard(cell) if isinstance(cell, str) else cell for cell in cells] if column.dtype.kind == "O" else cells
