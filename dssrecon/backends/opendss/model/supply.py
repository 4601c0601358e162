"""Whether a model's source gives the voltage that its equipment is rated for."""

from collections.abc import Callable, Sequence

from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.bases import windings
from dssrecon.backends.opendss.model.topology import Topology
from dssrecon.core.nameplates import Supply, check_supplies
from dssrecon.errors import listing

_DEFAULT_SOURCE_KV = 115.0
_LOW_KV = 1.0


def supply_warnings(
    engine: Engine, elements: Sequence[Element], topology: Topology, source: Element, name: Callable[[Element], str]
) -> list[str]:
    """Raises `InputError` if no transformer could work."""
    supplies = []
    for element in elements:
        if element.kind == "transformer" and not element.opened:
            kvs = [winding.kv for winding in windings(engine, element)]
            ends = element.terminal(kvs.index(max(kvs)))
            volts = [topology.phasors_volt.get(node, 0j) for node in ends[:2]]
            is_live = all(map(topology.is_live, ends[: element.phases]))
            # A regulator's ratio is right whatever its kV.
            if is_live and element.phases != 2 and max(kvs) != min(kvs) and volts[0] != volts[1]:
                supplies.append(Supply(name(element), abs(volts[0] - volts[1]) / 1e3, max(kvs)))
    engine.Vsources.Name(source.short_name)
    is_default = (kv := engine.Vsources.BasekV()) == _DEFAULT_SOURCE_KV
    about = f"The source is {kv:g} kV{', which OpenDSS assumes when none is given' if is_default else ''}."
    has_transformer = any(element.kind in ("transformer", "autotrans") for element in elements)
    overfed = []
    for load in (element for element in elements if element.kind == "load"):
        if (given_kv := topology.no_load_volt.get(load.buses[0], 0) / 1e3) > _LOW_KV:
            engine.Loads.Name(load.short_name)
            if is_default and not has_transformer:
                supplies.append(Supply(name(load), kv, engine.Loads.kV() or kv))
            elif 0 < (rated_kv := engine.Loads.kV()) < min(_LOW_KV, given_kv / 3):
                overfed.append(f"{name(load)} is rated {rated_kv:.4g} kV but gets {given_kv:.4g} kV to neutral")
    warnings = check_supplies(supplies, about, "Correct BasekV on the New Circuit line, or else that rating.")
    if overfed and not warnings:
        warnings.append(f"{listing(overfed, 3)}. Check the buses, and that BasekV and kVs are in kV, and not in V.")
    return warnings
