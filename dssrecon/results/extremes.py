"""Statistics that are kept up as the blocks go by."""

import numpy as np

from dssrecon.arrays import Floats, Ints


class Peak:
    """The largest value of each item so far, or the smallest, and the snapshot in which it came."""

    def __init__(self, items: int, *, lowest: bool = False) -> None:
        self._lowest = lowest
        self.value = np.full(items, np.nan)
        self.row = np.full(items, -1)

    def add(self, rows: Ints, values: Floats) -> None:
        best = values.min(axis=0) if self._lowest else values.max(axis=0)
        held = best >= self.value if self._lowest else best <= self.value
        # Few items set a record in any one block, and finding the row is the slow part.
        (new,) = np.nonzero(~held & ~np.isnan(best))
        self.value[new] = best[new]
        self.row[new] = rows[(values[:, new] == best[new]).argmax(axis=0)]
