"""Times, as the report spells them."""

from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.words import counted


def moments(times: "pd.Series[Any]") -> list[str]:
    """Such as "2 Oct 2023, 17:45 CEST". The zone's name tells apart the hour that a clock change repeats."""
    form = "%d %b %Y, %H:%M:%S %Z" if (times.dt.second > 0).any() else "%d %b %Y, %H:%M %Z"
    return [text.lstrip("0").rstrip() for text in times.dt.strftime(form).fillna("")]


def moment(time: pd.Timestamp) -> str:
    return moments(pd.Series([time]))[0]


def axis_times(times: "pd.Series[Any]") -> list[str]:
    """By the feeder's wall clock. As text, since Plotly would shift numbers into the reader's own zone."""
    return list(np.datetime_as_string(times.dt.tz_localize(None).to_numpy(), unit="s").tolist())


def duration(seconds: float) -> str:
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds % size == 0:
            return counted(int(seconds // size), unit)
    return f"{seconds:g} second{'s' * (seconds != 1)}"
