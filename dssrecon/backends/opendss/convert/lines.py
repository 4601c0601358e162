"""Lines, reactors, capacitors and sources in sequence quantities, from their primitive admittances."""

import cmath
import math
from collections import defaultdict
from statistics import fmean

import numpy as np

from dssrecon.backends.opendss.convert.circuit import (
    SYMMETRY_TOLERANCE,
    Circuit,
    denoised,
    eliminate,
    in_sequences,
    inverse,
    nodal,
)
from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.model import equipment as branches
from dssrecon.backends.opendss.model.bases import ROOT_3
from dssrecon.backends.opendss.model.topology import conducting_paths
from dssrecon.core.arrays import Complexes
from dssrecon.core.grid import Line, Shunt, Source

_ROUNDING = 1e-13


def _along(matrix: Complexes, phasors: Complexes) -> complex:
    """A third of the power that the matrix takes under these phasors."""
    return complex(phasors.conj() @ matrix @ phasors) / 3


def read_line(circuit: Circuit, element: Element) -> Line | None:
    """Any series element. None for one that has no phase conductor."""
    size = element.conductors
    if element.name in circuit.enabled and not circuit.conducts(element):
        paths = conducting_paths(circuit.enabled[element.name])
        if any(circuit.topology.is_live(node) for path in paths for node in path):
            circuit.notes.refuse("A shunt's star point must be on the shunt's own bus", circuit.label(element))
    phases, neutrals = _conductors(circuit, element)
    if any(element.nodes[k][1] or element.nodes[k + size][1] for k in neutrals):  # or else the reduction is exact
        circuit.approximate(element, "explicit neutrals", "are Kron-reduced, as if earthed at every bus")
    if not phases:
        return None
    y_series = -element.y_siemens[:size, size:]
    z_ohm = inverse(y_series)[np.ix_(phases + neutrals, phases + neutrals)]
    z_ohm = eliminate(z_ohm, len(phases)) if neutrals else z_ohm
    y_shunt = 2 * (element.y_siemens[:size, :size] - y_series)[np.ix_(phases, phases)]
    phasors = np.array([circuit.phasor(element.nodes[k]) for k in phases])
    # Fewer conductors carry the same power with more current. This keeps their drop and their loss.
    z1, y1 = _along(z_ohm, phasors) * (3 / len(phases)) ** 2, _along(y_shunt, phasors)
    z0, y0 = z1, y1
    if len(phases) != 3:
        circuit.approximate(element, "laterals", "become three-phase lines with the same voltage drop and loss")
    else:
        (z_zero, z_positive, z_negative), z_coupling = in_sequences(z_ohm)
        (y_zero, _, _), y_coupling = in_sequences(y_shunt)
        if max(z_coupling / abs(z1), y_coupling * abs(z1) * 1e3) > SYMMETRY_TOLERANCE:
            circuit.approximate(element, "asymmetric impedance matrices", "are averaged, as if transposed")
        elif abs(z_negative - z_positive) > SYMMETRY_TOLERANCE * abs(z1):
            circuit.approximate(element, "impedances whose Z2 is not their Z1", "keep their Z1")
        if any(element.nodes[k][1] != element.nodes[k + size][1] for k in phases):
            circuit.approximate(element, "lines that exchange phases", "are connected straight through")
        if not circuit.balanced:
            z0, y0 = z_zero, y_zero

    length, code = None, ""
    if element.kind == "line":
        branch = branches.read_line(circuit.engine, element, circuit.topology, name="", buses=element.buses)
        length, code = branch.length_km, circuit.engine.Lines.LineCode()
        code = circuit.spellings.get(f"linecode.{code}", code)
    noise_siemens = _ROUNDING * float(abs(y_series).max())
    return Line(
        **circuit.identity(element),
        buses=(element.buses[0], element.buses[1]),
        closed=circuit.closed(element),
        z1_ohm=denoised(z1, _ROUNDING * abs(z1)),
        z0_ohm=denoised(z0, _ROUNDING * abs(z0)),
        y1_siemens=denoised(1j * y1.imag, noise_siemens),
        y0_siemens=denoised(1j * y0.imag, noise_siemens),
        length_km=length,
        rated_amp=element.rated_amp * len(phases) / 3 if element.rated_amp > 0 else None,
        code=code,
    )


def _conductors(circuit: Circuit, element: Element) -> tuple[list[int], list[int]]:
    """The places of the phases and of the neutrals. Any other conductor is open or dead."""
    size, conducts, opened = element.conductors, circuit.conducts(element), circuit.opened(element)
    phases, neutrals = [], []
    for k in range(size):
        ends = element.nodes[k], element.nodes[k + size]
        if conducts and (k in opened or k + size in opened):
            continue
        if not any(map(circuit.phasor, ends)):
            neutrals.append(k)
        elif not all(map(circuit.phasor, ends)) and conducts:
            circuit.notes.refuse(
                "These join a phase of one bus to the earth or neutral of another", circuit.label(element)
            )
        elif circuit.topology.is_live(ends[0]) or not conducts:
            phases.append(k)
    return phases, neutrals


def read_shunt(circuit: Circuit, element: Element) -> Shunt | None:
    """None for one that is on no live phase, such as the earthing of a neutral."""
    bus = element.buses[0]
    if element.name not in circuit.enabled or bus not in circuit.topology.live:
        circuit.notes.warn("Shunts that carry no current are left out", circuit.label(element))
        return None
    element = circuit.enabled[element.name]
    if not any(map(circuit.topology.is_live, element.nodes)):
        return None
    phases = [(bus, number) for number in circuit.topology.live[bus]]
    neutral = (bus, circuit.topology.neutral.get(bus, 0))
    stars = [node for node in dict.fromkeys(element.nodes) if node[1] and node not in (*phases, neutral)]
    y_siemens = eliminate(nodal([element], phases + stars), len(phases))
    # The engine leaves a picosiemens on an open conductor.
    noise = max(1e-11 * float(abs(y_siemens).max()), 1e-11)
    y1 = y0 = denoised(_along(y_siemens, np.array([circuit.phasor(node) for node in phases])), noise)
    if y1 or abs(y_siemens).max() > noise:
        values, coupling = in_sequences(y_siemens) if len(phases) == 3 else (np.array([y1]), math.inf)
        if coupling > SYMMETRY_TOLERANCE * abs(values).max():
            circuit.approximate(element, "shunts that differ by phase", "are spread evenly over three phases")
        elif not circuit.balanced and abs(values[0] - y1) > SYMMETRY_TOLERANCE * abs(y1):
            y0 = values[0] if abs(values[0]) > SYMMETRY_TOLERANCE * abs(y1) else 0j
    return Shunt(**circuit.identity(element), bus=bus, y1_siemens=y1, y0_siemens=complex(y0))


def read_sources(circuit: Circuit) -> tuple[Source, ...]:
    """The single-phase sources on one bus become one."""
    groups = defaultdict(list)
    for element in circuit.enabled.values():
        if element.kind != "vsource" or element.opened.issuperset(range(element.phases)):
            continue
        if element.opened or any(map(circuit.phasor, element.terminal(1))):
            circuit.notes.refuse("A source must be closed, and stand between a bus and earth", circuit.label(element))
        groups[element.name if element.phases == 3 else element.buses[0]].append(element)
    return tuple(_source(circuit, group) for group in groups.values())


def _source(circuit: Circuit, group: list[Element]) -> Source:
    first, sources = group[0], circuit.engine.Vsources
    settings = []
    for element in group:
        sources.Name(element.short_name)
        settings.append((sources.BasekV(), sources.PU(), sources.AngleDeg()))
    kv, _, angle_degree = settings[0]
    pu = fmean(own_kv / kv * own_pu for own_kv, own_pu, _ in settings)
    matrices = [inverse(element.y_siemens[: element.phases, : element.phases]) for element in group]
    if first.phases == 3:
        z0, z1, z2 = map(complex, in_sequences(matrices[0])[0])
        positive = circuit.value(first, "sequence").lower().startswith("pos")
        if not positive or [number for _, number in first.terminal(0)] != [1, 2, 3]:
            circuit.approximate(first, "sources whose phases are not in the order 1, 2, 3", "are put in that order")
        if any(number for _, number in first.terminal(1)):
            circuit.approximate(first, "sources on a neutral", "are earthed")
    else:
        if any(element.phases != 1 for element in group):
            circuit.notes.refuse("A source must have one phase or three", circuit.label(first))
        for element in group:
            circuit.approximate(element, "single-phase sources", "become one three-phase source at their mean voltage")
        kv *= ROOT_3
        angle_degree -= math.degrees(cmath.phase(circuit.phasor(first.nodes[0])))
        z0 = z1 = z2 = sum(complex(z[0, 0]) for z in matrices) * 3 / len(group) ** 2
    if circuit.balanced:
        z0 = z2 = z1
    return Source(
        **circuit.identity(first),
        bus=first.buses[0],
        kv=kv,
        pu=pu,
        angle_degree=angle_degree,
        z1_ohm=z1,
        z2_ohm=z2,
        z0_ohm=z0,
    )
