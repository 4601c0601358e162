"""pandapower's tables: which hold what, and what their rows are called."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from dssrecon.core.model import Net

# The bus columns of each series element, by terminal.
TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "tcsc": ("from_bus", "to_bus"),
}
GENERATORS = ("sgen", "asymmetric_sgen", "gen")
INJECTIONS = ("load", "asymmetric_load", "motor", *GENERATORS, "storage")


def in_service(net: Net, table: str) -> pd.DataFrame:
    rows: pd.DataFrame = net[table]
    return rows[rows["in_service"].astype(bool)]


def is_symmetric(net: Net) -> bool:
    """Whether `runpp` sees all of it."""
    return not any(len(in_service(net, table)) for table in ("asymmetric_load", "asymmetric_sgen"))


def labels(net: Net, table: str, rows: pd.DataFrame) -> list[str]:
    """Some rows of a table as a message names them."""
    name = names(net[table]) if len(rows) else {}
    return [f'{table} "{name[index]}"' for index in rows.index]


def names(table: pd.DataFrame) -> dict[int, str]:
    """A distinct name for each row of a table, by index.

    Each goes by its name, or by its index if that name is missing or shared. Names that differ only in letter
    case count as shared. So does a name that reads as the index by which another row goes.
    """
    given = dict(zip(table.index.tolist(), map(_text, table.get("name", [None] * len(table))), strict=True))
    count = Counter(name.casefold() for name in given.values())
    holder = {name: index for index, name in given.items() if name and count[name.casefold()] == 1}
    named = set(holder.values())
    by_index = [index for index in given if index not in named]
    while by_index:
        index = by_index.pop()
        given[index] = str(index)
        if str(index) in holder:
            by_index.append(holder.pop(str(index)))
    return given


def branch_names(net: Net) -> dict[str, str]:
    """The feeder's name for each line and transformer, by "table.index"."""
    found = {f"line.{index}": f"Line.{name}" for index, name in names(net.line).items()}
    found |= {f"trafo.{index}": f"Transformer.{name}" for index, name in names(net.trafo).items()}
    taken = {name.casefold() for name in found.values()}
    for index, name in names(net.trafo3w).items():
        while f"transformer.{name}".casefold() in taken:
            name = f"{name} (three-winding)"
        taken.add(f"transformer.{name}".casefold())
        found[f"trafo3w.{index}"] = f"Transformer.{name}"
    return found


def _text(name: Any) -> str:
    if isinstance(name, float) and name.is_integer():  # numbers in a column with gaps
        return str(int(name))
    return "" if pd.isna(name) is True else str(name).strip()


@contextmanager
def quiet() -> Iterator[None]:
    """Silence pandapower inside the block. What matters to the user, we say ourselves."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
