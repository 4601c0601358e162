"""The loads, generators and stores of a pandapower network."""

import copy
import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from statistics import fmean
from typing import Literal

from dssrecon.backends.pandapower.convert.reading import Reading, Row
from dssrecon.backends.pandapower.model.tables import is_symmetric, quiet
from dssrecon.core.grid import Injection, Zip

_KINDS: dict[str, Literal["load", "generator", "storage"]] = {
    "load": "load",
    "asymmetric_load": "load",
    "motor": "load",
    "ward": "load",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "gen": "generator",
    "storage": "storage",
}
ZIP_COLUMNS = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")


def read_injections(reading: Reading, without: Collection[str]) -> tuple[Injection, ...]:
    left_out = set(without)
    rows = [
        row
        for table in _KINDS
        for row in reading.usable(table, lambda reading, row: _injection(reading, row, 0.0))
        if reading.own_buses(row)[0] not in left_out and not row.flag("slack", default=False)
    ]
    held_mvar = _held_mvar(reading, [row for row in rows if row.table == "gen" and reading.in_service(row)])
    injections = [_injection(reading, row, held_mvar.get(row.key, 0.0)) for row in rows]
    if reading.option("voltage_depend_loads", True):
        injections = _with_zip(reading, rows, injections)
    if not (reading.balanced or is_symmetric(reading.net)):
        for row, injection in zip(rows, injections, strict=True):
            _compare_with_runpp_3ph(reading, row, injection)
    return tuple(injections)


def _compare_with_runpp_3ph(reading: Reading, row: Row, injection: Injection) -> None:
    if not (row.table.endswith(("load", "sgen")) and row.text("type") in ("wye", "delta")):
        only = 'loads and static generators of type "wye" or "delta"'
        reading.notes.warn(f"These are kept, though runpp_3ph takes only {only}", row.label)
    elif injection.zip != Zip():
        reading.notes.warn("These keep their voltage dependence, though runpp_3ph ignores it", row.label)


def _injection(reading: Reading, row: Row, held_mvar: float) -> Injection:
    kind = _KINDS[row.table]
    factor = row.number("scaling", 1.0) * (-1e3 if kind == "generator" else 1e3)
    if row.table.startswith("asymmetric"):
        a, b, c = (complex(row.number(f"p_{x}_mw"), row.number(f"q_{x}_mvar")) * factor for x in "abc")
        if reading.balanced and not a == b == c:
            reading.notes.warn("Unequal loads and generators are spread evenly over three phases", row.label)
            a = b = c = (a + b + c) / 3
    elif row.table == "gen":
        a = b = c = complex(row.number("p_mw") * factor, -held_mvar * 1e3) / 3
    else:
        a = b = c = _symmetric_mva(row) * factor / 3
    return Injection(
        key=row.key,
        name=row.name,
        in_service=reading.in_service(row),
        bus=reading.bus(row),
        kind=kind,
        kva=(a, b, c),
        delta=row.text("type") == "delta" and not reading.balanced,
        rated_kva=row.number("sn_mva", 0.0) * 1e3 or None,
        capacity_kwh=row.number("max_e_mwh", 0.0) * 1e3 or None,
    )


def _symmetric_mva(row: Row) -> complex:
    if row.table == "ward":
        return complex(row.number("ps_mw"), row.number("qs_mvar"))
    if row.table == "motor":
        p_mw = (
            row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
        )
        return complex(p_mw, p_mw * math.tan(math.acos(min(row.positive("cos_phi"), 1.0))))
    return complex(row.number("p_mw"), row.number("q_mvar"))


def _held_mvar(reading: Reading, generators: list[Row]) -> dict[str, float]:
    """The reactive power with which each generator holds its voltage in the net as it stands."""
    if not generators:
        return {}
    import pandapower

    net = copy.deepcopy(reading.net)
    try:
        with quiet():
            pandapower.runpp(net, numba=False)
    except Exception:  # pandapower raises every kind on a net that it cannot solve
        for row in generators:
            reading.notes.refuse("runpp fails, so the reactive power of these generators is unknown", row.label)
        return {}
    for row in generators:
        reading.notes.warn(
            "A generator that holds a voltage is fixed at the reactive power that runpp finds", row.label
        )
    return {f"gen.{index}": q_mvar for index, q_mvar in net.res_gen.q_mvar.fillna(0.0).items()}


def _with_zip(reading: Reading, rows: list[Row], injections: list[Injection]) -> list[Injection]:
    """runpp gives all the power at a bus the plain mean of its loads' voltage dependence."""
    own = [Zip(*(row.number(column, 0.0) / 100 for column in ZIP_COLUMNS)) for row in rows]
    by_bus = defaultdict(list)
    for row, injection, shares in zip(rows, injections, own, strict=True):
        if row.table == "load" and injection.in_service:
            by_bus[injection.bus].append(shares)
    means = {bus: Zip(*map(fmean, zip(*loads, strict=True))) for bus, loads in by_bus.items()}
    found = []
    for row, injection, shares in zip(rows, injections, own, strict=True):
        used = means.get(injection.bus, shares) if injection.in_service and row.table != "gen" else shares
        if math.dist(used, shares) > 1e-12:
            reading.notes.warn(
                "As in runpp, these take the mean voltage dependence of the loads at their bus", row.label
            )
        found.append(replace(injection, zip=used))
    return found
