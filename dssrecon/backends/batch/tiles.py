"""A sparse matrix as dense tiles of one shape, so that a single call to BLAS applies them all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.arrays import Ints
from dssrecon.backends.nodal import Matrix

# Moving a value in or out of a tile costs as much as this many multiplications.
_COPY_COST = 8


@dataclass(frozen=True)
class Tiles:
    values: Any  # tiles x rows x columns
    columns: Ints  # tiles x columns: where each is in the matrix
    rows: Ints  # for each row of the matrix, where it is among those of the tiles

    def __matmul__(self, right: Any) -> Any:
        products = self.values @ right.take(self.columns, axis=0)
        return products.reshape(-1 if right.size else self.values[..., 0].size, right.shape[1]).take(self.rows, axis=0)

    def astype(self, dtype: Any) -> "Tiles":
        return replace(self, values=self.values.astype(dtype))


def tiled(matrix: Matrix, groups: Ints) -> Any:
    """As tiles, or dense if that is less work. Rows of one group should use much the same columns."""
    if not matrix.nnz:
        return matrix.toarray()
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    cells = sparse.coo_array(matrix)
    used = np.zeros((len(sizes), matrix.shape[1]), bool)
    used[group[cells.row], cells.col] = True
    width = int(used.sum(axis=1).max())
    heights = np.arange(1, sizes.max() + 1)
    counts = -(-sizes // heights[:, None])  # of tiles, by height and group
    costs = counts.sum(axis=1) * (heights * width + _COPY_COST * (heights + width))
    if costs.min() >= matrix.shape[0] * matrix.shape[1]:
        return matrix.toarray()

    height, count = heights[costs.argmin()], counts[costs.argmin()]
    order = np.argsort(group, kind="stable")
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order)) + np.repeat(_starts(count * height) - _starts(sizes), sizes)
    values = np.zeros((count.sum() * height, width), complex)
    values[rows[cells.row], (used.cumsum(axis=1) - 1)[group[cells.row], cells.col]] = cells.data
    columns = np.argsort(~used, axis=1, kind="stable")[:, :width]
    return Tiles(values.reshape(-1, height, width), np.repeat(columns, count, axis=0), rows)


def _starts(sizes: Ints) -> Ints:
    return np.asarray(sizes.cumsum() - sizes)
