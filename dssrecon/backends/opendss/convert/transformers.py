"""Transformers and banks of them in sequence quantities, from their primitive admittances."""

import cmath
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from dssrecon.backends.opendss.convert.circuit import (
    SYMMETRY_TOLERANCE,
    Circuit,
    denoised,
    eliminate,
    in_sequences,
    nodal,
)
from dssrecon.backends.opendss.engine.elements import Element, Node
from dssrecon.backends.opendss.model.bases import ROOT_3, windings
from dssrecon.core.arrays import Complexes
from dssrecon.core.grid import Transformer, ZeroSequence

# The engine's guard against floating windings is a shunt of 1e-6 p.u., which moves a voltage by 4e-8.
_ANTIFLOAT_PU = 1.5e-6


def split_banks(elements: list[Element]) -> tuple[list[list[Element]], list[Element]]:
    """Each transformer as a bank, and all other elements.

    Single-phase units between the same two buses form one bank, with any jumper that stands in for a unit.
    """
    small = {frozenset(e.buses) for e in elements if e.kind == "transformer" and e.phases < 3}
    banks: dict[object, list[Element]] = defaultdict(list)
    others = []
    for element in elements:
        if element.kind == "transformer" and element.phases >= 3:
            banks[element.name].append(element)
        elif element.kind in ("transformer", "line") and element.phases < 3 and frozenset(element.buses) in small:
            banks[frozenset(element.buses)].append(element)
        else:
            others.append(element)
    return [sorted(bank, key=lambda element: element.kind == "line") for bank in banks.values()], others


def read_transformers(circuit: Circuit, banks: list[list[Element]], passive: list[Element]) -> tuple[Transformer, ...]:
    earthings = defaultdict(list)
    for element in passive:
        is_shunt = element.name in circuit.enabled and len(set(element.buses)) == 1
        if is_shunt and not any(map(circuit.phasor, element.nodes)):
            earthings[element.buses[0]].append(circuit.enabled[element.name])
    found: list[Transformer] = []
    for bank in banks:
        first, working = bank[0], list(filter(circuit.conducts, bank))
        if first.phases == 3 and len(first.buses) == len(set(first.buses)) == 2:
            found.append(_three_phase(circuit, first, earthings))
            continue
        if working and first.phases < 3 and len(set(first.buses)) == 2:
            found += _bank(circuit, working)
        elif working:
            circuit.notes.refuse("Only transformers between two buses can be converted", circuit.label(first))
        for element in bank:
            if element not in working:
                circuit.notes.warn(
                    "Transformers that carry no current and have no model are left out", circuit.label(element)
                )
    return tuple(found)


def _three_phase(circuit: Circuit, element: Element, earthings: dict[str, list[Element]]) -> Transformer:
    rated = windings(circuit.engine, element)
    taps, tap_step = _taps(circuit, element)
    phases = [sorted(element.terminal(side)[:3]) for side in (0, 1)]
    closed = circuit.closed(element)
    partly_open = all(closed) and any(place % element.conductors < 3 for place in circuit.opened(element))
    if circuit.conducts(element) and (partly_open or not all(map(circuit.topology.is_live, phases[0] + phases[1]))):
        circuit.notes.refuse(
            "A three-phase transformer must have all its phases live and closed", circuit.label(element)
        )
    stars = [node for node in dict.fromkeys(element.nodes) if node[1] and node not in phases[0] + phases[1]]
    earthing = [shunt for bus in element.buses for shunt in earthings.get(bus, ())]
    y_siemens = eliminate(nodal([element, *earthing], phases[0] + phases[1] + stars), 6)
    base = np.repeat([winding.kv * tap for winding, tap in zip(rated, taps, strict=True)], 3)
    y_pu = y_siemens * np.outer(base, base) * 1e3 / rated[0].kva

    phasors = np.zeros((6, 2), complex)
    for side in (0, 1):
        phasors[3 * side : 3 * side + 3, side] = [circuit.phasor(node) for node in phases[side]]
    positive = phasors.conj().T @ y_pu @ phasors / 3
    shift_degree = _snapped(-positive[1, 1] * positive[1, 0].conjugate())
    series = -positive[1, 0] * cmath.rect(1, math.radians(shift_degree))
    core = (_shunt_pu(positive[0, 0] - series, series), _shunt_pu(positive[1, 1] - series, series))
    transformer = Transformer(
        **circuit.identity(element),
        buses=(element.buses[0], element.buses[1]),
        closed=closed,
        kv=(rated[0].kv, rated[1].kv),
        kva=rated[0].kva,
        z_pu=denoised(1 / series, 1e-12 / abs(series)),
        shift_degree=shift_degree,
        taps=taps,
        tap_step=tap_step,
        core_pu=core,
    )
    if circuit.balanced:
        return transformer
    return replace(transformer, zero=_zero_sequence(circuit, element, y_pu, transformer))


def _taps(circuit: Circuit, element: Element) -> tuple[tuple[float, float], float]:
    transformers = circuit.engine.Transformers
    transformers.Name(element.short_name)
    taps, step = [], 0.0
    for winding in (1, 2):
        transformers.Wdg(winding)
        taps.append(transformers.Tap())
        if taps[-1] != 1 and transformers.NumTaps():
            step = (transformers.MaxTap() - transformers.MinTap()) / transformers.NumTaps()
    return (taps[0], taps[1]), step


def _snapped(phasor: complex) -> float:
    """Its angle in degrees, to the nearest hour of the clock."""
    return round(math.degrees(cmath.phase(phasor)) / 30) * 30.0 % 360


def _shunt_pu(y_pu: complex, series: complex) -> complex:
    return denoised(y_pu, 1e-13 * abs(series)) if abs(y_pu) > _ANTIFLOAT_PU else 0j


def _zero_sequence(circuit: Circuit, element: Element, y_pu: Complexes, transformer: Transformer) -> ZeroSequence:
    blocks = [in_sequences(y_pu[3 * i : 3 * i + 3, 3 * j : 3 * j + 3]) for i, j in ((0, 0), (1, 1), (1, 0))]
    if max(coupling for _, coupling in blocks) > SYMMETRY_TOLERANCE / abs(transformer.z_pu):
        circuit.approximate(element, "transformers that reverse the phase order", "are connected in order")
    first, second, mutual = (complex(values[0]) for values, _ in blocks)
    series = -mutual if abs(mutual * transformer.z_pu) > SYMMETRY_TOLERANCE else 0j
    earth = [
        _shunt_pu(y - series - core, 1 / transformer.z_pu)
        for y, core in zip((first, second), transformer.core_pu, strict=True)
    ]
    return ZeroSequence(1 / series if series else None, (earth[0], earth[1]))


def _bank(circuit: Circuit, bank: list[Element]) -> list[Transformer]:
    """Equal shares of the three-phase transformer that has the bank's mean ratio and its losses."""
    buses = bank[0].buses[:2]
    touched = {node for element in bank for node in element.nodes}
    sides: list[list[Node]] = [[(bus, n) for n in circuit.topology.live[bus] if (bus, n) in touched] for bus in buses]
    size = len(sides[0])
    y_siemens = nodal(bank, sides[0] + sides[1])
    sending = np.array([circuit.phasor(node) for node in sides[0]])
    z_ohm = np.linalg.pinv(y_siemens[size:, size:], rcond=1e-7)
    open_volt = -z_ohm @ y_siemens[size:, :size] @ sending
    receiving = open_volt / abs(open_volt)
    ratio = float(abs(open_volt).mean())
    short_ohm = complex(receiving.conj() @ z_ohm @ receiving) * 3 / len(receiving) ** 2
    core_siemens = complex(sending.conj() @ y_siemens[:size] @ np.concatenate([sending, open_volt])) / 3
    shift_degree = 0.0
    if size == len(receiving) == 3:
        shift_degree = _snapped(complex(open_volt.conj() @ [circuit.phasor(node) for node in sides[1]]))

    kv = circuit.kv[buses[0]], circuit.kv[buses[1]]
    found = []
    for element in bank:
        circuit.approximate(
            element, "single-phase transformers", "become three-phase ones, each with the mean ratio of its bank"
        )
        rated = element.kind == "transformer"
        kva = windings(circuit.engine, element)[0].kva if rated else element.rated_amp * kv[0] / ROOT_3 or 1e3
        share = Transformer(
            **circuit.identity(element),
            buses=(buses[0], buses[1]),
            kv=kv,
            kva=kva,
            z_pu=1j,
            shift_degree=shift_degree,
            taps=(1.0, round(ratio * kv[0] / kv[1], 12)),
            tap_step=_taps(circuit, element)[1] if rated else 0.0,
        )
        z_pu = short_ohm * len(bank) / share.base_ohm(1)
        core_pu = _shunt_pu(core_siemens / len(bank) * share.base_ohm(0), 1 / z_pu)
        found.append(replace(share, z_pu=z_pu, core_pu=(core_pu, 0j)))
    return found
