"""The tables of a pandapower network in the making. Filling each at once is far quicker than row by row."""

import copy
import json
import math
from collections import defaultdict
from functools import cache
from typing import Any

import pandas as pd

from dssrecon.backends.pandapower.model.tables import quiet
from dssrecon.core.grid import Grid, Notes, Part
from dssrecon.core.model import Net

# Under this impedance on the net's base, rounding keeps Newton-Raphson from reaching its tolerance.
LEAST_PU = 1e-7
# What pandapower's own create functions would fill in, where that is not empty, zero or false.
_DEFAULTS: dict[str, Any] = {
    "scaling": 1.0,
    "df": 1.0,
    "parallel": 1,
    "step": 1,
    "max_step": 1,
    "slack_weight": 1.0,
    "current_source": True,
    "z_ohm": 0.0,
    "min_e_mwh": 0.0,
    **dict.fromkeys(("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"), 0.0),
}


class Tables:
    def __init__(self, grid: Grid, *, balanced: bool) -> None:
        self.grid = grid
        self.balanced = balanced
        self.base_mva = _base_mva(grid)
        self.notes = Notes()
        self.elements: dict[str, list[str]] = defaultdict(list)
        self.bus: dict[str, int] = {}
        self.kv: dict[str, float] = {}
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for bus in grid.buses.values():
            self.add_bus(bus.key, bus.name, bus.kv, bus.xy)

    def add_bus(self, key: str, name: str, kv: float, xy: tuple[float, float] | None = None) -> str:
        self.bus[key], self.kv[key] = len(self.bus), kv
        geo = json.dumps({"coordinates": xy, "type": "Point"}) if xy else None
        self._rows["bus"].append({"name": name, "vn_kv": kv, "type": "b", "in_service": True, "geo": geo})
        return key

    def add(self, table: str, part: Part, name: str, **cells: Any) -> int:
        index = len(self._rows[table])
        self._rows[table].append({"name": name, "in_service": part.in_service, **cells})
        self.elements[part.key].append(f"{table}.{index}")
        return index

    def has_shunt(self, bus: str) -> bool:
        return any(row["bus"] == self.bus[bus] for row in self._rows.get("shunt", ()))

    def open_switch(self, kind: str, element: int, bus: str) -> None:
        self._rows["switch"].append({"bus": self.bus[bus], "element": element, "et": kind, "closed": False})

    def net(self) -> Net:
        net = copy.deepcopy(_empty_net())
        net.update(name=self.grid.name, f_hz=self.grid.frequency_hz, sn_mva=self.base_mva)
        for table, rows in self._rows.items():
            net[table] = _frame(rows, net[table])
        return net


@cache
def _empty_net() -> Net:
    """Making one takes ten times as long as copying it."""
    import pandapower

    with quiet():
        return pandapower.create_empty_network()


def _base_mva(grid: Grid) -> float:
    """1, or if that would leave an impedance too small to solve, a power of ten near what the grid carries.

    The solvers' tolerances are relative to it, so it is raised no further than it must be.
    """
    sizes_pu = [abs(line.z1_ohm) / grid.buses[line.buses[0]].kv ** 2 for line in grid.lines if line.conducts]
    sizes_pu += [abs(transformer.z_pu) * 1e3 / transformer.kva for transformer in grid.transformers]
    # A source that is as good as ideal needs a branch of its own only to keep a shunt off its bus.
    shunted = {shunt.bus for shunt in grid.shunts}
    for source in grid.sources:
        if (pu := abs(source.z1_ohm) / source.kv**2) > LEAST_PU / 100 or source.bus in shunted:
            sizes_pu.append(pu)
    if min(sizes_pu, default=1.0) >= LEAST_PU:
        return 1.0
    load_kva = sum(abs(sum(injection.kva)) for injection in grid.injections)
    kva = max(3e3, load_kva, *(transformer.kva for transformer in grid.transformers))
    return float(10 ** math.ceil(math.log10(kva / 3e3)))


def _frame(rows: list[dict[str, Any]], empty: pd.DataFrame) -> pd.DataFrame:
    """With the columns and types of the empty table, and then any more that the rows have."""
    columns = {}
    for column in dict.fromkeys([*empty.columns, *(column for row in rows for column in row)]):
        dtype = empty[column].dtype if column in empty else None
        default = _DEFAULTS.get(column, False if dtype is not None and pd.api.types.is_bool_dtype(dtype) else None)
        values = [row.get(column, default) for row in rows]
        if dtype is None:
            dtype = object if any(isinstance(value, str) for value in values) else float
        columns[column] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(columns)
