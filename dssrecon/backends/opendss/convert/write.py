"""Write a `Grid` as one DSS file."""

import math

from dssrecon.backends.opendss.convert.text import Names, Text, number, pair
from dssrecon.backends.opendss.convert.write_branches import write_series, write_shunt, write_transformers
from dssrecon.backends.opendss.engine.script import Script, script_from_text
from dssrecon.core.grid import Grid, Injection, Line, Source, Written, Zip, seen_from_closed_ends
from dssrecon.core.model import Model

# OpenDSS has no ideal source or line. This impedance drops under 1e-7 p.u. at any power that its level sees.
_IDEAL_OHM_PER_KV = 1e-8 * (0.6 + 0.8j)
_SHORTEST_LINE_OHM_PER_KV = 1e-7 * (0.6 + 0.8j)
# Without these, OpenDSS turns constant power into constant impedance away from nominal voltage.
_ANY_VOLTAGE = "VMinPU=0 VMaxPU=10"
_NEAR_BASES = 1.5


def write_opendss(grid: Grid) -> Written[str]:
    """Names stay as near the user's as is safe."""
    text = Text(grid)
    text.lines += ["Clear", f"Set DefaultBaseFrequency={number(grid.frequency_hz)}"]
    text.heading("Sources")
    for place, source in enumerate(sorted(grid.sources, key=lambda source: not source.in_service)):
        _source(text, source, first=not place)
    text.heading("Transformers. A reactor named after one is its core, or its path to earth.")
    write_transformers(text)
    _lines(text)
    text.heading("Shunts")
    for shunt in grid.shunts:
        write_shunt(text, shunt, "", shunt.bus, shunt.y1_siemens, shunt.y0_siemens)
    text.heading("Loads, generators and storage")
    for injection in grid.injections:
        _injection(text, injection)
    _buses(text)
    text.heading("Solution")
    text.lines += ["Set Tolerance=1e-9 MaxIterations=200", "Solve", ""]

    return Written(
        "\n".join(text.lines),
        text.bus | {key: text.bus[kept] for key, kept in grid.fused.items()},
        dict(text.elements),
        grid.warnings + text.notes.close(),
    )


def _at_least(z_ohm: complex, floor_ohm: complex) -> complex:
    return z_ohm if abs(z_ohm) >= abs(floor_ohm) else floor_ohm


def _source(text: Text, source: Source, *, first: bool) -> None:
    ideal_ohm = _IDEAL_OHM_PER_KV * source.kv
    z1, z2, z0 = (_at_least(z, ideal_ohm) for z in (source.z1_ohm, source.z2_ohm, source.z0_ohm))
    properties = (
        f"Bus1={text.bus[source.bus]} Phases=3 BasekV={number(source.kv)} pu={number(source.pu)} "
        f"Angle={number(source.angle_degree)} Z1={pair(z1)} Z0={pair(z0)}" + (f" Z2={pair(z2)}" if z2 != z1 else "")
    )
    if first:
        text.lines.append(f"New Circuit.{Names().give(text.grid.name)} {properties}")
        text.elements[source.key].append(text.name("Vsource", "source"))
        text.used.add(source.bus)
    else:
        text.new("Vsource", source, "", properties, on=[source.bus])


def _lines(text: Text) -> None:
    per_km = {line.key: _line_constants(text, line) for line in text.grid.lines}
    text.heading("Line codes, in ohms and nanofarads per km")
    codes: dict[str, str] = {}
    for line in text.grid.lines:
        if line.length_km and per_km[line.key] not in codes:
            name = text.name("LineCode", line.code or f"code{len(codes) + 1}")
            codes[per_km[line.key]] = name.partition(".")[2]
            text.lines.append(f"New {name} NPhases=3 Units=km {per_km[line.key]}")
    text.heading("Lines")
    for line in text.grid.lines:
        properties = f"Bus1={text.bus[line.buses[0]]} Bus2={text.bus[line.buses[1]]} "
        if line.length_km:
            properties += f"LineCode={codes[per_km[line.key]]} Length={number(line.length_km)} Units=km"
        else:
            properties += f"Phases=3 Length=1 {per_km[line.key]}"
        write_series(text, "Line", line, properties)
        # An OpenDSS line has capacitance, but no conductance.
        y1, y0 = (
            seen_from_closed_ends((y.real / 2, y.real / 2), line.z1_ohm, line.closed)
            for y in (line.y1_siemens, line.y0_siemens)
        )
        for side, bus in enumerate(line.buses):
            write_shunt(text, line, f"_leakage{side + 1}", bus, y1[side], y0[side])


def _line_constants(text: Text, line: Line) -> str:
    floor_ohm = _SHORTEST_LINE_OHM_PER_KV * text.grid.buses[line.buses[0]].kv
    if line.conducts and abs(line.z1_ohm) < abs(floor_ohm):
        text.notes.warn("A line with next to no impedance is given 0.1 microhm per kV", f"Line.{line.name}")
    length = line.length_km or 1.0
    z1, z0 = (_at_least(z, floor_ohm) / length for z in (line.z1_ohm, line.z0_ohm))
    c1, c0 = (y.imag / length / math.tau / text.grid.frequency_hz * 1e9 for y in (line.y1_siemens, line.y0_siemens))
    values = {"R1": z1.real, "X1": z1.imag, "R0": z0.real, "X0": z0.imag, "C1": c1, "C0": c0}
    if line.rated_amp:
        values |= {"NormAmps": line.rated_amp, "EmergAmps": line.rated_amp}
    return " ".join(f"{name}={number(value)}" for name, value in values.items())


def _injection(text: Text, injection: Injection) -> None:
    bus, kv = text.bus[injection.bus], text.grid.buses[injection.bus].kv
    connection = " Conn=Delta" if injection.delta else ""
    if injection.symmetric:
        shares = [("", f"Bus1={bus} Phases=3{connection} kV={number(kv)}", sum(injection.kva))]
    else:
        nodes = ("1.2", "2.3", "3.1") if injection.delta else ("1", "2", "3")
        across_kv = number(kv if injection.delta else kv / math.sqrt(3))
        used = [k for k in range(3) if injection.kva[k]]
        shares = [
            (
                f"_{'abc'[k]}" if len(used) > 1 else "",
                f"Bus1={bus}.{nodes[k]} Phases=1{connection} kV={across_kv}",
                injection.kva[k],
            )
            for k in used
        ]
    for suffix, place, kva in shares:
        kind, power = _power(injection, kva)
        text.new(kind, injection, suffix, f"{place} {power} {_ANY_VOLTAGE}", on=[injection.bus])


def _power(injection: Injection, kva: complex) -> tuple[str, str]:
    """The class that can draw this power, and its properties."""
    drawn = f"kW={number(kva.real)} kvar={number(kva.imag)}"
    if injection.zip != Zip():
        z_p, i_p, z_q, i_q = injection.zip
        shares = " ".join(map(number, (z_p, i_p, 1 - z_p - i_p, z_q, i_q, 1 - z_q - i_q, 0)))
        return "Load", f"{drawn} Model=8 ZIPV=[{shares}] VLowPU=0"
    if injection.kind == "load":
        return "Load", f"{drawn} Model=1 VLowPU=0"
    if injection.kind == "storage":
        rated_kw = max(injection.rated_kva or 0.0, abs(kva) * 1.001) or 1.0
        return "Storage", (
            f"kWRated={number(rated_kw)} kVA={number(rated_kw)} kWhRated={number(injection.capacity_kwh or rated_kw)} "
            f"%Stored=50 %IdlingkW=0 kW={number(-kva.real)} kvar={number(-kva.imag)}"
        )
    return "Generator", f"kW={number(-kva.real)} kvar={number(-kva.imag)} Model=1"


def _buses(text: Text) -> None:
    buses = [bus for key, bus in text.grid.buses.items() if key in text.used]
    bases = sorted({bus.kv for bus in buses}, reverse=True)
    text.heading("Voltage bases")
    text.lines += [f"Set VoltageBases=[{' '.join(map(number, bases))}]", "CalcVoltageBases"]
    # The engine gives each bus the base nearest its voltage, which may be the wrong one of two close ones.
    unsure = {kv for kv in bases for other in bases if other != kv and 1 / _NEAR_BASES < other / kv < _NEAR_BASES}
    text.lines += [f"SetkVBase Bus={text.bus[bus.key]} kVLL={number(bus.kv)}" for bus in buses if bus.kv in unsure]
    text.heading("Coordinates")
    text.lines += [f"SetBusXY Bus={text.bus[bus.key]} X={bus.xy[0]!r} Y={bus.xy[1]!r}" for bus in buses if bus.xy]


def as_script(grid: Grid) -> Model[Script]:
    model = write_opendss(grid).model(grid)
    return Model(script_from_text(model.native, "converted model"), model.buses, model.branches, model.warnings)
