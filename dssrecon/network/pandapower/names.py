"""What the buses and elements of a pandapower network are called.

Each goes by its name, or by its index if that name is missing or shared. Names that differ only in letter
case count as shared. So does a name that reads as the index by which another row goes.
"""

from collections import Counter
from typing import Any

import pandas as pd

from dssrecon.network.model import Net


def names(table: pd.DataFrame) -> dict[int, str]:
    """A distinct name for each row of a table, by index."""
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
