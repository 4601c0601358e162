"""A pandapower network as a `Network`."""

import copy
import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from dssrecon.backends.pandapower.model.characteristics import fix_impedances
from dssrecon.backends.pandapower.model.controllers import read_controls, set_positions
from dssrecon.backends.pandapower.model.elements import ROOT_3, rated_kva, read_branch, read_injections
from dssrecon.backends.pandapower.model.load import load_net
from dssrecon.backends.pandapower.model.tables import (
    INJECTIONS,
    TERMINALS,
    branch_names,
    in_service,
    is_symmetric,
    labels,
    names,
)
from dssrecon.backends.pandapower.model.topology import Topology, survey
from dssrecon.backends.pandapower.model.validate import validate
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Branch, Bus, Feeder
from dssrecon.core.head_point import place_head
from dssrecon.core.model import Model, Net
from dssrecon.core.nameplates import Supply, check_supplies
from dssrecon.errors import InputError, listing

# Saved power-flow options that act as controls.
_CONTROL_OPTIONS = ("enforce_p_lims", "enforce_q_lims", "distributed_slack", "tdpf")


@dataclass(frozen=True)
class PandapowerNetwork:
    own: Model[Net]
    feeder: Feeder
    files: Mapping[Path, str]
    to_opendss: Callable[..., Model[Any]]
    format: Literal["pandapower"] = "pandapower"

    def for_opendss(self, *, balanced: bool) -> Model[Any]:
        fed = {self.own.buses[bus.name] for bus in self.feeder.buses if bus.fed}
        return self.own.through(self.to_opendss(self.own.native, balanced=balanced, without=fed))

    def for_pandapower(self, *, balanced: bool) -> Model[Net]:
        return self.own

    def moved(self, steps: Mapping[Control, int]) -> "PandapowerNetwork":
        set_positions(net := copy.deepcopy(self.own.native), steps)
        return replace(self, own=replace(self.own, native=net))


def own_copy(source: Path | Net) -> Net:
    """A net whose tables are sound, from a JSON file or from a net in memory."""
    from pandapower import pandapowerNet

    if not isinstance(source, Path | pandapowerNet):
        raise InputError(f"A network is a path or a pandapower net, not a {type(source).__name__}.")
    net = load_net(source) if isinstance(source, Path) else copy.deepcopy(source)
    validate(net, _where(source))
    fix_impedances(net, _where(source))
    return net


def _where(source: Path | Net) -> str:
    return str(source) if isinstance(source, Path) else "The pandapower net"


def open_pandapower(
    source: Path | Net, head_at: str | None, to_opendss: Callable[..., Model[Any]]
) -> PandapowerNetwork:
    """From a JSON file, or from a net in memory, which is copied."""
    net, files = own_copy(source), {}
    if isinstance(source, Path):
        with source.open("rb") as file:
            files[source] = hashlib.file_digest(file, "sha256").hexdigest()
    topology = survey(net)
    if not in_service(net, "ext_grid").bus.isin(topology.live).any():
        raise InputError(f"{_where(source)}: no external grid is in service. Add an ext_grid at the supply bus.")
    feeder, elements = _describe(net, topology, head_at)
    own = Model(net, {bus.name: str(bus.alias) for bus in feeder.buses}, elements)
    return PandapowerNetwork(own, feeder, files, to_opendss)


def _describe(net: Net, topology: Topology, head_at: str | None) -> tuple[Feeder, dict[str, tuple[str, ...]]]:
    """The feeder, and the element that each of its branches is."""
    bus_name, branch_name = names(net.bus), branch_names(net)
    rows = {table: net[table].to_dict("index") for table in ("line", "trafo", "trafo3w")}
    branches: list[Branch] = []
    elements: dict[str, tuple[str, ...]] = {}
    links, kva = [], {}
    for (table, index), ends in topology.series.items():
        buses = {column: bus_name[bus] for column, bus in ends.items()}
        if table not in rows:
            first, second = buses.values()
            links.append((first, second))
            continue
        name = branch_name[f"{table}.{index}"]
        branches.append(read_branch(name, table, rows[table][index], buses))
        elements[name] = (f"{table}.{index}",)
        if table != "line" and math.isfinite(rating := rated_kva(table, rows[table][index])):
            kva[name] = rating

    sources = _sources(net, topology)
    at = {label: bus_name[bus] for label, (bus, _) in sources.items()}
    counts = Counter(bus for ends in topology.series.values() for bus in ends.values())
    counts.update(bus for table in INJECTIONS for bus in in_service(net, table).bus)
    bare = {name for bus, name in bus_name.items() if counts[bus] == 1}
    loads = [bus for table in ("load", "asymmetric_load") for bus in in_service(net, table).bus]
    load_buses = tuple(bus_name[bus] for bus in loads if bus in topology.live)
    head, fed, source_bus, placing, outside = place_head(head_at, branches, links, at, kva, bare, load_buses)
    supplies = [
        Supply(branch_name[f"{table}.{index}"], net.bus.vn_kv[ends["hv_bus"]], rows[table][index]["vn_hv_kv"])
        for (table, index), ends in topology.series.items()
        if "hv_bus" in ends
    ]
    misfits = check_supplies(supplies, "That is the vn_kv of its HV bus.", "Correct it, or else vn_hv_kv.")
    misfits += [
        f"{branch_name[f'{table}.{index}']} gives {rated_kv:.4g} kV, but the vn_kv of its LV bus is {bus_kv:.4g} kV, "
        "to which p.u. and the limits refer. Correct that on all the buses behind it, or else vn_lv_kv."
        for (table, index), ends in topology.series.items()
        if "lv_bus" in ends
        and not 0.8 < (rated_kv := rows[table][index]["vn_lv_kv"]) / (bus_kv := net.bus.vn_kv[ends["lv_bus"]]) < 1.25
    ][:3]
    dead, unused = _warnings(net, topology)
    source = next(label for label, bus in at.items() if bus == source_bus)
    if not source.startswith("ext_grid"):
        raise InputError(f"The head is fed by the slack {source}. Replace it with an ext_grid.")
    live = {index: row for index, row in net.bus.to_dict("index").items() if index in topology.live}
    feeder = Feeder(
        buses=tuple(_bus(index, row, bus_name[index], bus_name[index] in fed) for index, row in live.items()),
        branches=tuple(branches),
        injections=tuple(read_injections(net, {i: name for i, name in bus_name.items() if name in fed})),
        head=head,
        source_bus=source_bus,
        source_pu=sources[source][1],
        links=tuple(links),
        dead_buses=tuple(name for index, name in bus_name.items() if index not in live),
        symmetric=is_symmetric(net),
        warnings=(*dead, *unused, *placing, *outside, *misfits),
        causes=(*dead, *outside, *misfits),
        sources=tuple(at.items()),
        load_buses=load_buses,
        dead_loads=len(loads) - len(load_buses),
    )
    controls, held = read_controls(net, feeder)
    stay = f"Controllers are not run, so taps and set points stay where the model leaves them ({len(held)})"
    warnings = (f"{stay}: {listing(held, 5)}.",) if held else ()
    return replace(feeder, controls=tuple(controls), warnings=feeder.warnings + warnings), elements


def _sources(net: Net, topology: Topology) -> dict[str, tuple[int, float]]:
    """The bus and voltage of each external grid, and then of each slack generator."""
    generators = in_service(net, "gen")
    tables = {"ext_grid": in_service(net, "ext_grid"), "gen": generators[generators.slack.astype(bool)]}
    return {
        label: (int(bus), float(vm_pu))
        for table, rows in tables.items()
        for label, bus, vm_pu in zip(labels(net, table, rows), rows.bus, rows.vm_pu, strict=True)
        if bus in topology.live
    }


def _bus(index: int, row: Mapping[str, Any], name: str, fed: bool) -> Bus:
    x, y = _position(row.get("geo"))
    return Bus(name, 1e3 * row["vn_kv"] / ROOT_3, (1, 2, 3), fed, x=x, y=y, alias=str(index))


def _position(geo: Any) -> tuple[float, float] | tuple[None, None]:
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (ValueError, TypeError, KeyError):  # a position is only for drawing
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)


def _cuts(net: Net, topology: Topology) -> list[str]:
    dead = set(in_service(net, "bus").index) - topology.live
    tables = {table: (net[table], list(columns)) for table, columns in TERMINALS.items() if dead and table in net}
    tables["switch"] = net.switch[net.switch.et == "b"], ["bus", "element"]
    return [
        label
        for table, (rows, ends) in tables.items()
        for label in labels(
            net, table, rows[rows[ends].isin(dead).any(axis=1) & rows[ends].isin(topology.live).any(axis=1)]
        )
    ]


def _warnings(net: Net, topology: Topology) -> list[list[str]]:
    """Of what is dead, and of what is not run."""

    def stranded(table: str) -> Any:
        rows = in_service(net, table)
        return rows[~rows.bus.isin(topology.live)]

    name = names(net.bus)
    options = net.user_pf_options
    dead = {
        "Buses with no path to a source are left out": [
            name[index] for index in in_service(net, "bus").index if index not in topology.live
        ],
        "Loads and generators on dead buses are left out": [
            label for table in INJECTIONS for label in labels(net, table, stranded(table))
        ],
        "Open or out of service, between a live bus and a dead one, are": _cuts(net, topology),
    }
    unused = {
        "Saved power-flow options are not applied": [key for key in _CONTROL_OPTIONS if options.get(key)],
    }
    return [
        [f"{what} ({len(which)}): {listing(which, 5)}." for what, which in found.items() if which]
        for found in (dead, unused)
    ]
