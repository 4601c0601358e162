"""index.html: a fleet's table, as a page."""

from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from dssrecon.errors import InputError, listing
from dssrecon.fleet.table import COLUMNS, FAILED, OK, PARTIAL, PENDING, TABLE
from dssrecon.reporting.columns import Column, table
from dssrecon.reporting.page import write_page
from dssrecon.results.text import unguard

INDEX = "index.html"
_MOST_CHARACTERS = 300
_COLUMNS = (
    Column("rank", "Rank", 0),
    Column("feeder", "Feeder", role="link"),
    Column("verdict", "Limits", role="badge"),
    Column("status", "Run", role="badge"),
    Column("customers_failing", "Customers failing", 0),
    Column("customers", "Customers", 0),
    Column("outside_limits_percent", "Time outside (%)", 1),
    Column("stress_percent", "Stress (%)", 0),
    Column("vm_min_pu", "Lowest (p.u.)", 3),
    Column("vm_max_pu", "Highest (p.u.)", 3),
    Column("loading_max_percent", "Peak loading (%)", 0),
    Column("warning_count", "Warnings", 0),
    Column("reason", "Cause", role="note"),
)


def write_index(folder: str | PathLike[str]) -> Path:
    """Write index.html beside a batch's fleet.csv, and return its path."""
    folder = Path(folder)
    rows = _read(folder / TABLE)
    failing = rows.customers_failing > 0
    # A feeder with snapshots missing may have failed in just those, so it gets no "pass".
    whole = (rows.status == OK) & (rows.solved == rows.snapshots)
    verdict = pd.Series("", rows.index).mask(whole, "pass").mask(failing, "fail")
    reason = [text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…" for text in rows.reason]
    links = [
        f"./{quote(name)}/report.html" if status != PENDING and (folder / name / "report.html").is_file() else None
        for name, status in zip(rows.feeder, rows.status, strict=True)
    ]
    data = {"columns": table(rows.assign(verdict=verdict, reason=reason), _COLUMNS), "links": links}
    context = {
        "title": folder.resolve().name,
        "feeders": len(rows),
        "judged": int(rows.customers.notna().sum()),
        "failing": int(failing.sum()),
        "overloaded": int((rows.loading_max_percent > 100).sum()),
        **{status: int((rows.status == status).sum()) for status in (PARTIAL, FAILED, PENDING)},
        "whole": bool(whole.all()),
        "linked": any(links),
    }
    return write_page(folder / INDEX, "fleet.html", ("data.js", "table.js", "fleet.js"), data, context)


def _read(path: Path) -> pd.DataFrame:
    names = [column.key for column in _COLUMNS if column.key in COLUMNS] + ["snapshots", "solved"]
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
