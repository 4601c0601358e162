"""The network as a linear map from its drives to any reading.

The drives are the currents of the ports and outside loads, any of `Switching`, then the source's negative and positive
sequences in p.u., then a 1 for the other sources. A state is the drives, and then the voltages at the cuts between the
parts. Arrays here have snapshots last, so that a drive or a node is one contiguous row.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.backends.batch.partition import CUT, partition
from dssrecon.backends.batch.tiles import pack_columns, tiled
from dssrecon.backends.nodal import Matrix, NodalModel
from dssrecon.core.arrays import Ints
from dssrecon.errors import UnsupportedError

SOURCE_DRIVES = 3
_MOST_DRIVES_IN_A_PART = 24
# A dense product does about this many multiplications in the time that sparse factors do one.
_DENSE_ADVANTAGE = 20


class LinearNetwork:
    def __init__(self, model: NodalModel, most_in_a_part: int = _MOST_DRIVES_IN_A_PART) -> None:
        self.model = model
        ports = model.readout.ports.volt
        self.across = sparse.vstack([ports, model.outside.volt], format="csr") if model.outside else ports
        negative = np.zeros_like(model.source) if model.negative is None else model.negative
        sources = sparse.csr_array(np.column_stack([negative, model.source, model.fixed]))
        switched = sparse.eye_array(len(negative), model.switched, k=model.switched - len(negative))
        drives = sparse.hstack([-self.across.conj().T, switched, sources], format="csr")
        nodes, count = drives.shape
        self.drive_count: int = count

        # Each drive weighs on its first node.
        firsts = self.across.indices[self.across.indptr[:-1][np.diff(self.across.indptr) > 0]]
        most = min(math.ceil(1.5 * math.sqrt(count)), most_in_a_part)
        self._part = partition(model.y, np.unique(sources.nonzero()[0]), np.bincount(firsts, minlength=nodes), most)
        self.to_nodes = _node_responses(model.y, drives, self._part)

        # The currents at the cuts must add up too. That is a small network of its own.
        at_cut = self._part == CUT
        balance = model.y.tocsr()[at_cut] @ self.to_nodes
        self.into_cuts = drives[at_cut] - balance[:, :count]
        self.cut_y = balance[:, count:]
        self.factors = _factorise(self.cut_y)
        self.is_dense = at_cut.sum() * count <= _DENSE_ADVANTAGE * (self.factors.nnz + self.into_cuts.nnz)

    @cached_property
    def _to_cuts(self) -> dict[Any, Any]:
        to_cuts = np.ascontiguousarray(self.factors.solve(self.into_cuts.toarray()))
        return {np.complex128: to_cuts, np.complex64: to_cuts.astype(np.complex64)}

    def state(self, drives: Any) -> Any:
        """In the precision of the drives."""
        if self.is_dense:
            return np.concatenate([drives, self._to_cuts[drives.dtype.type] @ drives])
        return np.concatenate([drives, self.factors.solve(self.into_cuts @ drives)], dtype=drives.dtype)

    def reader(self, rows: Matrix) -> Any:
        """The same readings as `rows` takes from node voltages, from a `state`."""
        return tiled(rows @ self.to_nodes, self.groups(rows))

    def groups(self, rows: Matrix) -> Ints:
        """A number for each reading. Those that share it depend on much the same drives and cuts."""
        cells, part = sparse.coo_array(rows), np.full(rows.shape[0], CUT)
        np.maximum.at(part, cells.row, self._part[cells.col])
        # Readings at the cuts use a few columns each, so they go in small groups.
        part[part == CUT] -= np.arange(np.count_nonzero(part == CUT)) // (_MOST_DRIVES_IN_A_PART // 2)
        return part


def _factorise(y: Matrix) -> Any:
    try:
        return splu(y.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        if "singular" not in str(error):  # out of memory
            raise
        raise UnsupportedError(f"The network's matrix cannot be factorised: {error}.") from error


def _node_responses(y: Matrix, drives: Matrix, part: Ints) -> Matrix:
    """Nodes x state. The parts do not touch, so one solve serves a column of each."""
    at_cut = part == CUT
    inner, cut = (sparse.diags_array(mask.astype(complex), format="csr") for mask in (~at_cut, at_cut))
    causes = sparse.coo_array(inner @ sparse.hstack([drives, -y.tocsc()[:, at_cut]]))
    slots, columns = pack_columns(part[causes.row], causes.col, (max(part.max(), 0) + 1, causes.shape[1]))
    packed = np.zeros((len(part), columns.shape[1]), complex, order="F")
    packed[causes.row, slots] = causes.data
    volt = _factorise(inner @ y @ inner + cut).solve(packed)
    rows, slots = np.nonzero(volt)
    inside = sparse.csr_array((volt[rows, slots], (rows, columns[part[rows], slots])), causes.shape)
    return inside + sparse.hstack([sparse.csr_array(drives.shape), cut[:, at_cut]], format="csr")
