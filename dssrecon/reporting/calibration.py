"""A calibration's report.html, from its folder alone."""

import json
from pathlib import Path

import pandas as pd

from dssrecon.core.calibration import CLEAR
from dssrecon.core.words import counted
from dssrecon.reporting import about
from dssrecon.reporting.columns import Column, numbers, table
from dssrecon.reporting.geometry import geometry
from dssrecon.reporting.page import write_page
from dssrecon.reporting.words import moment
from dssrecon.results.calibrated import Calibrated

_SCRIPTS = ("plotly.min.js", "data.js", "table.js", "plot.js", "calibration.js")
_CHANGES = (
    Column("kind", "What"),
    Column("name", "Name", role="bus"),
    Column("recorded", "On record"),
    Column("found", "Found"),
    Column("probability", "Probability", 2),
    Column("evidence", "Evidence", role="note"),
)
_DOUBTS = (Column("kind", "What"), Column("name", "Name"), Column("bus", "Bus"), Column("note", "Why", role="note"))
_METERS = (
    Column("name", "Meter"),
    Column("bus", "Bus"),
    Column("phase", "Phase", 0),
    Column("gain_percent", "Reads high by (%)", 2),
    Column("gain_sd_percent", "Give or take (%)", 2),
    Column("error_before_volt", "Error before (V)", 2),
    Column("error_after_volt", "Error after (V)", 2),
)


def write_report(found: Calibrated) -> Path:
    info, summary = found.info, found.summary
    feeder = json.loads((found.folder / "feeder.json").read_text(encoding="utf-8"))
    changes, doubts, meters, shape = found.changes(), found.doubts(), found.meters(), geometry(feeder)
    index = {bus["name"]: place for place, bus in enumerate(feeder["buses"])}
    edge = {frozenset(pair): place for place, pair in enumerate(shape.edges)}
    of_branch = {one["name"]: edge.get(frozenset(index[bus] for bus in one["buses"][:2])) for one in feeder["branches"]}
    edges = {name: [of_branch[one] for one in branches] for name, branches in feeder["changed"].items()}

    contracts, folded = found.contracts(), {name.casefold(): place for name, place in index.items()}
    buses = {one["id"]: one["bus"].casefold() for one in feeder["customers"]}
    unsure = contracts.id[(contracts.kind == "load") & (contracts.phase_probability < CLEAR)]
    judged = meters.dropna(subset="error_before_volt").sort_values("error_before_volt", ascending=False)
    data = {
        **shape.outline,
        "head": index[feeder["head"]["bus"]],
        "customers": sorted({index[one["bus"]] for one in feeder["customers"]}),
        "sensors": sorted({index[one["bus"]] for one in feeder["sensors"]}),
        "unsure": sorted({folded[buses[name]] for name in unsure if name in buses}),
        "changes": [
            row | {"at": index.get(row["bus"]), "edges": [k for k in edges.get(row["name"], ()) if k is not None]}
            for row in changes.fillna("").to_dict("records")
        ],
        "checks": summary["checks"],
        "meters": {
            "name": [f"{row['name']}, phase {row['phase']}".removesuffix(", phase 0") for _, row in judged.iterrows()],
            **{when: numbers(judged[f"error_{when}_volt"], 2) for when in ("before", "after")},
        },
        "tables": {
            "changes": table(changes, _CHANGES),
            "doubts": table(doubts, _DOUBTS),
            "meters": table(meters.assign(phase=meters.phase.where(meters.phase > 0)), _METERS),
        },
    }
    period = " to ".join(moment(pd.Timestamp(summary[end])) for end in ("start", "end"))
    context = {
        "title": about.title(found),
        "subtitle": f"{period} · {counted(summary['steps'], 'step')} · {counted(summary['meters'], 'meter')}",
        "synthetic": about.synthetic(found),
        "info": info,
        "summary": summary,
        "unsure": len(unsure),
        "schematic": shape.guessed is None,
    }
    return write_page(found.folder / "report.html", "calibration.html", _SCRIPTS, data, context)
