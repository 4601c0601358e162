"""The network as a linear map from its drives to any reading.

The drives are the currents of the ports and outside loads, then the source voltage in p.u., then a 1 for
the other sources. Arrays here have snapshots last, so that a drive or a node is one contiguous row.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.arrays import Complexes, Ints
from dssrecon.backends.batch.partition import CUT, partition
from dssrecon.backends.batch.tiles import tiled
from dssrecon.backends.nodal import Matrix, NodalModel
from dssrecon.errors import UnsupportedError

# A dense product does about this many multiplications in the time that sparse factors do one.
_DENSE_ADVANTAGE = 40
_MOST_DENSE_ENTRIES = 8_000_000


class LinearNetwork:
    """Readings are taken from a state. Where dense matrices pay, that is the drives and then the voltages at
    the cuts between parts. Elsewhere it is every node's voltage, from the sparse factors.
    """

    def __init__(self, model: NodalModel) -> None:
        self.model = model
        ports = model.readout.ports.volt
        self.across = sparse.vstack([ports, model.outside.volt], format="csr") if model.outside else ports
        sources = sparse.csr_array(np.column_stack([model.source, model.fixed]))
        self._drives = sparse.hstack([-self.across.conj().T, sources], format="csr")
        self._factors = _factorise(model.y)

        nodes, drives = self._drives.shape
        most = math.ceil(1.5 * math.sqrt(drives))
        # Each drive weighs on its first node.
        firsts = self.across.indices[self.across.indptr[:-1][np.diff(self.across.indptr) > 0]]
        weights = np.bincount(firsts, minlength=nodes)
        self._part = partition(model.y, np.unique(sources.nonzero()[0]), weights, most)
        (cuts,) = np.nonzero(self._part == CUT)
        pays = (len(cuts) + most) * drives < _DENSE_ADVANTAGE * self._factors.nnz
        self.is_dense = pays and nodes * (len(cuts) + most) < _MOST_DENSE_ENTRIES
        if self.is_dense:
            pick_cuts = sparse.eye_array(nodes, dtype=complex, format="csr")[cuts]
            to_cuts = self.sensitivity(pick_cuts)
            self._to_cuts = {np.complex128: to_cuts, np.complex64: to_cuts.astype(np.complex64)}
            self._to_nodes = _node_responses(model.y, self._drives, self._part)

    @property
    def drive_count(self) -> int:
        return int(self._drives.shape[1])

    def node_volt(self, drives: Complexes) -> Complexes:
        """By the sparse factors."""
        return np.ascontiguousarray(self._factors.solve(np.asfortranarray(self._drives @ drives)))

    def state(self, drives: Any) -> Any:
        """What the matrices from `reader` apply to. If dense, it is in the precision of the drives."""
        if not self.is_dense:
            return self.node_volt(drives)
        return np.concatenate([drives, self._to_cuts[drives.dtype.type] @ drives])

    def reader(self, rows: Matrix) -> Any:
        """The same readings as `rows` takes from node voltages, from a `state`."""
        if not self.is_dense:
            return rows
        cells, part = sparse.coo_array(rows), np.full(rows.shape[0], CUT)
        np.maximum.at(part, cells.row, self._part[cells.col])
        return tiled(rows @ self._to_nodes, part)

    def sensitivity(self, rows: Matrix) -> Complexes:
        """A few readings x drives, dense, whatever the size of the network."""
        return np.ascontiguousarray((self._drives.T @ self._factors.solve(rows.T.toarray(), trans="T")).T)


def _factorise(y: Matrix) -> Any:
    try:
        return splu(y.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        raise UnsupportedError(f"The network's matrix cannot be factorised: {error}.") from error


def _node_responses(y: Matrix, drives: Matrix, part: Ints) -> Matrix:
    """Nodes x state. The parts do not touch, so one solve serves a column of each."""
    at_cut = part == CUT
    inner, cut = (sparse.diags_array(mask.astype(complex), format="csr") for mask in (~at_cut, at_cut))
    causes = sparse.coo_array(sparse.hstack([inner @ drives, (cut - inner @ y)[:, at_cut]]))
    used = np.zeros((part.max() + 2, causes.shape[1]), bool)  # the last row is for the cuts
    used[part[causes.row], causes.col] = True
    width = used.sum(axis=1)[:-1].max(initial=1)
    inside = ~at_cut[causes.row]
    packed = np.zeros((len(part), width), complex, order="F")
    packed[causes.row[inside], (used.cumsum(axis=1) - 1)[part[causes.row], causes.col][inside]] = causes.data[inside]
    volt = _factorise(inner @ y @ inner + cut).solve(packed)
    columns = np.argsort(~used, axis=1, kind="stable")[part, :width]
    rows, slots = np.nonzero(volt)
    return sparse.csr_array((volt[rows, slots], (rows, columns[rows, slots])), causes.shape) + cut @ causes
