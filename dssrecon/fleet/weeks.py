"""A feeder's history by week, and which weeks of an earlier result still stand."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dssrecon.cache import digest
from dssrecon.core.arrays import Floats
from dssrecon.core.problem import Problem
from dssrecon.core.standards import limits_of
from dssrecon.results.periods import Periods

# All is learned again once under this share of the readings is in weeks that were learned from as they are now.
_LEAST_TAUGHT = 0.25
# Or once the others come to a season. Its length differs by feeder, lest a whole fleet be redone in one night.
_SEASON_WEEKS = range(10, 17)
# Or once a capacity that the readings imply, such as that of unregistered PV, has moved by this ratio.
_MOST_CAPACITY_RATIO = 1.25
# What changes no figure, is in the receipt already, or is compared with a tolerance.
_UNHASHED = frozenset({"warnings", "where", "layout", "layouts", "case", "feeder", "capacity_kw"})


class Week(NamedTuple):
    start: int  # places on the timeline
    stop: int
    digest: str  # of all that the problem holds for these snapshots
    metered: int  # how many of them are no gaps


@dataclass(frozen=True)
class Outline:
    """Enough of a problem to tell what has changed in it."""

    setting: str  # a digest of all that is not by snapshot
    capacity_kw: Floats
    weeks: list[Week]


class Solved(NamedTuple):
    """A week's part of a result."""

    recorded: dict[str, Any]  # from `Recorder.take`
    status: list[tuple[str, int]]  # in runs of like snapshots
    taught: bool  # the method learned from these very readings


@dataclass(frozen=True)
class History:
    """What a feeder's folder keeps for the next batch."""

    outline: Outline
    solved: list[Solved]  # by week
    memory: dict[str, Any]  # the method's
    learned_until: str  # the last snapshot that it learned from


def outline_of(problem: Problem, setting: str) -> Outline:
    """`setting` stands for the model, the options and the tables that are no series."""
    periods = Periods(problem, limits_of(problem.case).mean_s)
    # A mean that straddles two weeks is judged in the first, so its snapshots go with that.
    week = periods.week_of_period[periods.period]
    series = [week, periods.period, periods.judged, periods.count[week], periods.beyond_end[week]]
    rest = _without_series(problem, len(week), series)
    starts = np.unique(week, return_index=True)[1].tolist()
    spans = [(start, stop, hashlib.sha256()) for start, stop in zip(starts, [*starts[1:], len(week)], strict=True)]
    for values in series:
        # In single precision, since a resampled reading's last digits depend on the readings before it.
        values = np.ascontiguousarray(values, np.float32 if values.dtype.kind == "f" else None)
        for start, stop, hashed in spans:
            hashed.update(values[start:stop].data)
    metered = np.isfinite(problem.head.p_kw)
    weeks = [Week(start, stop, hashed.hexdigest(), int(metered[start:stop].sum())) for start, stop, hashed in spans]
    return Outline(digest([setting, rest]), np.r_[problem.loads.capacity_kw, problem.pv.capacity_kw], weeks)


def standing(earlier: History, outline: Outline) -> dict[Week, Solved]:
    """The weeks that need not be solved again. There are none if what was learned no longer holds."""
    if earlier.outline.setting != outline.setting:
        return {}
    now_kw, then_kw = outline.capacity_kw, earlier.outline.capacity_kw
    if (np.maximum(now_kw, then_kw) > _MOST_CAPACITY_RATIO * np.minimum(now_kw, then_kw)).any():
        return {}
    solved = dict(zip(earlier.outline.weeks, earlier.solved, strict=True))
    kept = {week: solved[week] for week in outline.weeks if week in solved}
    taught = sum(week.metered for week, one in kept.items() if one.taught)
    untaught = sum(bool(week.metered) and not (week in kept and kept[week].taught) for week in outline.weeks)
    season = _SEASON_WEEKS[int(outline.setting, 16) % len(_SEASON_WEEKS)]
    return kept if untaught <= season and taught >= _LEAST_TAUGHT * sum(week.metered for week in outline.weeks) else {}


def _without_series(value: Any, snapshots: int, series: list[Any]) -> Any:
    """A problem's content, with each array by snapshot moved to `series`. So no input can be overlooked."""
    if value is None or isinstance(value, str | int | float | complex):
        return value
    if isinstance(value, pd.DatetimeIndex):
        series.append(value.as_unit("ns").to_numpy("int64"))
        return str(value.tz)
    if isinstance(value, np.ndarray) and value.shape[:1] == (snapshots,):
        series.append(value)
        return "series"
    if isinstance(value, np.ndarray):
        return value
    if sparse.issparse(value):
        return sparse.csr_array(value)
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.name not in _UNHASHED}
    if isinstance(value, Mapping):
        return {str(key): _without_series(one, snapshots, series) for key, one in value.items()}
    if isinstance(value, tuple | list):
        return [_without_series(one, snapshots, series) for one in value]
    return repr(value)
