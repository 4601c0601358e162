"""Read voltages, flows and head power through pandapower's own branch admittances."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dssrecon.backends.nodal import BranchConductors, Conductors, Matrix, Readout
from dssrecon.backends.pandapower.model.tables import TERMINALS
from dssrecon.backends.pandapower.solve.matrices import Matrices, pick
from dssrecon.backends.pandapower.solve.overlay import Overlay
from dssrecon.core.circuit import Circuit
from dssrecon.core.feeder import Feeder
from dssrecon.core.model import Model, Net


class _Terminal(NamedTuple):
    branch: int
    number: int
    bus: str
    rated_amp: float
    ends: list[int]  # of pandapower's branches
    shunt_siemens: complex


def build_readout(matrices: Matrices, feeder: Feeder, model: Model[Net], circuit: Circuit, overlay: Overlay) -> Readout:
    def volts(buses: Sequence[str]) -> Matrix:
        return matrices.volts(matrices.place([int(model.buses[bus]) for bus in buses]))

    phases = matrices.phases
    order = {bus.name: number for number, bus in enumerate(feeder.buses)}
    points = [order[bus] * phases + max(phase - 1, 0) for bus, phase in feeder.points(balanced=phases == 1)]

    terminals = list(_terminals(matrices, feeder, model))
    volt = volts([terminal.bus for terminal in terminals])
    owners = np.array([row for row, terminal in enumerate(terminals) for _ in terminal.ends], dtype=np.int64)
    amp = _each_phase(pick(owners, len(terminals)).T, phases) @ matrices.amps(
        [end for terminal in terminals for end in terminal.ends]
    )
    amp = amp + sparse.diags_array(np.repeat([complex(t.shunt_siemens) for t in terminals], phases)) @ volt
    branches = BranchConductors(
        volt,
        sparse.csr_array(amp),
        np.repeat([terminal.branch for terminal in terminals], phases).astype(np.int64),
        np.repeat([terminal.number for terminal in terminals], phases).astype(np.int64),
        np.repeat([terminal.rated_amp for terminal in terminals], phases),
        len(feeder.branches),
    )

    head = feeder.head
    if head.branches:
        metered = [feeder.branches[t.branch].name in head.branches and t.bus == head.bus for t in terminals]
        total = _each_phase(np.array([metered]) * (1.0 if head.sending else -1.0), phases)
        meter = Conductors(volts([head.bus]), total @ branches.amp)
    else:  # the boundary carries the same current wherever it is in series with the source's impedance
        supply = matrices.amps([_line_end(matrices, overlay.boundary, 0)])
        meter = Conductors(volts([head.bus]) + circuit.boundary_ohm * supply, supply)
    ports = _ports(matrices, circuit, overlay)
    names = list(order) if circuit.controls else []
    places = matrices.place([int(model.buses[name]) for name in names]).tolist()
    place = {(name, k + 1): own * phases + k for name, own in zip(names, places, strict=True) for k in range(phases)}
    return Readout(volts(list(order))[points], ports, meter, branches, 3 // phases, place)


def _each_phase(matrix: Matrix, phases: int) -> Matrix:
    return sparse.csr_array(sparse.kron(matrix, np.eye(phases), format="csr"))


def _line_end(matrices: Matrices, line: int, side: int) -> int:
    return matrices.end("line", matrices.net.line.index.get_loc(line), side)


def _ports(matrices: Matrices, circuit: Circuit, overlay: Overlay) -> Conductors:
    first = np.arange(len(circuit.ports)) * matrices.phases
    phase, other = np.array([port.connection for port in circuit.ports], dtype=np.int64).reshape(-1, 2).T
    volt = matrices.volts(matrices.place(overlay.port_buses))
    amp = matrices.amps([_line_end(matrices, line, 0) for line in overlay.couplers])
    own = first + np.maximum(phase - 1, 0)
    across = volt[own] - sparse.diags_array(1.0 * (other > 0)) @ volt[first + np.maximum(other - 1, 0)]
    return Conductors(sparse.csr_array(across), amp[own])


def _terminals(matrices: Matrices, feeder: Feeder, model: Model[Net]) -> Iterator[_Terminal]:
    net = matrices.net
    tables = {table: net[table][list(columns)].to_numpy() for table, columns in TERMINALS.items()}
    for number, branch in enumerate(feeder.branches):
        ends: list[tuple[int, int]] = []
        shunts: list[tuple[int, complex]] = []
        for element in model.branches[branch.name]:
            table, index = element.split(".")
            position = net[table].index.get_loc(int(index))
            if table == "shunt":
                shunts.append(_shunt(net, position))
            else:
                ends += zip(tables[table][position], _ends(matrices, table, position), strict=True)
        for terminal, (bus, rated_amp) in enumerate(zip(branch.buses, branch.rated_amp, strict=True)):
            at = int(model.buses[bus])
            siemens = sum(y for shunt_bus, y in shunts if shunt_bus == at)
            own = [end for end_bus, end in ends if end_bus == at]
            yield _Terminal(number, terminal, bus, rated_amp, own, siemens)
            ends = [pair for pair in ends if pair[0] != at]


def _ends(matrices: Matrices, table: str, position: int) -> list[int]:
    """An element's branch ends, by terminal."""
    net = matrices.net
    if table == "trafo3w":  # a branch from the HV side to the star point, and two from there
        return [matrices.end(table, position + side * len(net.trafo3w), min(side, 1)) for side in range(3)]
    return [matrices.end(table, position, side) for side in (0, 1)]


def _shunt(net: Net, position: int) -> tuple[int, complex]:
    shunt = net.shunt.iloc[position]
    return shunt.bus, complex(shunt.p_mw, -shunt.q_mvar) * shunt.step * shunt.in_service / shunt.vn_kv**2
