"""A sparse matrix as dense tiles of one shape, so that a single call to BLAS applies them all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Ints

# Moving a value in or out of a tile costs as much as this many multiplications.
_COPY_COST = 8
_MOST_HEIGHT = 512


@dataclass(frozen=True)
class Tiles:
    values: Any  # tiles x rows x columns
    columns: Ints  # tiles x columns: where each is in the matrix
    rows: Ints  # for each row of the matrix, where it is among those of the tiles

    def __matmul__(self, right: Any) -> Any:
        tiles, height, _ = self.values.shape
        products = self.values @ right.take(self.columns, axis=0)
        return products.reshape(tiles * height, right.shape[1]).take(self.rows, axis=0)

    def astype(self, dtype: Any) -> "Tiles":
        return replace(self, values=self.values.astype(dtype))


def tiled(matrix: Matrix, groups: Ints) -> Any:
    """As tiles, or dense if that is less work. Rows of one group should use much the same columns."""
    if not matrix.nnz:
        return matrix.toarray()
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    cells = sparse.coo_array(matrix)
    slots, columns = pack_columns(group[cells.row], cells.col, (len(sizes), matrix.shape[1]))
    width = columns.shape[1]
    heights = np.arange(1, min(sizes.max(), _MOST_HEIGHT) + 1)
    counts = -(-sizes // heights[:, None])  # of tiles, by height and group
    costs = counts.sum(axis=1) * (heights * width + _COPY_COST * (heights + width))
    if costs.min() >= matrix.shape[0] * matrix.shape[1]:
        return matrix.toarray()

    height, count = heights[costs.argmin()], counts[costs.argmin()]
    order = np.argsort(group, kind="stable")
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order)) + np.repeat(_starts(count * height) - _starts(sizes), sizes)
    values = np.zeros((count.sum() * height, width), matrix.dtype)
    values[rows[cells.row], slots] = cells.data
    return Tiles(values.reshape(-1, height, width), np.repeat(columns, count, axis=0), rows)


def pack_columns(group: Ints, column: Ints, shape: tuple[int, int]) -> tuple[Ints, Ints]:
    """Number the columns that each group's cells use. Gives each cell's slot, and the column by group and slot."""
    used = np.zeros(shape, bool)
    used[group, column] = True
    groups, found = np.nonzero(used)
    counts = np.bincount(groups, minlength=shape[0])
    slots = np.arange(len(found)) - np.repeat(_starts(counts), counts)
    columns = np.zeros((shape[0], max(counts.max(), 1)), np.int64)
    columns[groups, slots] = found
    return slots[np.searchsorted(groups * shape[1] + found, group * shape[1] + column)], columns


def _starts(sizes: Ints) -> Ints:
    return np.asarray(sizes.cumsum() - sizes)
