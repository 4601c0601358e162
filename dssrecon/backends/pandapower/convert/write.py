"""Write a `Grid` as a pandapower network."""

import math

from dssrecon.backends.pandapower.convert.injections import ZIP_COLUMNS
from dssrecon.backends.pandapower.convert.read import VOLTAGE_FACTOR
from dssrecon.backends.pandapower.convert.tables import LEAST_PU, Tables
from dssrecon.backends.pandapower.convert.write_branches import (
    check_earthing,
    fold_earthing,
    write_line,
    write_shunt,
    write_transformer,
)
from dssrecon.core.grid import Grid, Injection, Line, Source, Transformer, Written, ZeroSequence, Zip
from dssrecon.core.model import Net

# A short-circuit power at which a source is as good as ideal.
_STIFF_MVA = 1e10


def write_pandapower(grid: Grid, *, balanced: bool) -> Written[Net]:
    """With zero-sequence data and loads by phase, unless `balanced`."""
    grid = fold_earthing(grid)
    tables = Tables(grid, balanced=balanced)
    for line in grid.lines:
        write_line(tables, line)
    for transformer in grid.transformers:
        write_transformer(tables, transformer)
    for shunt in grid.shunts:
        write_shunt(tables, shunt, shunt.name, shunt.bus, shunt.y1_siemens, shunt.y0_siemens)
    for source in grid.sources:
        _source(tables, source)
    for injection in grid.injections:
        _injection(tables, injection)
    if not balanced:
        check_earthing(tables)
    warnings = grid.warnings + tables.notes.close()
    buses = {key: str(tables.bus[key]) for key in grid.buses}
    return Written(
        tables.net(),
        buses | {key: buses[kept] for key, kept in grid.fused.items()},
        dict(tables.elements),
        warnings,
    )


def _source(tables: Tables, source: Source) -> None:
    """An external grid has no positive-sequence impedance, so any is a branch from a bus of its own."""
    bus, z1, z2, z0 = source.bus, source.z1_ohm, source.z2_ohm, source.z0_ohm
    same_base = math.isclose(source.kv, tables.kv[bus], rel_tol=1e-9)
    least_ohm = LEAST_PU * source.kv**2 / tables.base_mva
    # In runpp_3ph, a shunt on an external grid's bus overwrites the grid's own admittance.
    behind = abs(z1) > least_ohm or not same_base or (not tables.balanced and tables.has_shunt(bus))
    if behind:
        bus = tables.add_bus(f"{source.key} internal", f"{source.name} (internal)", source.kv)
        z2, z0 = z2 - z1, 0j
        z1 = z1 if abs(z1) > least_ohm else 1.01j * least_ohm
    cells = {"bus": tables.bus[bus], "vm_pu": source.pu, "va_degree": source.angle_degree}
    if not tables.balanced:
        stiff_ohm = 1j * source.kv**2 / _STIFF_MVA
        z2, z0 = (z if abs(z) > max(abs(stiff_ohm), 1e-6 * abs(z1)) else stiff_ohm for z in (z2, z0))
        if z2.imag <= 0 or not z0.imag:
            tables.notes.needs_balance(
                "An external grid cannot have these sequence impedances", f"Vsource.{source.name}"
            )
            return
        cells |= {
            "s_sc_max_mva": VOLTAGE_FACTOR * source.kv**2 / abs(z2),
            "rx_max": z2.real / z2.imag,
            "x0x_max": z0.imag / z2.imag,
            "r0x0_max": z0.real / z0.imag,
        }
    tables.add("ext_grid", source, source.name, **cells)
    name, ends = f"{source.name} (impedance)", (bus, source.bus)
    if behind and same_base:
        write_line(tables, Line(key=source.key, name=name, buses=ends, z1_ohm=z1, z0_ohm=source.z0_ohm))
    elif behind:  # a line cannot join two voltage bases
        z1_pu, z0_pu = z1 / source.kv**2, source.z0_ohm / source.kv**2
        kv = (source.kv, source.kv)
        link = Transformer(key=source.key, name=name, buses=ends, kv=kv, kva=1e3, z_pu=z1_pu, zero=ZeroSequence(z0_pu))
        write_transformer(tables, link)


def _injection(tables: Tables, injection: Injection) -> None:
    generates = injection.kind in ("generator", "pv")
    table = "sgen" if generates else "load"
    mva = [kva / (-1e3 if generates else 1e3) for kva in injection.kva]
    cells: dict[str, object] = {
        "bus": tables.bus[injection.bus],
        "sn_mva": (injection.rated_kva or math.nan) / 1e3,
        "type": "delta" if injection.delta else "wye",  # runpp_3ph ignores any other
    }
    if injection.symmetric:
        cells |= {"p_mw": _tidy(sum(mva).real), "q_mvar": _tidy(sum(mva).imag)}
    else:
        table = f"asymmetric_{table}"
        for phase, share in zip("abc", mva, strict=True):
            cells |= {f"p_{phase}_mw": _tidy(share.real), f"q_{phase}_mvar": _tidy(share.imag)}
    if injection.zip != Zip():
        cells |= {column: share * 100 for column, share in zip(ZIP_COLUMNS, injection.zip, strict=True)}
    if injection.kind == "storage" and tables.balanced:
        table = "storage"
        cells["max_e_mwh"] = (injection.capacity_kwh or math.nan) / 1e3
    elif injection.kind == "storage":
        tables.notes.warn(
            "Storage is written as a load, because runpp_3ph ignores the storage table", f"Storage.{injection.name}"
        )
    tables.add(table, injection, injection.name, **cells)


def _tidy(value: float) -> float:
    return float(f"{value + 0.0:.12g}")
