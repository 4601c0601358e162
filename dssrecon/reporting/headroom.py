"""A headroom study's report.html, from its folder alone."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.core.words import counted
from dssrecon.reporting import about
from dssrecon.reporting.columns import Column, numbers, table
from dssrecon.reporting.geometry import geometry
from dssrecon.reporting.page import write_page
from dssrecon.reporting.words import moment, moments
from dssrecon.results.headroom import Headroom, effect

_SCRIPTS = ("plotly.min.js", "data.js", "table.js", "plot.js", "headroom.js")
_WAYS = ("export", "import")
_MOST_IN_WORDS = 5
_CUSTOMERS = (
    Column("id", "Customer", role="bus"),
    Column("meter", "Meter"),
    Column("bus", "Bus"),
    Column("phases", "Phases"),
    *(
        column
        for way in _WAYS
        for column in (
            Column(f"{way}_kw", f"{way.capitalize()} (kW)", 1),
            Column(f"{way}_safe_kw", "Safe (kW)", 1),
            Column(f"{way}_cause", "Stopped by", role="note"),
        )
    ),
)
_REMEDY_FIGURES = {
    "customers_failing": ("Customers failing", 0),
    "vm_min_volt": ("Lowest (V)", 1),
    "vm_max_volt": ("Highest (V)", 1),
    "unbalance_max_percent": ("Unbalance (%)", 2),
    "loading_max_percent": ("Peak loading (%)", 0),
    "loss_kwh": ("Losses (kWh)", 1),
    "export_kw": ("Median export (kW)", 1),
    "export_least_kw": ("Least export (kW)", 1),
    "import_kw": ("Median import (kW)", 1),
    "import_least_kw": ("Least import (kW)", 1),
}


def write_report(found: Headroom) -> Path:
    info, summary = found.info, found.summary
    feeder = json.loads((found.folder / "feeder.json").read_text(encoding="utf-8"))
    customers, remedies, shape = found.customers(), found.remedies(), geometry(feeder)
    index = {bus["name"]: place for place, bus in enumerate(feeder["buses"])}
    for way in _WAYS:
        customers[f"{way}_cause"] = _causes(customers, way)
        for column in (f"{way}_kw", f"{way}_safe_kw"):  # down, so that no figure shown is too high
            customers[column] = (customers[column] * 10 + 1e-6) // 1 / 10
    data = {
        **shape.outline,
        "head": index[feeder["head"]["bus"]],
        "customers": {
            "at": customers.bus.map(index).tolist(),
            **{name: customers[name].tolist() for name in ("id", "meter", "bus", "phases")},
        },
        "ways": {way: _way(customers, way, summary[way]["unit_kw"]) for way in _WAYS},
        "curves": {kind: own.to_dict("list") for kind, own in found.curve().groupby("kind")},
        "tables": {"customers": table(customers, _CUSTOMERS), "remedies": _remedy_table(remedies)},
    }
    helping = remedies[remedies.helps.astype(bool)]
    period = " to ".join(moment(pd.Timestamp(summary[end])) for end in ("start", "end"))
    context = {
        "title": about.title(found),
        "subtitle": f"{period} · {counted(summary['solved'], 'snapshot')} · {info['limits']['name']}",
        "synthetic": about.synthetic(found),
        "info": info,
        "summary": summary,
        "weighed": summary["export"]["median_safe_kw"] is not None,
        "schematic": shape.guessed is None,
        "helping": [row | {"effect": effect(row)} for row in helping[:_MOST_IN_WORDS].to_dict("records")],
        "tried": len(remedies),
    }
    return write_page(found.folder / "report.html", "headroom.html", _SCRIPTS, data, context)


def _cause(limit: str, where: str) -> str:
    return f"the rating of {where}" if limit == "rating" else f"{limit} at {where}" if where else limit


def _causes(customers: pd.DataFrame, way: str) -> list[str]:
    parts = (customers[f"{way}_{name}"] for name in ("limit", "where", "already_broken"))
    return [
        f"{_cause(limit, where)}{', broken already' * broken} ({time})"
        for limit, where, broken, time in zip(*parts, moments(customers[f"{way}_time"]), strict=True)
    ]


def _way(customers: pd.DataFrame, way: str, unit_kw: float) -> dict[str, Any]:
    return {
        "unit": unit_kw,
        "kw": numbers(customers[f"{way}_kw"], 1),
        "safe": numbers(customers[f"{way}_safe_kw"], 1),
        "cause": customers[f"{way}_cause"].tolist(),
        "safeCause": list(map(_cause, customers[f"{way}_safe_limit"], customers[f"{way}_safe_where"])),
    }


def _remedy_table(remedies: pd.DataFrame) -> list[dict[str, Any]]:
    """The feeder as it is comes first."""
    if remedies.empty:
        return []
    now = {name: remedies[f"{name}_before"].iloc[0] for name in _REMEDY_FIGURES} | {"remedy": "The feeder as it is"}
    rows = [now, *remedies.rename(columns=lambda name: name.removesuffix("_after")).to_dict("records")]
    figures = [Column(name, *shown) for name, shown in _REMEDY_FIGURES.items()]
    return table(pd.DataFrame(rows), [Column("rank", "Rank", 0), Column("remedy", "Remedy", role="note"), *figures])
