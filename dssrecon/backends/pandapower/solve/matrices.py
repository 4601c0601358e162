"""pandapower's admittance matrices in volts and amperes, by phase."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, NONE, REF
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Complexes, Ints
from dssrecon.core.model import Net

_TURN = np.exp(2j * np.pi / 3)
# Phases from the zero, positive and negative sequences.
_FORTESCUE = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])


class Matrices:
    """A solved net's equations. A node is one phase of one of pandapower's internal buses, bus by bus."""

    def __init__(self, net: Net, ppcs: Sequence[dict[str, Any]]) -> None:
        self.net = net
        self.phases = len(ppcs)
        self._to_phases = _FORTESCUE if self.phases == 3 else np.ones((1, 1))
        positive = ppcs[self.phases // 2]
        self.bus = positive["bus"][positive["bus"][:, BUS_TYPE] != NONE].copy()
        self.base_volt = 1e3 * self.bus[:, BASE_KV] / np.sqrt(3)
        # `runpp_3ph` takes the base power to be that of one phase.
        self._base_va = 1e6 * positive["baseMVA"] * self.phases / 3
        self._place = net._pd2ppc_lookups["bus"].copy()
        self._first_row = {table: rows[0] for table, rows in net._pd2ppc_lookups["branch"].items()}
        self._ends = positive["branch"][:, :2].real.astype(np.int64)
        self._y_pu, self._y_ends_pu = zip(*map(self._admittances, ppcs), strict=True)

    def _admittances(self, ppc: dict[str, Any]) -> tuple[Matrix, Matrix]:
        """The bus matrix, and the currents into the from ends and then the to ends of all branches."""
        live = np.flatnonzero(ppc["internal"]["branch_is"])
        y, y_from, y_to = makeYbus(ppc["baseMVA"], ppc["bus"][: len(self.bus)], ppc["branch"][live])
        spread = pick(live, len(ppc["branch"])).T
        return sparse.csr_array(y), sparse.vstack([spread @ y_from, spread @ y_to], format="csr")

    def place(self, buses: Sequence[int] | Ints) -> Ints:
        """The internal bus of each of the net's buses. Fused ones share it."""
        return np.asarray(self._place[np.asarray(buses, dtype=np.int64)], dtype=np.int64)

    def end(self, table: str, position: int, side: int) -> int:
        """The number of a branch end: side 0 is "from" or "hv"."""
        return int(self._first_row[table] + position + side * len(self._ends))

    def volts(self, places: Ints) -> Matrix:
        """A row for each phase of each internal bus."""
        return sparse.kron(pick(places, len(self.bus)), np.eye(self.phases), format="csr").astype(complex)

    def amps(self, ends: Sequence[int]) -> Matrix:
        """A row for the current into each phase of each branch end."""
        chosen = np.asarray(ends, dtype=np.int64)
        base_amp = self._base_va / self.base_volt[self._ends.T.ravel()[chosen]]
        return self._by_phase([y[chosen] for y in self._y_ends_pu], base_amp)

    def node_volt(self, v_pu: Complexes) -> Complexes:
        """From per-unit voltages by sequence and internal bus."""
        return np.asarray((self._to_phases @ v_pu * self.base_volt).T.ravel())

    def self_admittance_pu(self, sequence: int) -> Complexes:
        """By internal bus."""
        return np.asarray(self._y_pu[sequence].diagonal())

    def y(self) -> Matrix:
        """The nodal matrix. An external grid's rows equal its positive-sequence voltage, in volts."""
        is_source = self.bus[:, BUS_TYPE] == REF
        base_amp = self._base_va / self.base_volt
        rows = []
        for sequence, y_pu in enumerate(self._y_pu):
            if sequence == self.phases // 2:
                rows.append(sparse.diags_array(1.0 * ~is_source) @ y_pu + sparse.diags_array(1.0 * is_source))
            else:  # scaled alike, or a stiff grid would drown that row when the three are mixed
                rows.append(sparse.diags_array(1 / np.where(is_source, self.self_admittance_pu(sequence), 1)) @ y_pu)
        return self._by_phase(rows, np.where(is_source, self.base_volt, base_amp))

    def _by_phase(self, sequences: Sequence[Matrix], row_base: Any) -> Matrix:
        """The positive sequence is split off first, so that a line with no coupling gets none from rounding."""
        to_sequences = np.linalg.inv(self._to_phases)
        scaled = [sparse.diags_array(row_base) @ y @ sparse.diags_array(1 / self.base_volt) for y in sequences]
        positive = scaled[self.phases // 2]
        matrix = sparse.kron(positive, np.eye(self.phases), format="csr")
        for number, y in enumerate(scaled):
            share = np.outer(self._to_phases[:, number], to_sequences[number])
            matrix = matrix + sparse.kron(y - positive, share, format="csr")
        matrix.eliminate_zeros()
        return sparse.csr_array(matrix, dtype=complex)


def pick(columns: Ints, width: int) -> Matrix:
    """A matrix whose rows pick these entries of a vector."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), (np.arange(count), columns)), shape=(count, width))
