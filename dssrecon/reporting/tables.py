"""The report's tables, each with its worst rows first."""

from typing import Any

import numpy as np
import pandas as pd

from dssrecon.reporting.columns import Column, table
from dssrecon.reporting.source import WHO, Source
from dssrecon.reporting.words import moments
from dssrecon.results.outcome import outcomes, worst_first

MOST_ROWS = 20_000
_FIRST_PAGE = 10  # as in table.js
_KINDS = {"load": "Load", "pv": "PV", "generator": "Generator", "storage": "Storage"}
_BUS = Column("bus", "Bus", role="bus")
_VERDICT = (Column("outcome", "Verdict", role="badge"), Column("chance", "Probability of failing (%)", 0))
_REASON = Column("reason", "Reason", role="note")
_RANGE = (Column("vm_min_volt", "Lowest (V)", 1), Column("vm_max_volt", "Highest (V)", 1))
_UNBALANCE = Column("unbalance_max_percent", "Peak unbalance (%)", 2)
_PLACE = (_BUS, Column("phase", "Phase"))


def tables(source: Source) -> dict[str, list[dict[str, Any]]]:
    """By the id of the element that shows it."""
    branches = source.branches
    # Rounded, so that lines in series keep the model's order.
    peaks = [name for name in ("loading_peak_percent", "loading_max_percent", "i_max_amp") if name in branches]
    loaded = branches.sort_values(peaks, ascending=False, key=lambda peak: peak.round(3))[:MOST_ROWS]
    lossy = branches.sort_values("loss_kwh", ascending=False, kind="stable")[:5]
    findings = source.info["findings"]
    return {
        "customers": _customers(source),
        "branches": table(
            loaded.assign(time=moments(loaded.loading_max_time)),
            [
                Column("element", "Branch"),
                Column("loading_peak_percent", "Likely peak (%)", 0),
                Column("loading_peak_low_percent", "At least (%)", 0),
                Column("loading_peak_high_percent", "At most (%)", 0),
                Column("i_peak_amp", "Likely peak (A)", 0),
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
        "weeks": _weeks(source),
        **({} if source.controls.empty else {"controls": _controls(source)}),
    }


def _customers(source: Source) -> list[dict[str, Any]]:
    rows = source.customers
    # Many may be near one limit, and would push whoever is worst on the other side off the first page.
    records = [
        (rows.vm_min_volt / rows.nominal_volt).argmin(),
        (rows.vm_max_volt / rows.nominal_volt).argmax(),
        *([rows.unbalance_max_percent.argmax()] if rows.unbalance_max_percent.notna().any() else []),
    ]
    first = sorted({*range(min(len(rows), _FIRST_PAGE - len(records))), *map(int, records)})
    rows = pd.concat([rows.iloc[first], rows.drop(index=first)])[:MOST_ROWS]
    contracts = source.weeks.drop_duplicates(WHO)
    others = contracts[contracts.duplicated("premises")].groupby("premises").customer.agg(", ".join)
    columns = [Column("customer", "Customer"), Column("meter", "Meter"), Column("others", "With"), _BUS]
    columns += [Column("phases", "Phases"), *_VERDICT, *_RANGE]
    columns += [Column("within_percent", "Within limits, worst week (%)", 1), _UNBALANCE, _REASON]
    return table(_for_people(source, rows).assign(others=rows.premises.map(others)), columns)


def _controls(source: Source) -> list[dict[str, Any]]:
    rows = source.controls.groupby(["control", "element"], sort=False).agg(
        lowest=("position", "min"),
        highest=("position", "max"),
        steps=("position", lambda position: position.diff().abs().sum()),
        overruled=("set_by", lambda by: 100 * by.eq("readings").mean()),
    )
    columns = [Column("control", "Control"), Column("element", "Moves"), Column("lowest", "Lowest", 0)]
    columns += [Column("highest", "Highest", 0), Column("steps", "Steps taken", 0)]
    return table(rows.reset_index(), [*columns, Column("overruled", "Set by the readings (% of snapshots)", 1)])


def _weeks(source: Source) -> list[dict[str, Any]]:
    weeks = worst_first(source.weeks, source.limits)[:MOST_ROWS]
    columns = [Column("customer", "Contract"), Column("meter", "Meter"), Column("kind", "Kind"), _BUS]
    columns += [Column("week", "Week from"), *_VERDICT, Column("coverage_percent", "Week covered (%)", 1)]
    columns += [] if source.nominal_volt else [Column("nominal_volt", "Nominal (V)", 0)]
    columns += [*_RANGE, Column("within_percent", "Within limits (%)", 1)]
    columns += [Column("unbalance_within_percent", "Unbalance within limit (%)", 1), _REASON]
    shown = _for_people(source, weeks)
    return table(shown.assign(kind=weeks.kind.map(_KINDS), week=weeks.week_start.dt.strftime("%Y-%m-%d")), columns)


def _for_people(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """Shares of time are rounded down, so that one which just fails never reads as 95.0 or 100.0."""
    shares = {name: np.floor(10 * rows[name] + 1e-9) / 10 for name in rows.filter(like="within_percent").columns}
    return rows.assign(
        outcome=outcomes(rows) if source.weighed else rows.verdict,
        chance=100 * rows.get("fail_probability", np.nan),
        reason=rows.get("likely_reason", rows.get("reason")),
        phases=rows.phases.map(", ".join),
        **shares,
    )


def _of_sensors(records: list[dict[str, Any]] | None, columns: list[Column]) -> list[dict[str, Any]]:
    words = {"p_kw": "P", "q_kvar": "Q", "vm_volt": "Voltage"}
    rows = [
        one
        | {"phase": str(one["phase"] or ""), "quantity": words.get(one.get("quantity", ""))}
        | {"snapshots": f"{one['snapshots']:,}" if one.get("snapshots") else "All"}
        for one in records or ()
    ]
    return table(pd.DataFrame(rows), [*_PLACE, *columns]) if rows else []
