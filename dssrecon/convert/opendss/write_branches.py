"""Write transformers, and the switching and shunts that any branch may need, as DSS text."""

from collections import defaultdict

from dssrecon.convert.grid import Part, Series, Transformer, ZeroSequence
from dssrecon.convert.opendss.text import Text, number, pair

# Rolling the phases of the first winding adds 0, 120 or 240 degrees to the lag of the second.
_ROLLS = ("", ".2.3.1", ".3.1.2")
# A sequence impedance that stands in for an open circuit, relative to the other: any more is lost in rounding.
_OPEN = 1e8
_NEGLIGIBLE_PU = 1e-7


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
    else:
        size = f"Z1={pair(1 / (y1 or y0 / _OPEN))} Z0={pair(1 / (y0 or y1 / _OPEN))}"
    text.new(kind, part, suffix, f"{place} {size}", on=[bus])


def write_transformers(text: Text) -> None:
    shifts = {transformer.key: _nearest_shift(transformer) for transformer in text.grid.transformers}
    _check_shifts(text, shifts)
    for transformer in text.grid.transformers:
        _transformer(text, transformer, shifts[transformer.key])


def _nearest_shift(transformer: Transformer) -> int:
    """Of those that star and delta windings give. None of them reverses a winding, as 180 degrees needs."""
    passes_zero = transformer.zero is not None and transformer.zero.through_pu is not None
    possible = [0] if passes_zero else [0, 120, 240, *range(30, 360, 60)]
    return min(possible, key=lambda shift: abs(_wrapped(transformer.shift_degree - shift)))


def _wrapped(degree: float) -> float:
    return (degree + 180) % 360 - 180


def _check_shifts(text: Text, shifts: dict[str, int]) -> None:
    """A shift that we cannot give only turns the angles behind it, unless it drives a current round a loop."""
    grid = text.grid
    lost = {t.key: _wrapped(t.shift_degree - shifts[t.key]) for t in grid.transformers if t.conducts}
    changed = [t for t in grid.transformers if abs(lost.get(t.key, 0.0)) > 1e-9]
    neighbours = defaultdict(list)
    for part in (*grid.lines, *grid.transformers):
        if part.conducts:
            neighbours[part.buses[0]].append((part.buses[1], lost.get(part.key, 0.0)))
            neighbours[part.buses[1]].append((part.buses[0], -lost.get(part.key, 0.0)))
    turned = {source.bus: 0.0 for source in grid.sources if source.in_service}
    waiting, looped = list(turned), False
    while waiting:
        bus = waiting.pop()
        for other, degree in neighbours[bus]:
            if other not in turned:
                turned[other] = turned[bus] + degree
                waiting.append(other)
            looped |= abs(_wrapped(turned[other] - turned[bus] - degree)) > 1e-9
    for transformer in changed:
        label = f"{transformer.name} ({transformer.shift_degree:g} degrees)"
        if looped:
            text.notes.refuse("OpenDSS windings cannot give this phase shift, and it drives a flow round a loop", label)
        else:
            text.notes.warn(
                "OpenDSS windings cannot give this phase shift, so the angles behind it are turned. "
                "Under balanced load nothing else changes",
                f"{label} written as {shifts[transformer.key]}",
            )


def _transformer(text: Text, transformer: Transformer, shift: int) -> None:
    z_pu, delta_star = transformer.z_pu, shift % 60 == 30
    own = ZeroSequence(None, (0j, 1 / z_pu)) if delta_star else ZeroSequence(z_pu)
    zero = transformer.zero or own
    star_star = zero.through_pu is not None
    leads = shift % 120 == 90
    first, second = (text.bus[bus] for bus in transformer.buses)
    # A star point that is earthed through an impedance adds three times that to the zero sequence.
    star_ohm = 0j
    if zero.through_pu is not None and abs(zero.through_pu - z_pu) > _NEGLIGIBLE_PU:
        star_ohm = (zero.through_pu - z_pu) * transformer.base_ohm(0) / 3
    nodes = ".1.2.3.4" if star_ohm else _ROLLS[(shift + 30) % 360 // 120]
    connections = "Delta Wye" if delta_star else "Wye Wye" if star_star else "Delta Delta"
    properties = [
        f"Phases=3 Windings=2 Buses=[{first}{nodes} {second}] Conns=[{connections}]",
        *(["LeadLag=Lead"] if leads else []),
        f"kVs=[{' '.join(map(number, transformer.kv))}] kVAs=[{number(transformer.kva)} {number(transformer.kva)}]",
        f"%LoadLoss={number(z_pu.real * 100)} XHL={number(z_pu.imag * 100)}",
        *([f"Taps=[{' '.join(map(number, transformer.taps))}]"] if transformer.taps != (1, 1) else []),
        # The engine's guard against floating windings is a shunt, so it is kept too small to matter.
        "ppm_Antifloat=0.001",
    ]
    if delta_star and transformer.kv[0] < transformer.kv[1]:
        # The engine applies its lead or lag to the winding with the lower voltage.
        properties[1 : 1 + leads] = [] if leads else ["LeadLag=Lead"]
    write_series(text, "Transformer", transformer, " ".join(properties))

    for side, core in enumerate(transformer.core_siemens()):
        bus = transformer.buses[side]
        write_shunt(text, transformer, f"_core{side + 1}", bus, core, core)
        earth_pu = zero.earth_pu[side] - (own.earth_pu[side] if delta_star else 0)
        if transformer.closed[side] and abs(earth_pu * z_pu) > _NEGLIGIBLE_PU:
            write_shunt(text, transformer, f"_earth{side + 1}", bus, 0j, earth_pu / transformer.base_ohm(side))
    if star_ohm:
        star = f"Bus1={first}.4 Phases=1 R={number(star_ohm.real)} X={number(star_ohm.imag)}"
        text.new("Reactor", transformer, "_star", star, on=transformer.buses[:1])
