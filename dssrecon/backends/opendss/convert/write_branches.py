"""Write transformers, and the switching and shunts that any branch may need, as DSS text."""

from collections import defaultdict, deque

from dssrecon.backends.opendss.convert.text import Text, number, pair
from dssrecon.core.grid import Grid, Part, Series, Transformer

# Rolling the phases of the first winding adds 0, 120 or 240 degrees to the lag of the second.
_ROLLS = ("", ".2.3.1", ".3.1.2")
# A sequence impedance that stands in for an open circuit, relative to the other: any more is lost in rounding.
_OPEN = 1e8
_NEGLIGIBLE_PU = 1e-7
_NEGLIGIBLE_EARTH_PU = 1e-5
_ALIKE = 20
_NEGLIGIBLE_DEGREE = 1e-9


def write_series(text: Text, kind: str, part: Series, properties: str) -> None:
    closed_buses = [bus for bus, closed in zip(part.buses, part.closed, strict=True) if closed]
    name = text.new(kind, part, "", properties, on=closed_buses)
    text.lines += [f"Open {name} Term={side + 1}" for side in (0, 1) if not part.closed[side]]


def write_shunt(text: Text, part: Part, suffix: str, bus: str, y1: complex, y0: complex) -> None:
    """An admittance in siemens, as the plainest element that has it. Nothing if it is zero."""
    if not y1 and not y0:
        return
    kind, place = "Reactor", f"Bus1={text.bus[bus]} Phases=3"
    if y1.imag > 0 and not y1.real and y0 in (0, y1):
        kv = text.grid.buses[bus].kv
        kind = "Capacitor"
        size = f"kV={number(kv)} kvar={number(y1.imag * kv**2 * 1e3)}" + ("" if y0 else " Conn=Delta")
    elif y0 == y1:
        size = f"R={number((1 / y1).real)} X={number((1 / y1).imag)}"
    elif not y0:
        size = f"Conn=Delta R={number((3 / y1).real)} X={number((3 / y1).imag)}"
    elif 1 / _ALIKE < abs(y1 / y0) < _ALIKE:
        size = f"Z1={pair(1 / y1)} Z0={pair(1 / y0)}"
    else:
        # The engine's Z1 and Z0 properties leak into each other by 5e-7, so unlike ones go in as a matrix.
        z1, z0 = 1 / (y1 or y0 / _OPEN), 1 / y0
        own, mutual = (z0 + 2 * z1) / 3, (z0 - z1) / 3
        text.lines.append(f"! Z0={pair(z0)} ohms, and " + (f"Z1={pair(z1)}:" if y1 else "open in the other sequences:"))
        size = " ".join(
            f"{name}Matrix=[{a!r} | {b!r} {a!r} | {b!r} {b!r} {a!r}]"
            for name, a, b in (("R", own.real, mutual.real), ("X", own.imag, mutual.imag))
        )
    text.new(kind, part, suffix, f"{place} {size}", on=[bus])


def write_transformers(text: Text) -> None:
    transformers = text.grid.transformers
    shifts = {transformer.key: _nearest_shift(transformer) for transformer in transformers}
    lost = {t.key: _wrapped(t.shift_degree - shifts[t.key]) for t in transformers}
    turned, looped = _walk(text.grid, lost)
    reached = {bus: place for place, bus in enumerate(turned)}
    for transformer in transformers:
        if abs(lost[transformer.key]) > _NEGLIGIBLE_DEGREE:
            _report_shift(text, transformer, shifts[transformer.key], looped=looped and transformer.conducts)
        first, second = (reached.get(bus, 0) for bus in transformer.buses)
        _transformer(text, transformer, shifts[transformer.key], fed_side=int(first <= second))


def _nearest_shift(transformer: Transformer) -> int:
    """Of those that star and delta windings give. None of them reverses a winding, as 180 degrees needs."""
    passes_zero = transformer.zero is not None and transformer.zero.through_pu is not None
    possible = [0] if passes_zero else [0, 120, 240, *range(30, 360, 60)]
    return min(possible, key=lambda shift: abs(_wrapped(transformer.shift_degree - shift)))


def _wrapped(degree: float) -> float:
    return (degree + 180) % 360 - 180


def _walk(grid: Grid, lost_degree: dict[str, float]) -> tuple[dict[str, float], bool]:
    """The shift lost on the way to each bus, nearest to a source first, and whether two ways disagree."""
    neighbours = defaultdict(list)
    for part in (*grid.lines, *grid.transformers):
        if part.conducts:
            neighbours[part.buses[0]].append((part.buses[1], lost_degree.get(part.key, 0.0)))
            neighbours[part.buses[1]].append((part.buses[0], -lost_degree.get(part.key, 0.0)))
    turned = {source.bus: 0.0 for source in grid.sources if source.in_service}
    waiting, looped = deque(turned), False
    while waiting:
        bus = waiting.popleft()
        for other, degree in neighbours[bus]:
            if other not in turned:
                turned[other] = turned[bus] + degree
                waiting.append(other)
            looped |= abs(_wrapped(turned[other] - turned[bus] - degree)) > _NEGLIGIBLE_DEGREE
    return turned, looped


def _report_shift(text: Text, transformer: Transformer, shift: int, *, looped: bool) -> None:
    cause = "OpenDSS windings cannot give this phase shift"
    label = f"{transformer.key} ({transformer.shift_degree:g} degrees)"
    if looped:
        text.notes.refuse(f"{cause}, and it drives a flow round a loop", label)
    else:
        effect = "so the angles behind it are turned. Under balanced load nothing else changes"
        text.notes.warn(f"{cause}, {effect}", f"{label} written as {shift}")


def _transformer(text: Text, transformer: Transformer, shift: int, *, fed_side: int) -> None:
    """Windings that give the shift, and helpers for whatever their own zero sequence lacks."""
    z_pu, zero = transformer.z_pu, transformer.zero
    connections, own_earth_pu = ["Delta", "Delta"], [0j, 0j]
    if shift % 60:
        star_side = fed_side if zero is None else 1
        connections[star_side], own_earth_pu[star_side] = "Wye", 1 / z_pu
    elif zero is None or zero.through_pu is not None:
        connections = ["Wye", "Wye"]
    first, second = (text.bus[bus] for bus in transformer.buses)
    # A star point that is earthed through an impedance adds three times that to the zero sequence.
    star_ohm = 0j
    if zero and zero.through_pu is not None and abs(zero.through_pu - z_pu) > _NEGLIGIBLE_PU:
        star_ohm = (zero.through_pu - z_pu) * transformer.base_ohm(0) / 3
    nodes = ".1.2.3.4" if star_ohm else _ROLLS[(shift + 30) % 360 // 120]
    # The engine's lead or lag is that of the winding with the lower voltage.
    leads = shift % 60 and (shift % 120 == 90) == (transformer.kv[0] >= transformer.kv[1])
    kvs, kvas, taps = (" ".join(map(number, v)) for v in (transformer.kv, [transformer.kva] * 2, transformer.taps))
    properties = [
        f"Phases=3 Windings=2 Buses=[{first}{nodes} {second}] Conns=[{' '.join(connections)}]",
        *(["LeadLag=Lead"] if leads else []),
        f"kVs=[{kvs}] kVAs=[{kvas}] %LoadLoss={number(z_pu.real * 100)} XHL={number(z_pu.imag * 100)}",
        *([f"Taps=[{taps}]"] if transformer.taps != (1, 1) else []),
        # The engine's guard against floating windings is a shunt, so it is kept too small to matter.
        "ppm_Antifloat=0.001",
    ]
    write_series(text, "Transformer", transformer, " ".join(properties))

    for side, core in enumerate(transformer.core_siemens()):
        bus = transformer.buses[side]
        earth_pu = zero.earth_pu[side] - own_earth_pu[side] if zero and transformer.closed[side] else 0j
        earth = earth_pu / transformer.base_ohm(side) if abs(earth_pu) > _NEGLIGIBLE_EARTH_PU else 0j
        if abs(earth) < 2 * abs(core):  # small enough to be the core's own zero sequence
            is_delta = abs(core + earth) * transformer.base_ohm(side) < _NEGLIGIBLE_EARTH_PU
            write_shunt(text, transformer, f"_core{side + 1}", bus, core, 0j if is_delta and earth else core + earth)
        else:
            write_shunt(text, transformer, f"_core{side + 1}", bus, core, core)
            write_shunt(text, transformer, f"_earth{side + 1}", bus, 0j, earth)
    if star_ohm:
        star = f"Bus1={first}.4 Phases=1 R={number(star_ohm.real)} X={number(star_ohm.imag)}"
        text.new("Reactor", transformer, "_star", star, on=transformer.buses[:1])
