"""pandapower's lines, transformers, loads and generators as solver-neutral data."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from dssrecon.backends.pandapower.model.tables import GENERATORS, INJECTIONS, in_service, names
from dssrecon.core.feeder import Branch, Connection, Injection
from dssrecon.core.model import Net

ROOT_3 = math.sqrt(3)
WYE = (Connection(1), Connection(2), Connection(3))
# In the order of the columns for a, b and c.
DELTA = (Connection(1, 2), Connection(2, 3), Connection(3, 1))


def read_branch(name: str, table: str, row: Mapping[str, Any], buses: Mapping[str, str]) -> Branch:
    """`buses` gives the bus at each closed terminal, by its column."""
    ends = tuple(buses.values())
    if table == "line":
        rated_amp = _rating(1e3 * _number(row["max_i_ka"]) * _number(row["df"]) * row["parallel"])
        km = row["length_km"] / row["parallel"]
        r_ohm, x_ohm = row["r_ohm_per_km"] * km, row["x_ohm_per_km"] * km
        return Branch(name, "line", ends, (rated_amp,) * 2, r_ohm, x_ohm, row["length_km"])
    sides = [column.removesuffix("_bus") for column in buses]
    amps = (_rating(rated_kva(table, row, side) / ROOT_3 / row[f"vn_{side}_kv"]) for side in sides)
    return Branch(name, "transformer", ends, tuple(amps))


def rated_kva(table: str, row: Mapping[str, Any], side: str = "hv") -> float:
    """Of one side of a transformer."""
    mva = row["sn_mva"] * row["parallel"] * _number(row["df"]) if table == "trafo" else row[f"sn_{side}_mva"]
    return 1e3 * float(mva)


def read_injections(net: Net, fed: Mapping[int, str]) -> Iterator[Injection]:
    """The loads, generators and stores at the `fed` buses, whose names are given by index."""
    for table in (*INJECTIONS, "ward"):
        kind: Literal["load", "pv", "storage"] = (
            "storage" if table == "storage" else "pv" if table in GENERATORS else "load"
        )
        name = names(net[table])
        for index, row in zip((rows := in_service(net, table)).index, rows.to_dict("records"), strict=True):
            if row["bus"] in fed:
                yield Injection(f"{table}.{name[index]}", fed[row["bus"]], kind, *_capacity(table, row))


def _capacity(table: str, row: Mapping[Any, Any]) -> tuple[float, tuple[Connection, ...], tuple[float, ...]]:
    """Before `scaling`, which sets an operating point and not a size."""
    connections: tuple[Connection, ...] = WYE
    each_kw: tuple[float, ...] = ()
    if table == "motor":
        mw = _number(row["pn_mech_mw"]) * 100 / (_number(row["efficiency_percent"]) or 100)
    elif table.startswith("asymmetric"):
        connections = DELTA if row["type"] == "delta" else WYE
        powers = [complex(_number(row[f"p_{c}_mw"]), _number(row[f"q_{c}_mvar"])) for c in "abc"]
        mw = sum(powers).real
        connections = tuple(c for c, power in zip(connections, powers, strict=True) if power) or connections
        each_kw = tuple(1e3 * power.real for power in powers if power)
    else:
        mw = _number(row["ps_mw" if table == "ward" else "p_mw"])
    if not math.isfinite(mw):
        return 0.0, connections, ()
    return 1e3 * mw, connections, each_kw if len(set(each_kw)) > 1 else ()


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _rating(amp: float) -> float:
    return amp if 0 < amp < math.inf else math.nan
