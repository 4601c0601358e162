"""index.html: a fleet's table, as a page."""

from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from dssrecon.errors import InputError, listing
from dssrecon.fleet.table import COLUMNS, FAILED, PENDING, TABLE, fleet_outcome
from dssrecon.reporting.columns import Column, table
from dssrecon.reporting.page import write_page
from dssrecon.results.text import unguard

INDEX = "index.html"
_MOST_CHARACTERS = 300
_COLUMNS = (
    Column("rank", "Rank", 0),
    Column("feeder", "Feeder", role="link"),
    Column("outcome", "Limits", role="badge"),
    Column("status", "Run", role="badge"),
    Column("customer_min_volt", "Lowest (V)", 1),
    Column("customer_max_volt", "Highest (V)", 1),
    Column("nominal_volt", "Nominal (V)", 0),
    Column("customers", "Customers", 0),
    Column("failing", "Customers failing", 0),
    Column("customers_in_doubt", "In doubt", 0),
    Column("outside_limits_percent", "Time outside (%)", 1),
    Column("stress_percent", "Stress (%)", 0),
    Column("loading_max_percent", "Peak loading (%)", 0),
    Column("export_safe_kw", "Safe export, median (kW)", 1),
    Column("import_safe_kw", "Safe import, median (kW)", 1),
    Column("warning_count", "Warnings", 0),
    Column("note", "Cause, or next step", role="note"),
)


def write_index(folder: str | PathLike[str]) -> Path:
    """Write index.html beside a batch's fleet.csv, and return its path."""
    folder = Path(folder)
    rows = _read(folder / TABLE)
    notes = [" ".join(filter(None, texts)) for texts in zip(rows.reason, rows.settle_by, rows.remedy, strict=True)]
    shown = rows.assign(
        note=[text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…" for text in notes],
        failing=rows.customers_clearly_failing.fillna(rows.customers_failing),
    )
    links = [
        f"./{quote(name)}/report.html" if status != PENDING and (folder / name / "report.html").is_file() else None
        for name, status in zip(rows.feeder, rows.status, strict=True)
    ]
    data = {"columns": table(shown, _COLUMNS), "links": links}
    context = {
        "title": folder.resolve().name,
        "feeders": len(rows),
        **fleet_outcome(rows),
        "unweighed": int((rows.customers.notna() & rows.customers_in_doubt.isna()).sum()),
        "overloaded": int((rows.loading_max_percent > 100).sum()),
        **{status: int((rows.status == status).sum()) for status in (FAILED, PENDING)},
        "linked": any(links),
    }
    return write_page(folder / INDEX, "fleet.html", ("data.js", "table.js", "fleet.js"), data, context)


def _read(path: Path) -> pd.DataFrame:
    names = [column.key for column in _COLUMNS if column.key in COLUMNS]
    names += ["reason", "settle_by", "remedy", "customers_failing", "customers_clearly_failing"]
    converters: dict[Any, Any] = {name: unguard for name in names if COLUMNS[name] == "string"}
    try:
        rows = pd.read_csv(path, usecols=lambda name: name in names, converters=converters)
        if missing := [name for name in names if name not in rows]:
            raise ValueError(f"it lacks the columns {listing(missing)}")
        return rows.astype({name: float for name in names if name not in converters})
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Run the batch again.") from error
