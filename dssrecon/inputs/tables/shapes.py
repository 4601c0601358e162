"""Bring a table of any shape to a row for each time and meter, and a column for each quantity."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Ints
from dssrecon.inputs.tables.cells import Cells, Grid, check_size, distinct, matches
from dssrecon.inputs.tables.headers import Schema, meaning
from dssrecon.inputs.tables.periods import RANGE

_LEAST_PERIODS = 23
_TIME_OF_DAY = re.compile(r"\D*?(\d\d?)[:h.]?(\d\d)(?::00)?(?: ?([ap]m))?\D*", re.IGNORECASE)
_COUNTED = re.compile(r"(\D*)(\d{1,3})(\D*)")
_BREAK = re.compile(r"[ _.:/|-]+|(?=[(\[])")


def periods_in(headers: Sequence[str]) -> dict[int, str]:
    """By position, the time of day or the number of each column of a table that has a day in each row."""
    ranges = matches(pa.array(headers, pa.string()), RANGE)
    if ranges.sum() >= _LEAST_PERIODS:
        return {at: headers[at] for at in np.flatnonzero(ranges).tolist()}
    counted: dict[tuple[str, str], dict[int, int]] = {}
    for at, header in enumerate(headers):
        if found := _COUNTED.fullmatch(header):
            counted.setdefault((found[1], found[3]), {})[at] = int(found[2])
    for numbers in sorted(counted.values(), key=len, reverse=True):
        if len(numbers) >= _LEAST_PERIODS and min(numbers.values()) < 2 and (np.diff([*numbers.values()]) == 1).all():
            return {at: str(number) for at, number in numbers.items()}
    clocks = {at: found for at, header in enumerate(headers) if (found := _TIME_OF_DAY.fullmatch(header))}
    times = {at: f"{int(t[1]):02}:{t[2]}{t[3] or ''}" for at, t in clocks.items() if int(t[1]) <= 24 and int(t[2]) < 60}
    if len(times) < _LEAST_PERIODS and sum(":" in headers[at] for at in times) < 3:
        return {}
    if times[max(times)].lower() in ("00:00", "12:00am"):
        times[max(times)] = "24:00"
    return times


def meter_and_quantity(header: str, schema: Schema) -> tuple[str, str]:
    """ "M17 voltage (V)" taken apart. The quantity is empty where the header is only a name."""
    cuts = [(header[: cut.start()], header[cut.end() :]) for cut in _BREAK.finditer(header)]
    # A bare number or letter after the name is part of it, as in "house 1 (V)", and no phase.
    after = [cut for cut in cuts if not re.match(r"(?i)(\d+|[abc])(\b|_)(?!(?<=a)[+-]( |$))", cut[1])]
    for meter, quantity in [*after, *(cut[::-1] for cut in reversed(cuts))]:
        if meter and (meaning(quantity, schema, loosely=True) or "").startswith(("p_", "q_", "vm_")):
            return meter, quantity
    return header, ""


def melted(grid: Grid, parts: Sequence[int], kept: Sequence[int], labels: Mapping[str, Sequence[str]]) -> Grid:
    """A row for each filled cell of the `parts`: the `kept` columns, each part's `labels`, and last the cell."""
    cells = [grid.columns[at] for at in parts]
    if any(one.is_text for one in cells):
        typed = [np.full(len(grid.rows), not one.is_text) if one.typed is None else one.typed for one in cells]
        values = Cells(pa.concat_arrays([one.text() for one in cells]), np.concatenate(typed))
    else:
        values = Cells(pa.concat_arrays([one.values.cast(pa.float64()) for one in cells]))
    filled = np.asarray(pc.not_equal(values.values, "") if values.is_text else values.values.is_valid())
    row, part = np.nonzero(filled.reshape(len(parts), -1).T)
    check_size(grid.name, len(row), len(kept) + len(labels) + 1)
    columns = [grid.columns[at].take(row) for at in kept]
    columns += [Cells(pa.array(texts, pa.string()).take(part)) for texts in labels.values()]
    columns.append(values.take(part * len(grid.rows) + row))
    headers = [*(grid.headers[at] for at in kept), *labels, "value"]
    return replace(grid, headers=headers, columns=columns, rows=grid.rows[row])


def combinations(columns: Sequence[Cells], count: int) -> Ints:
    """A number for each different row of these columns, in the order in which they first come."""
    codes: Ints = np.zeros(count, dtype=np.int64)
    for cells in columns:
        values, own = distinct(cells.values if cells.is_text else cells.text())
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def pivoted(
    grid: Grid, keys: Sequence[int], kept: Sequence[int], codes: Ints, new: Sequence[tuple[str, Cells, int]]
) -> Grid:
    """A row for each different set of `keys`. Each `new` column is a header, its cells, and the code of its rows."""
    key = combinations([grid.columns[at] for at in keys], len(codes))
    # A key that comes twice in one register keeps both rows, as in the hour when the clocks go back.
    turn = pd.Series(codes).groupby(key * (codes.max() + 1) + codes).cumcount().to_numpy()
    _, first, row = np.unique(pd.factorize(key * (turn.max() + 1) + turn)[0], return_index=True, return_inverse=True)
    check_size(grid.name, len(first), len(kept) + len(new))
    columns = [grid.columns[at].take(first) for at in kept]
    for _, cells, code in new:
        source, own = first.copy(), np.flatnonzero(codes == code)
        source[row[own]] = own
        taken = cells.take(source)
        values = pc.if_else(codes[source] == code, taken.values, "" if cells.is_text else None)
        columns.append(replace(taken, values=values, rows=grid.rows[source]))
    headers = [*(grid.headers[at] for at in kept), *(header for header, _, _ in new)]
    return replace(grid, headers=headers, columns=columns, rows=grid.rows[first])
