"""Read a pandapower network as `runpp` and `runpp_3ph` take it."""

import json
import math
from collections.abc import Collection, Iterator

from dssrecon.backends.pandapower.convert.injections import read_injections
from dssrecon.backends.pandapower.convert.reading import Reading, Row, start_reading
from dssrecon.backends.pandapower.convert.transformers import read_transformer
from dssrecon.core.grid import Bus, Grid, Line, Shunt, Source
from dssrecon.core.model import Net

# The usual figures for a four-core cable that returns through its neutral.
_ZERO_SEQUENCE_RATIO = 4.0
# runpp_3ph takes an external grid's impedance with the voltage factor of IEC 60909.
VOLTAGE_FACTOR = 1.1
# runpp_3ph multiplies the shunts of an impedance element by three where it should divide.
LOOP_FACTOR = 9.0


def read_pandapower(net: Net, *, balanced: bool, without: Collection[str] = ()) -> Grid:
    """The net is left as it was. Raises `InputError`."""
    reading = start_reading(net, balanced=balanced)
    sources = tuple(_sources(reading))
    lines = (
        *(_line(reading, row) for row in reading.usable("line", _line)),
        *(_impedance(reading, row) for row in reading.rows("impedance") if not _is_loop(row)),
        *_switches(reading),
    )
    for line in lines:
        if line.in_service and len({reading.kv(bus) for bus in line.buses}) > 1:
            reading.notes.refuse("These join buses of different nominal voltages, but are not transformers", line.key)
    transformers = tuple(read_transformer(reading, row) for row in reading.usable("trafo", read_transformer))
    shunts = tuple(_shunts(reading))
    injections = read_injections(reading, without)
    buses = {row.id: _bus(reading, row) for row in reading.rows("bus") if row.id not in reading.fused}
    reading.raise_faults()
    return Grid(
        name=str(net.name or "converted"),
        frequency_hz=float(net.f_hz),
        buses=buses,
        sources=sources,
        lines=lines,
        transformers=transformers,
        shunts=shunts,
        injections=injections,
        fused=reading.fused,
        warnings=reading.notes.close(),
    )


def _bus(reading: Reading, row: Row) -> Bus:
    xy = None
    if geo := row.text("geo"):
        try:
            x, y = map(float, json.loads(geo)["coordinates"][:2])
            xy = (x, y) if math.isfinite(x + y) else None
        except (ValueError, TypeError, KeyError):
            reading.notes.warn("Coordinates that are not a point are left out", row.label)
    return Bus(row.id, row.name, row.positive("vn_kv"), row.id in reading.live, xy)


def _sources(reading: Reading) -> Iterator[Source]:
    taken: dict[str, tuple[float, float]] = {}
    for row in reading.slack_rows():
        bus = reading.bus(row)
        setting = row.positive("vm_pu"), row.number("va_degree", 0.0)
        in_service = reading.in_service(row)
        if in_service and bus in taken:
            if taken[bus] != setting:
                reading.notes.refuse("These hold a bus at another voltage than its first source does", row.label)
            reading.notes.warn("A second source on the same bus is switched off", row.label)
            in_service = False
        if in_service:
            taken[bus] = setting
        z2_ohm, z0_ohm = (0j, 0j) if reading.balanced else _source_ohm(reading, row, reading.kv(bus))
        yield Source(
            key=row.key,
            name=row.name,
            in_service=in_service,
            bus=bus,
            kv=reading.kv(bus),
            pu=setting[0],
            angle_degree=setting[1],
            z2_ohm=z2_ohm,
            z0_ohm=z0_ohm,
        )


def _source_ohm(reading: Reading, row: Row, kv: float) -> tuple[complex, complex]:
    """In the negative and the zero sequence. A power flow gives a source none in the positive one."""
    if not row.has("s_sc_max_mva", "rx_max"):
        reading.notes.warn("With no short-circuit data, a source is taken as ideal in every sequence", row.label)
        return 0j, 0j
    direction = complex(row.number("rx_max"), 1)
    z2_ohm = VOLTAGE_FACTOR * kv**2 / row.positive("s_sc_max_mva") * direction / abs(direction)
    if not row.has("x0x_max", "r0x0_max"):
        reading.notes.warn("With no zero-sequence data, a source is given its short-circuit impedance", row.label)
        return z2_ohm, z2_ohm
    return z2_ohm, z2_ohm.imag * row.number("x0x_max") * complex(row.number("r0x0_max"), 1)


def _line(reading: Reading, row: Row) -> Line:
    length_km, parallel = row.number("length_km"), row.positive("parallel", 1.0)
    nf_to_siemens = 2j * math.pi * reading.net.f_hz * 1e-9
    z1 = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
    y1 = row.number("c_nf_per_km", 0.0) * nf_to_siemens + row.number("g_us_per_km", 0.0) * 1e-6
    z0, y0 = z1, y1
    if not reading.balanced and row.has("r0_ohm_per_km") and row.pair("r0_ohm_per_km", "x0_ohm_per_km"):
        z0 = complex(row.number("r0_ohm_per_km"), row.number("x0_ohm_per_km"))
        y0 = row.number("c0_nf_per_km", 0.0) * nf_to_siemens
    elif not reading.balanced:
        z0 = _ZERO_SEQUENCE_RATIO * z1
        reading.notes.warn(
            f"With no zero-sequence data, a line is given Z0 = {_ZERO_SEQUENCE_RATIO:g} Z1 and C0 = C1. "
            "This matters only under unbalanced load",
            row.label,
        )
    rated_amp = row.number("max_i_ka", 0.0) * row.number("df", 1.0) * parallel * 1e3
    return Line(
        key=row.key,
        name=row.name,
        in_service=row.flag("in_service"),
        buses=reading.ends(row),
        closed=reading.closed(row),
        z1_ohm=z1 * length_km / parallel,
        z0_ohm=z0 * length_km / parallel,
        y1_siemens=y1 * length_km * parallel,
        y0_siemens=y0 * length_km * parallel,
        length_km=length_km if length_km > 0 else None,
        rated_amp=rated_amp if rated_amp > 0 else None,
        code=row.text("std_type") + (f" x{parallel:g}" if parallel != 1 else ""),
    )


def _is_loop(row: Row) -> bool:
    return row.number("from_bus") == row.number("to_bus")


def _impedance(reading: Reading, row: Row) -> Line:
    buses = reading.ends(row)
    base_ohm = reading.kv(buses[0]) ** 2 / row.positive("sn_mva")
    z1, y1 = row.pair("rft_pu", "xft_pu"), row.pair("gf_pu", "bf_pu")
    if z1 != row.pair("rtf_pu", "xtf_pu") or y1 != row.pair("gt_pu", "bt_pu"):
        reading.notes.refuse("An impedance that differs by direction cannot be converted", row.label)
    z0 = z1 if reading.balanced else row.pair("rft0_pu", "xft0_pu")
    if not z0:
        reading.notes.warn("With no zero-sequence data, an impedance is given Z0 = Z1", row.label)
    return Line(
        key=row.key,
        name=row.name,
        in_service=reading.in_service(row),
        buses=buses,
        z1_ohm=z1 * base_ohm,
        z0_ohm=(z0 or z1) * base_ohm,
        y1_siemens=2 * y1 / base_ohm,
        y0_siemens=2 * (y1 if reading.balanced else row.pair("gf0_pu", "bf0_pu")) / base_ohm,
    )


def _switches(reading: Reading) -> Iterator[Line]:
    """Those between buses that do not fuse them: the open ones, and those with an impedance."""
    direction = complex(reading.option("switch_rx_ratio", 2.0), 1)
    for row in reading.rows("switch"):
        if row.text("et") != "b":
            continue
        buses = reading.ends(row)
        z_ohm = max(row.number("z_ohm", 0.0), 0.0) * direction / abs(direction)
        closed = row.flag("closed") and reading.in_service(row)
        if closed and z_ohm and not reading.balanced:
            reading.notes.warn("A switch has its full z_ohm, of which runpp_3ph takes a third", row.label)
        if buses[0] != buses[1] and (z_ohm or not closed):
            yield Line(key=row.key, name=row.name, in_service=closed, buses=buses, z1_ohm=z_ohm, z0_ohm=z_ohm)


def _shunts(reading: Reading) -> Iterator[Shunt]:
    def shunt(row: Row, bus: str, y1: complex, y0: complex) -> Shunt:
        on = reading.in_service(row)
        return Shunt(key=row.key, name=row.name, in_service=on, bus=bus, y1_siemens=y1, y0_siemens=y0)

    for row in reading.rows("shunt"):
        bus = reading.bus(row)
        mva = row.pair("p_mw", "q_mvar") * row.number("step", 1.0)
        if row.flag("step_dependency_table", default=False):
            mva = reading.step("shunt_characteristic_table", row, "step").pair("p_mw", "q_mvar")
        y = mva.conjugate() / row.positive("vn_kv", reading.kv(bus)) ** 2
        yield shunt(row, bus, y, y)
    for row in reading.rows("ward"):
        y = row.pair("pz_mw", "qz_mvar").conjugate() / reading.kv(reading.bus(row)) ** 2
        yield shunt(row, reading.bus(row), y, y)
    for row in filter(_is_loop, reading.rows("impedance")):
        bus = reading.ends(row)[0]
        base_siemens = row.positive("sn_mva") / reading.kv(bus) ** 2
        y1 = (row.pair("gf_pu", "bf_pu") + row.pair("gt_pu", "bt_pu")) * base_siemens
        y0 = (row.pair("gf0_pu", "bf0_pu") + row.pair("gt0_pu", "bt0_pu")) * base_siemens
        yield shunt(row, bus, y1, y1 if reading.balanced else y0 * LOOP_FACTOR)
