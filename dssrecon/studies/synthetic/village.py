"""A synthetic village, as an OpenDSS master: three streets, with a service line to each home."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

TAP_STEP = 0.025
# By type: its phases, and R and X in ohm/km. The zero sequence has four times as much.
CABLES = {"trunk": (3, 0.21, 0.08), "street": (3, 0.44, 0.08), "service3": (3, 1.2, 0.09), "service": (1, 2.4, 0.18)}
_STREETS, _TRUNK_POLES = 3, 3
_THREE_PHASE_SHARE = 0.1


class Span(NamedTuple):
    name: str
    start: str
    end: str
    cable: str
    length_m: float
    at: complex  # where its end is, in metres


class Home(NamedTuple):
    id: str
    bus: str
    phases: str


def lay_out(count: int, random: np.random.Generator) -> tuple[list[Span], list[Home]]:
    """Two homes to a pole."""
    spans, homes = [], []
    ends, ways = [("bar", 0j)] * _STREETS, np.exp(2j * np.pi * np.arange(_STREETS) / _STREETS)
    for number in range(count):
        pole, side = divmod(number, 2)
        street = pole % _STREETS
        if not side:
            (before, at), length_m = ends[street], round(random.uniform(30, 50))
            ways[street] *= np.exp(0.2j * random.standard_normal())
            ends[street] = f"pole{pole + 1}", at + length_m * ways[street]
            cable = "trunk" if pole // _STREETS < _TRUNK_POLES else "street"
            spans.append(Span(f"main{pole + 1}", before, ends[street][0], cable, length_m, ends[street][1]))
        phases = "123" if random.random() < _THREE_PHASE_SHARE else str(random.integers(1, 4))
        homes.append(home := Home(f"H{number + 1}", f"home{number + 1}", phases))
        (before, at), length_m = ends[street], round(random.uniform(12, 25))
        at += length_m * ways[street] * (1j if side else -1j)
        spans.append(
            Span(f"to_{home.bus}", before, home.bus, "service3" if len(phases) > 1 else "service", length_m, at)
        )
    return spans, homes


def master(spans: Sequence[Span], homes: Sequence[Home], factors: Mapping[str, float], taps: int = 0) -> str:
    """`factors` multiply the lengths, by name."""
    kva, nodes = 4 * len(homes), {one.bus: ".".join(["", *one.phases]) for one in homes}
    lines = [
        "! A synthetic village, made by dssrecon.",
        "Clear",
        "Set DefaultBaseFrequency=50",
        "New Circuit.Village bus1=grid basekV=20 pu=1.02 MVAsc3=200 MVAsc1=200",
        f"New Transformer.T buses=[grid bar] conns=[delta wye] kVs=[20 0.4] kVAs=[{kva} {kva}] XHL=4 "
        f"Wdg=1 MinTap=0.95 MaxTap=1.05 NumTaps=4 Tap={1 + TAP_STEP * taps:g}",
    ]
    for name, (phases, r, x) in CABLES.items():
        zero = 4 if phases == 3 else 1
        ohms = f"R1={r} X1={x} R0={zero * r:g} X0={zero * x:g} C1=0 C0=0"
        lines.append(f"New LineCode.{name} nphases={phases} {ohms} units=km normamps={round(130 / r**0.5)}")
    for one in spans:
        own, length_m = nodes.get(one.end, ""), one.length_m * factors.get(one.name, 1.0)
        ends = f"bus1={one.start}{own} bus2={one.end}{own} phases={CABLES[one.cable][0]}"
        lines.append(f"New Line.{one.name} {ends} linecode={one.cable} length={length_m:.5g} units=m")
    for home in homes:
        kv = 0.4 if len(home.phases) > 1 else 0.23
        lines.append(f"New Load.{home.id} bus1={home.bus}{nodes[home.bus]} phases={len(home.phases)} kV={kv} kW=1")
    lines += ["Set VoltageBases=[20 0.4]", "CalcVoltageBases"]
    places = {"grid": -15 + 0j, "bar": 0j} | {one.end: one.at for one in spans}
    return "\n".join([*lines, *(f"SetBusXY {bus} {at.real:.1f} {at.imag:.1f}" for bus, at in places.items()), ""])
