"""fleet.csv: its columns, a feeder's row, and the order of attention. docs/fleets.md explains each column."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from dssrecon.core.words import counted, joined
from dssrecon.results.calibrated import Calibrated
from dssrecon.results.headroom import Headroom
from dssrecon.results.outcome import CANNOT_TELL, FAIL, PASS
from dssrecon.results.run import Run
from dssrecon.results.text import write_csv

Row: TypeAlias = dict[str, Any]  # by column; what it lacks is left empty

TABLE = "fleet.csv"
MAP = "fleet.geojson"
HEADROOM = "headroom-study"  # in each feeder's folder
CALIBRATION = "calibration-study"  # the same. It outlasts the runs, which may go on using it.
HEADROOM_MAP = "headroom.geojson"
OK = "ok"  # every snapshot with a head reading was solved
PARTIAL = "partial"  # some did not solve
FAILED = "failed"  # no figures
PENDING = "pending"  # not reached yet
STATUSES = (OK, PARTIAL, FAILED, PENDING)

COLUMNS = {
    "feeder": "string",
    "status": "string",
    "rank": "Int64",
    "reason": "string",
    "outcome": "string",
    "customer_min_volt": "float64",
    "customer_min_id": "string",
    "customer_max_volt": "float64",
    "customer_max_id": "string",
    "nominal_volt": "float64",
    "fail_probability": "float64",
    "customers_clearly_failing": "Int64",
    "customers_in_doubt": "Int64",
    "outside_limits_percent": "float64",
    "stress_percent": "float64",
    "vm_min_pu": "float64",
    "vm_min_bus": "string",
    "vm_max_pu": "float64",
    "vm_max_bus": "string",
    "loading_max_percent": "float64",
    "loading_max_element": "string",
    "customers": "Int64",
    "customers_failing": "Int64",
    "p_residual_max_kw": "float64",
    "q_residual_max_kvar": "float64",
    "snapshots": "Int64",
    "solved": "Int64",
    "start": "string",
    "end": "string",
    "headline": "string",
    "settle_by": "string",
    "warning_count": "Int64",
    "warnings": "string",
    **dict.fromkeys(("export_kw", "export_safe_kw", "import_kw", "import_safe_kw"), "float64"),
    **dict.fromkeys(("pv_fit", "pv_safe_fit", "chargers_fit", "chargers_safe_fit"), "Int64"),
    "remedy": "string",
    **dict.fromkeys(("records_changed", "phases_changed"), "Int64"),
    **dict.fromkeys(("error_before_volt", "error_after_volt"), "float64"),
}
# A spreadsheet's cell holds 32,767 characters, and a longer one spills into the rows below.
_MOST_CHARACTERS = 4000
_AS_IN_SUMMARY = (
    *("outcome", "headline", "settle_by", "fail_probability", "outside_limits_percent"),
    *("customers", "customers_failing", "customers_clearly_failing", "customers_in_doubt"),
)
_FROM_SUMMARY = {
    "customer_min_volt": ("lowest_customer", "vm_volt"),
    "customer_min_id": ("lowest_customer", "customer"),
    "customer_max_volt": ("highest_customer", "vm_volt"),
    "customer_max_id": ("highest_customer", "customer"),
    "vm_min_pu": ("lowest_voltage", "vm_pu"),
    "vm_min_bus": ("lowest_voltage", "bus"),
    "vm_max_pu": ("highest_voltage", "vm_pu"),
    "vm_max_bus": ("highest_voltage", "bus"),
    "loading_max_percent": ("worst_loading", "percent"),
    "loading_max_element": ("worst_loading", "element"),
    "p_residual_max_kw": ("p_residual_kw", "max_abs"),
    "q_residual_max_kvar": ("q_residual_kvar", "max_abs"),
}


def run_row(run: Run) -> Row:
    """A finished run's row, without `feeder` and `rank`."""
    summary = run.summary
    row = {name: summary[name] for name in ("snapshots", "solved", "start", "end")}
    row |= {"warning_count": len(run.warnings), "warnings": _cell(run.warnings)}
    causes = [
        f"{summary[key]:,} {words}"
        for key, words in (("gaps", "had no head reading"), ("failed", "did not solve"))
        if summary[key]
    ]
    if causes:
        row["reason"] = f"Of {summary['snapshots']:,} snapshots, {' and '.join(causes)}."
    if not summary["solved"]:
        return row | {"status": FAILED}
    row |= {name: summary[name] for name in _AS_IN_SUMMARY}
    if (nominal_volt := summary["lowest_customer"]["nominal_volt"]) == summary["highest_customer"]["nominal_volt"]:
        row["nominal_volt"] = nominal_volt
    row |= {name: summary[group][key] for name, (group, key) in _FROM_SUMMARY.items() if summary[group]}
    stress_percent = max(_voltage_stress_percent(run), row.get("loading_max_percent", 0.0))
    return row | {"status": OK if run.ok else PARTIAL, "stress_percent": stress_percent}


def headroom_row(found: Headroom) -> Row:
    summary = found.summary
    row = {
        f"{way}{safe}_kw": summary[way][f"median{safe}_kw"] for way in ("export", "import") for safe in ("", "_safe")
    }
    for kind in ("pv", "chargers"):
        if fit := summary[kind]:
            row |= {f"{kind}_fit": fit["likely"], f"{kind}_safe_fit": fit["safe"]}
    return row | {"remedy": summary["remedy"] and summary["remedy"]["remedy"]}


def calibration_row(found: Calibrated) -> Row:
    summary = found.summary
    counts = {"records_changed": sum(summary["changes"].values()), "phases_changed": summary["changes"].get("phase", 0)}
    return counts | {name: summary[name] for name in ("error_before_volt", "error_after_volt")}


def failed_row(faults: Iterable[str]) -> Row:
    return {"status": FAILED, "reason": _cell(faults)}


def ranked(rows: Mapping[str, Row]) -> pd.DataFrame:
    """Failed runs first; then by outcome, time outside the voltage limits and stress; those still pending last."""

    def attention(name: str) -> tuple[object, ...]:
        row = rows[name]
        group = {FAILED: 0, PENDING: 2}.get(row["status"], 1)
        outcome = {FAIL: 0, PASS: 2}.get(row.get("outcome", ""), 1)
        return group, outcome, -row.get("outside_limits_percent", 0.0), -row.get("stress_percent", 0.0), name

    order = enumerate(sorted(rows, key=attention), 1)
    records = [{**rows[name], "feeder": name, "rank": rank} for rank, name in order]
    for record in records:
        # A file name need not be valid Unicode, and the table must be.
        record.update(
            {k: v.encode(errors="backslashreplace").decode() for k, v in record.items() if isinstance(v, str)}
        )
    return pd.DataFrame(records, columns=list(COLUMNS), dtype=object).astype(COLUMNS)


def fleet_outcome(table: pd.DataFrame) -> dict[str, Any]:
    """A fleet passes only if every feeder does. One with no result cannot be told."""
    counts = {word: int((table.outcome == word).sum()) for word in (PASS, FAIL, CANNOT_TELL)}
    word = FAIL if counts[FAIL] else PASS if 0 < counts[PASS] == len(table) else CANNOT_TELL
    parts = [
        f"{count:,} {one if count == 1 else many}"
        for count, one, many in (
            (counts[FAIL], "fails the voltage limits", "fail the voltage limits"),
            (counts[CANNOT_TELL], "cannot be told", "cannot be told"),
            (counts[PASS], "passes", "pass"),
            (len(table) - sum(counts.values()), "has no result", "have no result"),
        )
        if count
    ]
    text = f"of {counted(len(table), 'feeder')}, {joined(parts)}"
    text = "every feeder meets the voltage limits" if word == PASS else text
    return {"outcome": word, "headline": f"{word.capitalize()}: {text}.", "outcomes": counts}


def write_table(table: pd.DataFrame, out: Path) -> None:
    """A reader finds the earlier table or this one, and never part of one."""
    draft = out / f".{TABLE}.partial"
    write_csv(table, draft)
    draft.replace(out / TABLE)


def _voltage_stress_percent(run: Run) -> float:
    """How much of the way from nominal to a limit the worst customer's voltage goes."""
    summary, limits = run.summary, run.info["limits"]
    lowest, highest = (
        summary[key]["vm_volt"] / summary[key]["nominal_volt"] for key in ("lowest_customer", "highest_customer")
    )
    return float(100 * max((1 - lowest) / (1 - limits["low"]), (highest - 1) / (limits["high"] - 1)))


def _cell(sentences: Iterable[str]) -> str | None:
    text = " | ".join(" ".join(sentence.split()) for sentence in sentences)
    return (text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 3] + "...") or None
