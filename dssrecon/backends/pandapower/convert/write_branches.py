"""Write lines, transformers and shunts as pandapower rows."""

import math
from dataclasses import replace
from typing import Any

from dssrecon.backends.pandapower.convert.read import LOOP_FACTOR
from dssrecon.backends.pandapower.convert.tables import LEAST_PU, Tables
from dssrecon.core.graph import Graph
from dssrecon.core.grid import Grid, Line, Part, Series, Transformer, ZeroSequence

_RAISED = "An impedance too small for pandapower to solve is raised to 1e-7 p.u. on the net's sn_mva"
# The DC flow that runpp starts from divides by the reactance.
_LEAST_X_SHARE = 1e-7
_OPEN_PU = 1e9


def _solvable(z: complex, least: float) -> complex:
    if abs(z) < least:
        return least * (0.6 + 0.8j)
    return z if abs(z.imag) >= _LEAST_X_SHARE * abs(z) else complex(z.real, _LEAST_X_SHARE * abs(z))


def _add_series(tables: Tables, table: str, part: Series, cells: dict[str, Any]) -> None:
    index = tables.add(table, part, part.name, **cells)
    for bus, closed in zip(part.buses, part.closed, strict=True):
        if not closed:
            tables.open_switch(table[0], index, bus)


def write_line(tables: Tables, line: Line) -> None:
    least_ohm = LEAST_PU * tables.kv[line.buses[0]] ** 2 / tables.base_mva
    if line.conducts and abs(line.z1_ohm) < least_ohm:
        tables.notes.warn(_RAISED, f"Line.{line.name}")
    length_km = line.length_km or 1.0
    z1, z0 = (_solvable(z, least_ohm) / length_km for z in (line.z1_ohm, line.z0_ohm))
    to_nf_per_km = 1e9 / math.tau / tables.grid.frequency_hz / length_km
    values = {
        "length_km": length_km,
        "r_ohm_per_km": z1.real,
        "x_ohm_per_km": z1.imag,
        "c_nf_per_km": line.y1_siemens.imag * to_nf_per_km,
        "g_us_per_km": line.y1_siemens.real * 1e6 / length_km,
        "max_i_ka": (line.rated_amp or math.nan) / 1e3,
    }
    if not tables.balanced:
        values |= {
            "r0_ohm_per_km": z0.real,
            "x0_ohm_per_km": z0.imag,
            "c0_nf_per_km": line.y0_siemens.imag * to_nf_per_km,
        }
    ends = {"from_bus": tables.bus[line.buses[0]], "to_bus": tables.bus[line.buses[1]]}
    _add_series(tables, "line", line, ends | {column: float(f"{value:.12g}") for column, value in values.items()})


def write_shunt(tables: Tables, part: Part, name: str, bus: str, y1: complex, y0: complex) -> None:
    kv = tables.kv[bus]
    if y1 or not y0:
        mva = y1.conjugate() * kv**2
        tables.add("shunt", part, name, bus=tables.bus[bus], vn_kv=kv, p_mw=mva.real, q_mvar=mva.imag)
    if not tables.balanced and y0 != y1:
        # A shunt is an earthed star. Only an impedance element, here from a bus to itself, has its own Y0.
        half = (y0 - y1) * kv**2 / 2 / LOOP_FACTOR
        cells: dict[str, float] = {"from_bus": tables.bus[bus], "to_bus": tables.bus[bus], "sn_mva": 1.0}
        for end, way in (("f", "ft"), ("t", "tf")):
            cells |= {f"{letter}{way}{zero}_pu": 1.0 for letter in "rx" for zero in ("", "0")}
            cells |= {f"g{end}_pu": 0.0, f"b{end}_pu": 0.0, f"g{end}0_pu": half.real, f"b{end}0_pu": half.imag}
        tables.add("impedance", part, f"{name} (zero sequence)", **cells)


def write_transformer(tables: Tables, transformer: Transformer) -> None:
    zero = transformer.zero
    if zero and zero.through_pu is None and any(zero.earth_pu):
        backwards = abs(zero.earth_pu[0]) > abs(zero.earth_pu[1])  # a Dyn has its star on the "LV" side
    else:
        backwards = transformer.kv[0] < transformer.kv[1]
    if backwards:
        transformer = _reversed(transformer)
    least_pu = LEAST_PU * transformer.kva / 1e3 / tables.base_mva
    if transformer.conducts and abs(transformer.z_pu) < least_pu:
        tables.notes.warn(_RAISED, f"Transformer.{transformer.name}")
    z_pu = _solvable(transformer.z_pu, least_pu)
    cells = {
        "hv_bus": tables.bus[transformer.buses[0]],
        "lv_bus": tables.bus[transformer.buses[1]],
        "sn_mva": transformer.kva / 1e3,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": transformer.shift_degree,
        **_percent("vk", z_pu),
        **_tap_cells(transformer),
    }
    earth_pu = [0j, 0j]
    if transformer.zero:
        earth_pu = list(transformer.zero.earth_pu)
        z0_pu = transformer.zero.through_pu
        cells["vector_group"] = "Dyn" if z0_pu is None else "YNyn"
        if z0_pu is None:
            z0_pu, earth_pu[1] = 1 / earth_pu[1] if earth_pu[1] else _OPEN_PU * 1j, 0j
        # pandapower reads a zero as "the same as in the positive sequence".
        z0_pu = complex(z0_pu.real or 1e-9, z0_pu.imag)
        cells |= {**_percent("vk0", z0_pu), "mag0_percent": 1e12, "mag0_rx": 0.0, "si0_hv_partial": 0.5}
    _add_series(tables, "trafo", transformer, cells)
    for side, core in enumerate(transformer.core_siemens()):
        earth = earth_pu[side] / transformer.base_ohm(side) * transformer.closed[side]
        if core or earth:
            write_shunt(tables, transformer, f"{transformer.name} (core)", transformer.buses[side], core, core + earth)


def _percent(prefix: str, z_pu: complex) -> dict[str, float]:
    real = prefix.replace("vk", "vkr")
    return {f"{prefix}_percent": math.copysign(abs(z_pu), z_pu.imag) * 100, f"{real}_percent": z_pu.real * 100}


def _reversed(t: Transformer) -> Transformer:
    zero = t.zero and ZeroSequence(t.zero.through_pu, t.zero.earth_pu[::-1])
    return replace(
        t,
        buses=t.buses[::-1],
        closed=t.closed[::-1],
        kv=t.kv[::-1],
        taps=t.taps[::-1],
        core_pu=t.core_pu[::-1],
        shift_degree=-t.shift_degree % 360,
        zero=zero,
    )


def _tap_cells(transformer: Transformer) -> dict[str, Any]:
    """One side's tap as a tap changer. If both sides are tapped, the first goes into its rated voltage."""
    side = int(transformer.taps[1] != 1)
    kv = list(transformer.kv)
    kv[1 - side] *= transformer.taps[1 - side]
    cells: dict[str, Any] = {"vn_hv_kv": kv[0], "vn_lv_kv": kv[1]}
    if change := transformer.taps[side] - 1:
        steps = change / transformer.tap_step if transformer.tap_step else 0.5
        position = round(steps) if round(steps) and abs(steps - round(steps)) < 1e-6 else math.copysign(1, change)
        cells |= {
            "tap_changer_type": "Ratio",
            "tap_side": ("hv", "lv")[side],
            "tap_neutral": 0,
            "tap_pos": position,
            "tap_min": -abs(position),
            "tap_max": abs(position),
            "tap_step_percent": change / position * 100,
        }
    return cells


def fold_earthing(grid: Grid) -> Grid:
    """A shunt that is only a path to earth becomes part of the transformer on its bus, as its vk0."""
    transformers, shunts = list(grid.transformers), []
    for shunt in grid.shunts:
        hosts = [
            k
            for k, t in enumerate(transformers)
            if t.conducts and t.buses[1] == shunt.bus and t.zero and t.zero.through_pu is None
        ]
        if not (hosts and shunt.in_service and abs(shunt.y1_siemens) < 1e-7 * abs(shunt.y0_siemens)):
            shunts.append(shunt)
            continue
        host = transformers[max(hosts, key=lambda k: shunt.name.startswith(f"{transformers[k].name}_"))]
        first, second = (host.zero or ZeroSequence(None)).earth_pu
        zero = ZeroSequence(None, (first, second + shunt.y0_siemens * host.base_ohm(1)))
        transformers[transformers.index(host)] = replace(host, zero=zero)
    return replace(grid, transformers=tuple(transformers), shunts=tuple(shunts))


def check_earthing(tables: Tables) -> None:
    """runpp_3ph needs a path to earth at every voltage level, and cannot shift the phases of a YNyn."""
    grid = tables.grid
    paths = [line.buses for line in grid.lines if line.conducts]
    earths = [source.bus for source in grid.sources if source.in_service]
    earths += [s.bus for s in grid.shunts if s.in_service and abs(s.y0_siemens) > 10 * abs(s.y1_siemens)]
    live = [t for t in grid.transformers if t.conducts and grid.buses[t.buses[0]].live]
    for transformer in live:
        zero = transformer.zero or ZeroSequence(None)
        earths += [bus for bus, y in zip(transformer.buses, zero.earth_pu, strict=True) if abs(y) > 0.1]
        if zero.through_pu is not None:
            paths.append(transformer.buses)
            if transformer.shift_degree:
                tables.notes.needs_balance(
                    "runpp_3ph cannot shift the phases in a star-star transformer", f"Transformer.{transformer.name}"
                )
    earthed = Graph(paths).reach(earths)
    for transformer in live:
        if not earthed.issuperset(transformer.buses):
            tables.notes.needs_balance(
                "runpp_3ph has no vector group for a transformer that feeds an unearthed system",
                f"Transformer.{transformer.name}",
            )
