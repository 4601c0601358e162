"""The report's tables, each with its worst rows first."""

from typing import Any

import numpy as np
import pandas as pd

from dssrecon.reporting.columns import Column, table
from dssrecon.reporting.source import WHO, Source
from dssrecon.reporting.words import moments

MOST_ROWS = 20_000
_KINDS = {"load": "Load", "pv": "PV"}
_NAMED = (Column("customer", "Customer"), Column("kind", "Kind"), Column("bus", "Bus", role="bus"))
_VERDICT = Column("verdict", "Verdict", role="badge")
_RANGE = (Column("vm_min_volt", "Lowest (V)", 1), Column("vm_max_volt", "Highest (V)", 1))
_UNBALANCE = Column("unbalance_max_percent", "Peak unbalance (%)", 2)
_PLACE = (Column("bus", "Bus", role="bus"), Column("phase", "Phase"))


def tables(source: Source) -> dict[str, list[dict[str, Any]]]:
    """By the id of the element that shows it."""
    weeks = _worst_first(source, source.weeks)
    branches = source.branches
    # Rounded, so that lines in series keep the model's order.
    peaks = ["loading_max_percent", "i_max_amp"]
    loaded = branches.sort_values(peaks, ascending=False, key=lambda peak: peak.round(3))[:MOST_ROWS]
    lossy = branches.sort_values("loss_kwh", ascending=False, kind="stable")[:5]
    findings = source.info["findings"]
    return {
        "customers": _customers(source, weeks),
        "branches": table(
            loaded.assign(time=moments(loaded.loading_max_time)),
            [
                Column("element", "Branch"),
                Column("loading_max_percent", "Peak loading (%)", 1),
                Column("i_max_amp", "Peak current (A)", 1),
                Column("time", "When"),
            ],
        ),
        "lossy": table(lossy, [Column("element", "Branch"), Column("loss_kwh", "Loss (kWh)", 1)]),
        "advice": _of_sensors(
            findings.get("sensor_advice"),
            [
                Column("band_before_volt", "Band width before (V)", 2),
                Column("band_after_volt", "Band width after (V)", 2),
            ],
        ),
        "set-aside": _of_sensors(
            findings.get("set_aside"),
            [Column("quantity", "Reading"), Column("snapshots", "Snapshots"), Column("reason", "Why", role="note")],
        ),
        "weeks": _weeks(source, weeks[:MOST_ROWS]),
    }


def _worst_first(source: Source, weeks: pd.DataFrame) -> pd.DataFrame:
    shares = weeks[["vm_min_volt", "vm_max_volt"]].to_numpy() / weeks[["nominal_volt"]].to_numpy()
    within = np.fmin(weeks.within_percent, weeks.unbalance_within_percent)
    order = np.lexsort([-source.stress(shares).max(axis=1), within, weeks.verdict != "fail"])
    return weeks.iloc[order]


def _customers(source: Source, weeks: pd.DataFrame) -> list[dict[str, Any]]:
    worst = {
        **dict.fromkeys(("vm_min_volt", "within_percent"), "min"),
        **dict.fromkeys(("vm_max_volt", "unbalance_max_percent"), "max"),
        **dict.fromkeys(("verdict", "phases"), "first"),
    }
    rows = weeks.groupby(WHO, sort=False).agg(worst)[:MOST_ROWS]
    columns = [*_NAMED, Column("phases", "Phases"), _VERDICT, *_RANGE]
    columns += [Column("within_percent", "Within limits, worst week (%)", 1), _UNBALANCE]
    if source.banded:
        band_volt = source.points.band_mean_volt.to_numpy()
        rows["band"] = [band_volt[source.customer_points[who]].max() / 2 for who in rows.index]
        columns.append(Column("band", "Mean band (± V)", 1))
    return table(_for_people(rows.reset_index()), columns)


def _weeks(source: Source, weeks: pd.DataFrame) -> list[dict[str, Any]]:
    columns = [*_NAMED, Column("week", "Week from"), _VERDICT, Column("coverage_percent", "Week covered (%)", 1)]
    columns += [] if source.nominal_volt else [Column("nominal_volt", "Nominal (V)", 0)]
    columns += [*_RANGE, Column("within_percent", "Within limits (%)", 1)]
    columns.append(Column("unbalance_within_percent", "Unbalance within limit (%)", 1))
    return table(_for_people(weeks).assign(week=weeks.week_start.dt.strftime("%Y-%m-%d")), columns)


def _for_people(rows: pd.DataFrame) -> pd.DataFrame:
    """Shares of time are rounded down, so that one which just fails never reads as 95.0 or 100.0."""
    shares = {name: np.floor(10 * rows[name] + 1e-9) / 10 for name in rows.filter(like="within_percent").columns}
    return rows.assign(kind=rows.kind.map(_KINDS), phases=rows.phases.map(", ".join), **shares)


def _of_sensors(records: list[dict[str, Any]] | None, columns: list[Column]) -> list[dict[str, Any]]:
    words = {"p_kw": "P", "q_kvar": "Q", "vm_volt": "Voltage"}
    rows = [
        one
        | {"phase": str(one["phase"] or ""), "quantity": words.get(one.get("quantity", ""))}
        | {"snapshots": f"{one['snapshots']:,}" if one.get("snapshots") else "All"}
        for one in records or ()
    ]
    return table(pd.DataFrame(rows), [*_PLACE, *columns]) if rows else []
