"""The data of the map and the charts."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dssrecon.core.arrays import Floats
from dssrecon.reporting.columns import numbers
from dssrecon.reporting.geometry import Geometry
from dssrecon.reporting.source import WHO, Source
from dssrecon.reporting.thinning import Voltages, peak_rows
from dssrecon.reporting.words import axis_times

_POWERS = ("p_measured_kw", "p_head_kw", "q_measured_kvar", "q_head_kvar", "load_kw", "pv_kw", "loss_kw")
_PERCENTS = ("unbalance_max_percent", "loading_max_percent")
_EXTREMES = ("lowest", "highest", "lowest_edge", "highest_edge")


def network_data(source: Source, shape: Geometry) -> dict[str, Any]:
    feeder, points = source.feeder, source.points
    index = {bus["name"]: place for place, bus in enumerate(feeder["buses"])}
    head = index[feeder["head"]["bus"]]
    customers = source.customers
    return {
        "names": list(index),
        "fed": [bus["fed"] for bus in feeder["buses"]],
        "x": numbers(shape.xy[:, 0], 5),
        "y": numbers(shape.xy[:, 1], 5),
        "elbows": shape.elbows,
        "edges": shape.edges,
        "parent": shape.parent.tolist(),
        "distance": numbers(shape.distance, 1),
        "distanceTitle": shape.distance_title,
        "outward": shape.outward,
        "head": head,
        "worstBus": index[customers.bus.iloc[0]] if len(customers) else head,
        "customers": [
            {
                "bus": index[one["bus"]],
                "name": one["id"],
                "meter": one.get("meter"),
                "kind": one["kind"],
                "kw": one["capacity_kw"],
            }
            for one in feeder["customers"]
        ],
        "judged": _judged(source, index),
        "loading": _loading(source, shape, index),
        "sensors": sorted({index[one["bus"]] for one in feeder["sensors"]}),
        "points": {
            "bus": points.bus.map(index).tolist(),
            "phase": points.phase.tolist(),
            "atCustomer": source.at_customer.tolist(),
            "nominal": numbers(points.nominal_volt, 3),
            **{name: numbers(points[f"vm_{name}_volt"], 1) for name in ("min", "mean", "max")},
        },
    }


def _judged(source: Source, index: dict[str, int]) -> dict[str, Any]:
    """By contract: its own connection over the whole run, in shares of nominal, and its probability of failing."""
    weeks = source.weeks
    figures = weeks[WHO].assign(
        phases=weeks.phases,
        lowest=-weeks.vm_min_volt / weeks.nominal_volt,
        highest=weeks.vm_max_volt / weeks.nominal_volt,
        chance=weeks.get("fail_probability", np.nan),
    )
    rows = figures.groupby([*WHO, "phases"], sort=False).max().reset_index()
    return {
        "bus": rows.bus.map(index).tolist(),
        "phases": rows.phases.tolist(),
        "lowest": numbers(-rows.lowest, 6),
        "highest": numbers(rows.highest, 6),
        "chance": numbers(rows.chance, 3),
    }


def _loading(source: Source, shape: Geometry, index: dict[str, int]) -> list[float | None]:
    """By edge: the highest peak of the branches that it stands for, the likely true one if that is known."""
    peaks = source.branches.get("loading_peak_percent", source.branches.loading_max_percent)
    by_edge: dict[frozenset[int], float] = {}
    for branch, peak in zip(source.feeder["branches"], peaks, strict=True):
        for other in branch["buses"][1:]:
            edge = frozenset((index[branch["buses"][0]], index[other]))
            by_edge[edge] = np.fmax(by_edge.get(edge, np.nan), peak)
    return numbers([by_edge.get(frozenset(edge), np.nan) for edge in shape.edges], 1)


def series_data(source: Source, voltages: Voltages | None) -> dict[str, Any]:
    """Each series has its own times, since it is thinned to its own peaks."""
    snapshots = source.snapshots

    def series(values: ArrayLike, digits: int) -> dict[str, Any] | None:
        values = np.asarray(values, float)
        rows = peak_rows(values)
        if np.isnan(values).all():
            return None
        return {"x": axis_times(snapshots.time.iloc[rows]), "y": numbers(values[rows], digits)}

    shares = _extreme_shares(source, voltages)
    weeks = source.weeks.premises.where(source.weeks.verdict == "fail").groupby(source.weeks.week_start).nunique()
    return {
        **{name: series(snapshots[name], 3) for name in (*_POWERS, *_PERCENTS)},
        **{name: series(values, 7) for name, values in zip(_EXTREMES, shares.T, strict=False)},
        **({} if source.summary["pv_kwh"] else {"pv_kw": None}),
        "controls": [
            {"name": name, "tap": bool(rows.tap_ratio.notna().any()), **_steps(rows)}
            for name, rows in source.controls.groupby("control", sort=False)
        ],
        "unsolved": _unsolved(source),
        "weeks": {"x": axis_times(weeks.index.to_series()), "y": weeks.tolist()},
        "range": axis_times(snapshots.time.iloc[[0, -1]]),
        "zone": source.info["time_zone"],
    }


def _steps(rows: pd.DataFrame) -> dict[str, Any]:
    """The snapshots in which a control moves, thinned to their peaks, and the last."""
    rows = rows[rows.position.diff().ne(0) | (np.arange(len(rows)) == len(rows) - 1)]
    rows = rows.iloc[peak_rows(rows.position.to_numpy(float))]
    return {"x": axis_times(rows.time), "y": rows.position.tolist()}


def knows_customers(source: Source, voltages: Voltages | None) -> bool:
    """Whether the customers' extremes are known as shares of nominal. Volts of different levels do not tell."""
    return voltages is not None or source.nominal_volt is not None


def _extreme_shares(source: Source, voltages: Voltages | None) -> Floats:
    if voltages and not (source.between_phases and source.nominal_volt):
        return voltages.extremes[:, : 4 if source.banded else 2]
    if source.nominal_volt:
        return np.asarray(source.snapshots[["customer_min_volt", "customer_max_volt"]] / source.nominal_volt)
    return source.snapshots[["vm_min_pu", "vm_max_pu"]].to_numpy()


def _unsolved(source: Source, most: int = 1000) -> list[list[str]]:
    """The starts and ends of the longest spells with no result."""
    time, missing = source.snapshots.time, source.snapshots.vm_min_pu.isna().to_numpy()
    starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    longest = np.sort(np.argsort(starts - ends, kind="stable")[:most])
    half_step = np.timedelta64(int(500 * source.summary["step_s"]), "ms")
    return [axis_times(time.iloc[starts[longest]] - half_step), axis_times(time.iloc[ends[longest] - 1] + half_step)]
