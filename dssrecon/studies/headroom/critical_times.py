"""The snapshots in which each limit is nearest, for extra power of one shape in time."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats, Ints

_KEPT = 24


class CriticalTimes:
    """A limit's reach is its margin over the shape. Extra power moves a phasor much alike in any snapshot, so it meets
    the limit where the reach is least. Only those snapshots are kept, whatever the length of the period.
    """

    def __init__(self, shape: Floats, limits: int) -> None:
        self.shape = shape  # by place on the timeline, with a peak of 1
        self.reach: Floats = np.full((_KEPT, limits), np.inf)  # the least first
        self.rows: Ints = np.zeros((_KEPT, limits), int)
        self.drawn: Floats | None = None  # plausible histories x limits: the least reach in each

    def add(self, rows: Ints, margins: Floats, drawn_margins: Any = None) -> None:
        """`margins` is snapshots x limits, and `drawn_margins` is histories x snapshots x limits."""
        (on,) = np.nonzero(self.shape[rows] > 0)
        if not on.size:
            return
        shape = self.shape[rows[on], None]
        reach = np.vstack([self.reach, margins[on] / shape])
        least = np.argsort(np.ascontiguousarray(reach.T), axis=1)[:, :_KEPT].T
        every = np.vstack([self.rows, np.broadcast_to(rows[on, None], (len(on), reach.shape[1]))])
        self.reach, self.rows = (np.take_along_axis(one, least, axis=0) for one in (reach, every))
        if drawn_margins is not None:
            drawn = drawn_margins[:, on]
            drawn /= shape.astype(drawn.dtype)
            self.drawn = np.minimum(drawn.min(axis=1), np.inf if self.drawn is None else self.drawn)

    @property
    def is_empty(self) -> bool:
        """Whether the shape is zero in every snapshot so far."""
        return bool(np.isinf(self.reach).all())
