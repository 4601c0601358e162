"""The network as a linear map from its drives to any reading.

The drives are the currents of the ports and outside loads, then the source voltage in p.u., then a 1 for
the other sources. Arrays here have snapshots last, so that a drive or a node is one contiguous row.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.arrays import Complexes
from dssrecon.backends.nodal import Matrix, NodalModel
from dssrecon.errors import UnsupportedError

# A dense product does about this many multiplications in the time that sparse factors do one.
_DENSE_ADVANTAGE = 40
_MOST_DENSE_ENTRIES = 8_000_000


class LinearNetwork:
    def __init__(self, model: NodalModel) -> None:
        self.model = model
        ports = model.readout.ports.volt
        self.across = sparse.vstack([ports, model.outside.volt], format="csr") if model.outside else ports
        largest = abs(self.across).max(axis=1).toarray().ravel()
        drawn = (sparse.diags_array(1 / np.where(largest > 0, largest, 1)) @ self.across).conj().T
        sources = sparse.csr_array(np.column_stack([model.source, model.fixed]))
        self._drives = sparse.hstack([-drawn, sources], format="csr")
        try:
            self._factors = splu(model.y.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:
            raise UnsupportedError(f"The network's matrix cannot be factorised: {error}.") from error
        nodes, drives = self._drives.shape
        pays = drives**2 < _DENSE_ADVANTAGE * self._factors.nnz and nodes * drives < _MOST_DENSE_ENTRIES
        # Nodes x drives, if the reduced dense matrices pay.
        self.response = self.node_volt(np.eye(drives, dtype=complex)) if pays else None

    @property
    def drive_count(self) -> int:
        return int(self._drives.shape[1])

    def node_volt(self, drives: Complexes) -> Complexes:
        """By the sparse factors."""
        return np.ascontiguousarray(self._factors.solve(np.asfortranarray(self._drives @ drives)))

    def state(self, drives: Complexes) -> Complexes:
        """What the matrices from `reader` apply to."""
        return drives if self.response is not None else self.node_volt(drives)

    def reader(self, rows: Matrix) -> Any:
        """The same readings as `rows` takes from node voltages, from a `state`."""
        return rows if self.response is None else rows @ self.response

    def sensitivity(self, rows: Matrix) -> Complexes:
        """A few readings x drives, dense, whatever the size of the network."""
        if self.response is not None:
            return np.asarray(rows @ self.response)
        return np.asarray((self._drives.T @ self._factors.solve(rows.T.toarray(), trans="T")).T)
