"""Loads, generators and stores, at the power that each has when OpenDSS solves the model."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np

from dssrecon.backends.opendss.convert.circuit import Circuit, denoised
from dssrecon.backends.opendss.engine.elements import INJECTORS, Element, Node, as_complex
from dssrecon.backends.opendss.model.bases import ROOT_3
from dssrecon.backends.opendss.model.equipment import is_delta, node_pairs
from dssrecon.core.arrays import Complexes
from dssrecon.core.grid import Injection, Zip

_KINDS: dict[str, Literal["load", "generator", "pv", "storage"]] = {
    "load": "load",
    "generator": "generator",
    "pvsystem": "pv",
    "storage": "storage",
}
_ZIP_MODELS = {2: Zip(1, 0, 1, 0), 3: Zip(0, 0, 1, 0), 5: Zip(0, 1, 0, 1)}
_FROZEN = "Where power depends on voltage in a way that is not carried over, it is fixed as OpenDSS solves it"
_LAST_DIGIT = 1e-9  # of a solved power, relative to its size


def read_injections(circuit: Circuit, without: Collection[str]) -> tuple[Injection, ...]:
    """Solves the circuit, after disabling what is on the buses in `without`."""
    elements = _kept(circuit, {bus.lower() for bus in without})
    if not elements:
        return ()
    if not _solve(circuit):
        cause = "OpenDSS does not converge, so whatever depends on voltage has the power of its first iteration"
        circuit.notes.warn(cause, f"Circuit.{circuit.engine.Circuit.Name()}")

    by_bus = defaultdict(list)
    for element in elements:
        by_bus[element.buses[0]].append((element, *_read(circuit, element)))
    found = {}
    for group in by_bus.values():
        # runpp gives all the power on a bus one voltage dependence, and runpp_3ph none.
        shared = circuit.balanced and len({shares for _, _, shares, _ in group}) == 1
        for element, injection, shares, volt_pu in group:
            if shares and shared:
                injection = _at_nominal_voltage(injection, shares, volt_pu)
            elif shares != Zip():
                circuit.notes.warn(_FROZEN, circuit.label(element))
            found[element.name] = injection
    return tuple(found[element.name] for element in elements)


def _solve(circuit: Circuit) -> bool:
    """Whether it converges. Rounding can keep a model from the last digits, so there is a second try."""
    engine = circuit.engine
    for settings in ("tolerance=1e-10 maxiterations=500", "tolerance=1e-6", "maxiterations=1"):
        engine.Text.Command(f"set mode=snapshot controlmode=off {settings}")  # setting the mode starts afresh
        engine.Solution.SolveNoControl()
        if engine.Solution.Converged() and np.isfinite(engine.Circuit.AllBusVolts()).all():
            return True
    return False


def _kept(circuit: Circuit, without: set[str]) -> list[Element]:
    kept = []
    for element in circuit.enabled.values():
        if element.kind not in INJECTORS:
            continue
        if element.buses[0] in without:
            pass
        elif not any(
            circuit.topology.is_live(node) and k not in element.opened for k, node in enumerate(element.nodes)
        ):
            circuit.notes.warn("Loads and generators that no source reaches are left out", circuit.label(element))
        elif element.kind not in _KINDS:
            circuit.notes.refuse("The converter has no model of these elements", circuit.label(element))
        elif element.opened:
            circuit.notes.refuse(
                "A load or generator with an open conductor cannot be converted", circuit.label(element)
            )
        else:
            kept.append(element)
            continue
        circuit.engine.Circuit.SetActiveElement(element.name)
        circuit.engine.CktElement.Enabled(False)
    return kept


def _read(circuit: Circuit, element: Element) -> tuple[Injection, Zip | None, float]:
    """The injection at its solved power, its voltage dependence if that has a form, and its voltage."""
    pairs = node_pairs(element, delta=is_delta(circuit.engine, element))
    volt = dict(zip(element.nodes, as_complex(circuit.engine.CktElement.Voltages()), strict=True))
    amp = as_complex(circuit.engine.CktElement.Currents())
    across = np.array([volt[first] - volt.get(second, 0j) for first, second in pairs])
    delta = all(circuit.topology.is_live(node) for pair in pairs for node in pair)
    shares = _voltage_dependence(circuit, element, abs(across), delta=delta)
    total_kva = complex(np.array([volt[node] for node in element.nodes]) @ amp.conj()) / 1e3
    if shares == Zip() and all(circuit.topology.is_live(first) for first, _ in pairs):
        powers = np.full(len(pairs), total_kva / len(pairs))
    else:
        powers = across * _branch_amp(amp, len(pairs), delta=delta).conj() / 1e3

    kva = _by_phase(circuit, element, pairs, powers)
    if circuit.balanced:
        if max(abs(share - kva[0]) for share in kva) > 1e-6 * abs(kva[0]):
            circuit.notes.warn(
                "Unequal loads and generators are spread evenly over three phases", circuit.label(element)
            )
        kva = [sum(kva) / 3] * 3
    injection = Injection(
        **circuit.identity(element),
        bus=element.buses[0],
        kind=_KINDS[element.kind],
        kva=(kva[0], kva[1], kva[2]),
        delta=delta and not circuit.balanced,
        rated_kva=float(circuit.value(element, "kva")) if element.kind in ("pvsystem", "storage") else None,
        capacity_kwh=float(circuit.value(element, "kwhrated")) if element.kind == "storage" else None,
    )
    spans = [abs(circuit.phasor(first) - circuit.phasor(second)) or 1.0 for first, second in pairs]
    return injection, shares, float((abs(across) / spans).mean()) * ROOT_3 / 1e3 / circuit.kv[element.buses[0]]


def _by_phase(circuit: Circuit, element: Element, pairs: list[tuple[Node, Node]], powers: Complexes) -> list[complex]:
    kva = [0j, 0j, 0j]
    for pair, power in zip(pairs, powers, strict=True):
        live = [node[1] for node in pair if circuit.topology.is_live(node)]
        if len(live) == 1 and all(number for _, number in pair):
            circuit.approximate(element, "loads and generators on a neutral", "are connected to earth")
        if any(number > 3 for number in live):
            circuit.approximate(element, "loads and generators on a live node above 3", "are moved to the phases")
        if live:
            phase = live[-1] if (live[-1] - live[0]) % 3 == 2 else live[0]  # 3-1 comes third, either way round
            kva[(phase - 1) % 3] += denoised(complex(power) * len(pairs), _LAST_DIGIT * abs(power)) / len(pairs)
    return kva


def _branch_amp(amp: Complexes, count: int, *, delta: bool) -> Complexes:
    """From the currents in the conductors. One that circulates in a closed delta is not seen from outside."""
    if not delta:
        return amp[:count]
    if count == len(amp):
        return np.asarray((amp - np.roll(amp, -1)) / count)
    return np.cumsum(amp[:count])


def _voltage_dependence(circuit: Circuit, element: Element, across_volt: Complexes, *, delta: bool) -> Zip | None:
    """None if it is not a mix of constant impedance, current and power at this voltage."""
    model = {"constantpq": 1, "constantz": 2}.get(text := circuit.value(element, "model").lower()) or int(text)
    if model == 2 and element.kind == "load":
        return _ZIP_MODELS[2]
    rated_volt = float(circuit.value(element, "kv")) * 1e3 / (1 if delta or element.phases == 1 else ROOT_3)
    low, high = (float(circuit.value(element, name)) * rated_volt for name in ("vminpu", "vmaxpu"))
    if element.kind == "load":
        low = max(low, float(circuit.value(element, "vlowpu")) * rated_volt)
    if across_volt.min() < low or across_volt.max() > high or circuit.engine.Solution.LoadModel() != 1:
        return None
    if model == 1:
        return Zip()
    if element.kind != "load":
        return None
    if model == 8:
        circuit.engine.Loads.Name(element.short_name)
        z_p, i_p, _, z_q, i_q, _, _ = shares = circuit.engine.Loads.ZipV()
        on_base = math.isclose(rated_volt * (1 if delta else ROOT_3), circuit.kv[element.buses[0]] * 1e3, rel_tol=1e-6)
        return Zip(z_p, i_p, z_q, i_q) if on_base and min(shares) >= 0 else None
    return _ZIP_MODELS.get(model)


def _at_nominal_voltage(injection: Injection, shares: Zip, volt_pu: float) -> Injection:
    p, q = (1 + z * (volt_pu**2 - 1) + i * (volt_pu - 1) for z, i in (shares[:2], shares[2:]))
    kva = complex(injection.kva[0].real / p, injection.kva[0].imag / q)
    return replace(injection, kva=(kva, kva, kva), zip=shares)
