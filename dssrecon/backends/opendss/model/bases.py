"""Voltage bases: the model's own where they fit its nameplates, or else taken from those."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.topology import TRANSFORMERS, Topology, levels
from dssrecon.errors import listing

ROOT_3 = math.sqrt(3)
# The engine picks from these when a model lists no bases, so a match with one is no choice of the user's.
_ENGINE_BASES_KV = (0.208, 0.48, 12.47, 13.8, 24.9, 34.5, 115.0, 230.0)
# Nameplate over base. A 433 V transformer on a 400 V base is usual; on a 480 V base it is a mistake.
_CHOSEN_FIT = (0.91, 1.15)
_CHANCE_FIT = (0.99, 1.01)


class Winding(NamedTuple):
    kv: float
    kva: float
    delta: bool


def windings(engine: Engine, transformer: Element) -> list[Winding]:
    engine.Circuit.SetActiveElement(transformer.name)
    kvs, kvas, connections = (
        engine.Properties.Value(name).strip("[]() ").replace(",", " ").split() for name in ("kvs", "kvas", "conns")
    )
    return [
        Winding(float(kv), float(kva), connection.lower() == "delta")
        for kv, kva, connection in zip(kvs, kvas, connections, strict=True)
    ]


def voltage_bases(
    engine: Engine, elements: Sequence[Element], topology: Topology
) -> tuple[dict[str, float], list[str]]:
    """Each live bus's base in volts phase to neutral, and warnings about those that were mended."""
    listed_kv = [round(kv, 6) for kv in engine.Settings.VoltageBases()]
    unlisted = set(listed_kv) <= set(_ENGINE_BASES_KV) and len(listed_kv) >= len(_ENGINE_BASES_KV) - 1
    bases = {}
    mended = defaultdict(list)
    for bus, nameplate_volt in _nameplates_volt(engine, elements, topology).items():
        engine.Circuit.SetActiveBus(bus)
        own_volt = engine.Bus.kVBase() * 1e3
        by_chance = unlisted and round(own_volt * ROOT_3 / 1e3, 6) in _ENGINE_BASES_KV
        low, high = _CHANCE_FIT if by_chance else _CHOSEN_FIT
        if low * own_volt <= nameplate_volt <= high * own_volt:
            bases[bus] = own_volt
        else:
            bases[bus] = nameplate_volt
            mended[round(own_volt * ROOT_3), round(nameplate_volt * ROOT_3)].append(bus)
    warnings = [
        f"The voltage base is {f'{own} V, which does not fit,' if own else 'missing'} at {len(buses)} "
        f"of the buses ({listing(buses, 3)}). Using the nameplate's {used} V line to line."
        for (own, used), buses in mended.items()
    ]
    return bases, warnings


def _nameplates_volt(engine: Engine, elements: Sequence[Element], topology: Topology) -> dict[str, float]:
    """For each level between transformers, the rating on it that lies nearest its no-load voltage."""
    ratings: dict[str, list[float]] = defaultdict(list)
    for element in elements:
        if element.kind in TRANSFORMERS:
            kvs = [winding.kv for winding in windings(engine, element)]
        elif element.kind == "vsource":
            engine.Vsources.Name(element.short_name)
            kvs = [engine.Vsources.BasekV()]
        else:
            continue
        # A single-phase winding may be across phase and neutral, two phases, or both halves of a split phase.
        divisors = (ROOT_3,) if element.phases == 3 else (1, ROOT_3, 2)
        for bus, kv in zip(element.buses, kvs, strict=False):
            ratings[bus] += [kv * 1e3 / divisor for divisor in divisors]

    nameplates: dict[str, float] = {}
    for level in levels(elements, topology):
        volt = median(topology.no_load_volt[bus] for bus in level)
        candidates = [rating for bus in level for rating in ratings[bus] if rating > 0] or [volt]
        nameplates |= dict.fromkeys(level, min((abs(math.log(c / volt)), c) for c in candidates)[1])
    return {bus: nameplates[bus] for bus in topology.live}
