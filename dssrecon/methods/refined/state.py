"""The state: P in kW at each connection of each contract, then Q in kvar, both drawn, then the source in p.u.

Before the source come the controls' steps from where the model leaves them. They have no variance.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.customer import PLANTS
from dssrecon.core.problem import Problem
from dssrecon.core.readings import Kind

# The source's negative sequence, real and imaginary, and then its positive one.
SOURCE = slice(-3, None)
_MOST_DENSE = 60_000


def compact(matrix: Any) -> Any:
    """Dense if it is small: SciPy takes longer to set up a sparse product than NumPy takes for a small dense one."""
    return matrix.toarray() if np.prod(matrix.shape) <= _MOST_DENSE else matrix


class StateLayout:
    def __init__(self, problem: Problem) -> None:
        self.contracts = problem.loads.customers + problem.pv.customers
        shares = sparse.coo_array(sparse.vstack([problem.loads.to_ports, problem.pv.to_ports]))
        # By connection.
        self.contract, self.port = shares.coords
        self.is_load = self.contract < len(problem.loads.customers)
        self.count = count = len(self.port)
        controls = len(problem.circuit.controls)
        self.size, self.p, self.q = 2 * count + controls + 3, slice(count), slice(count, 2 * count)
        self.steps = slice(2 * count, -3)
        places = np.arange(count)
        # Contracts x connections: each one's even share of the power.
        self.shares = sparse.csr_array((shares.data, (self.contract, places)), (len(self.contracts), count))
        self._to_contracts = compact(1.0 * (self.shares.T > 0))
        self.to_ports = sparse.csr_array((np.ones(count), (places, self.port)), (count, shares.shape[1]))

    def moved(self, port_of: Callable[[int, int], int], ports: int) -> "StateLayout":
        """The same state, at the ports of another circuit."""
        twin = copy(self)
        twin.port = np.array(list(map(port_of, self.contract.tolist(), self.port.tolist())), int)
        twin.to_ports = sparse.csr_array((np.ones(self.count), (np.arange(self.count), twin.port)), (self.count, ports))
        return twin

    def drives(self, states: Floats) -> tuple[Complexes, Floats, Complexes]:
        """What a backend takes: the power by port, and the source's two sequences."""
        s_kva = (states[:, self.p] + 1j * states[:, self.q]) @ self.to_ports
        return np.ascontiguousarray(s_kva), states[:, -1], states[:, -3] + 1j * states[:, -2]

    def steps_of(self, states: Floats) -> Ints:
        return np.rint(states[:, self.steps]).astype(int)

    def plant_kva(self, states: Floats) -> dict[Kind, Complexes]:
        """The power by port of the generators, and of the storage."""
        kinds = np.array([one.kind for one in self.contracts])[self.contract]
        parts = {kind: self.padded(1.0 * np.tile(kinds == kind, 2)) for kind in PLANTS if kind in kinds}
        return {kind: self.drives(states * part)[0] for kind, part in parts.items()}

    def padded(self, powers: Floats) -> Floats:
        """From values for P and Q to those for the whole state."""
        return np.append(powers, np.zeros(self.size - 2 * self.count))

    def with_q(self, changes: Any, ratio: Floats) -> Any:
        """The Q that goes with the P of these sparse changes, at each connection's ratio."""
        places = np.arange(self.count)
        return changes @ sparse.csr_array((ratio, (places, self.count + places)), (self.size, self.size))

    def contract_kw(self, states: Floats) -> Floats:
        return np.asarray(states[:, self.p] @ self._to_contracts)
