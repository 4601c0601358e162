"""Numbers and tables as the scripts take them."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A bus can be chosen, a badge is coloured by its word, a link has its address in `links`, and a note may wrap.
Role = Literal["text", "bus", "badge", "link", "note"]


class Column(NamedTuple):
    key: str
    title: str
    digits: int | None = None  # None for text
    role: Role = "text"


def numbers(values: ArrayLike, digits: int) -> list[float | None]:
    """Rounded, with None for a missing value, which JSON has no other word for."""
    rounded = np.round(np.asarray(values, float), digits) + 0.0  # no "-0"
    return list(np.where(np.isfinite(rounded), rounded, np.array(None)))


def table(frame: pd.DataFrame, columns: Sequence[Column]) -> list[dict[str, Any]]:
    """For table.js. A column that the frame lacks, or that has no value at all, is left out."""
    every = [(column, _cells(frame[column.key], column.digits)) for column in columns if column.key in frame]
    return [
        {"title": column.title, "digits": column.digits, "role": column.role, "cells": cells}
        for column, cells in every
        if any(cell is not None for cell in cells)
    ]


def _cells(values: "pd.Series[Any]", digits: int | None) -> Sequence[object]:
    if digits is None:
        return [text or None for text in values.astype(object).where(values.notna(), "").tolist()]
    return numbers(values.astype(float), digits)
