"""Add the virtual buses, couplers, priors and boundary to a net."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandapower as pp

from dssrecon.backends.pandapower.model.tables import in_service
from dssrecon.backends.pandapower.model.topology import survey
from dssrecon.core.arrays import Complexes, Ints
from dssrecon.core.circuit import Circuit
from dssrecon.core.model import Net


@dataclass(frozen=True)
class Priors:
    """The rows of one table that stand for ports."""

    table: str
    rows: Ints  # positions in the table
    ports: Ints
    p_column: str
    q_column: str


@dataclass(frozen=True)
class Overlay:
    """Where the virtual elements are in the net, by index."""

    port_buses: Ints
    couplers: Ints  # by port: the line from the physical bus to the virtual one
    boundary: int  # the line from the virtual reference
    ext_grids: Ints  # those on the virtual reference
    priors: tuple[Priors, ...]

    def set_powers(self, net: Net, s_kva: Complexes) -> None:
        for priors in self.priors:
            s_mva = s_kva[priors.ports] * (-1e-3 if priors.table.endswith("sgen") else 1e-3)
            table = net[priors.table]
            for column, values in ((priors.p_column, s_mva.real), (priors.q_column, s_mva.imag)):
                whole = table[column].to_numpy(float, copy=True)
                whole[priors.rows] = values
                table[column] = whole


def add_overlay(net: Net, circuit: Circuit, buses: Mapping[str, int], source_bus: int) -> Overlay:
    """Change `net`. `buses` gives the index of each of the feeder's buses."""
    ext_grids = _ext_grids(net, source_bus)
    (reference,), (boundary,) = _add_stubs(net, [net.ext_grid.bus[ext_grids[0]]], [circuit.boundary_ohm], outward=False)
    net.ext_grid.loc[ext_grids, "bus"] = net.ext_grid.bus.dtype.type(reference)

    # A pair of phases takes a virtual bus of its own, so that no two ports share a conductor.
    seen: Counter[object] = Counter()
    stubs: dict[tuple[int, complex, object], int] = {}
    stub_of_port = []
    for number, (port, z_ohm) in enumerate(zip(circuit.ports, circuit.coupler_ohm, strict=True)):
        seen[buses[port.bus], port] += 1
        if port.connection.other:
            stub: tuple[int, complex, object] = (buses[port.bus], z_ohm / 2, number)
        else:
            stub = (buses[port.bus], z_ohm, (port.bus, port.kind, seen[buses[port.bus], port]))
        stub_of_port.append(stubs.setdefault(stub, len(stubs)))
    virtual, lines = _add_stubs(net, [stub[0] for stub in stubs], [stub[1] for stub in stubs], outward=True)
    port_buses = virtual[stub_of_port]
    return Overlay(port_buses, lines[stub_of_port], boundary, ext_grids, _add_priors(net, circuit, port_buses))


def _ext_grids(net: Net, source_bus: int) -> Ints:
    """Those at the source bus. A conversion keeps them one step away, behind the source's impedance."""
    grids = in_service(net, "ext_grid")
    if not (grids.bus == source_bus).any():
        near = {bus for ends in survey(net).series.values() if source_bus in ends.values() for bus in ends.values()}
        source_bus = grids.bus[grids.bus.isin(near)].iloc[0]
    return np.asarray(grids.index[grids.bus == source_bus], dtype=np.int64)


def _add_stubs(net: Net, buses: Sequence[int], z_ohm: Sequence[complex], *, outward: bool) -> tuple[Ints, Ints]:
    """A new bus beside each of `buses`, and a line to it with no charging and no mutual impedance."""
    if not buses:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    virtual = pp.create_buses(net, len(buses), net.bus.vn_kv[list(buses)].to_numpy())
    r_ohm, x_ohm = np.real(z_ohm), np.imag(z_ohm)
    ends = (buses, virtual) if outward else (virtual, buses)
    lines = pp.create_lines_from_parameters(net, *ends, 1.0, r_ohm, x_ohm, 0.0, 1e3)
    net.line.loc[lines, ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = np.c_[r_ohm, x_ohm, 0 * r_ohm]
    for column, value in (("temperature_degree_celsius", 20.0), ("alpha", 0.0)):  # for consider_line_temperature
        if column in net.line:
            net.line.loc[lines, column] = value
    return np.asarray(virtual, dtype=np.int64), np.asarray(lines, dtype=np.int64)


def _add_priors(net: Net, circuit: Circuit, port_buses: Ints) -> tuple[Priors, ...]:
    groups: dict[tuple[str, str], list[int]] = {}
    for number, port in enumerate(circuit.ports):
        phase, other = port.connection
        # The columns for a, b and c of a delta element are those of the pairs ab, bc and ca.
        first = other if other and other % 3 + 1 == phase else phase
        groups.setdefault(("load" if port.kind == "load" else "sgen", ("", "_a", "_b", "_c")[first]), []).append(number)
    found = []
    for (kind, suffix), ports in groups.items():
        table = f"asymmetric_{kind}" if suffix else kind
        start = len(net[table])
        if suffix:
            for number in ports:
                connection = "delta" if circuit.ports[number].connection.other else "wye"
                getattr(pp, f"create_{table}")(net, port_buses[number], type=connection)
        else:
            getattr(pp, f"create_{table}s")(net, port_buses[ports], p_mw=0.0)
        rows = np.arange(start, len(net[table]))
        found.append(Priors(table, rows, np.array(ports), f"p{suffix}_mw", f"q{suffix}_mvar"))
    return tuple(found)
