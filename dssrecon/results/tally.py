"""Figures that are gathered block by block, and that can be joined from separate stretches of time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.results.block import Block

# By attribute: what makes one stretch's figure and the next one's into that of both, and changes neither.
Joins: TypeAlias = Mapping[str, Callable[[Any, Any], Any]]


class Tally(Protocol):
    JOINS: ClassVar[Joins]  # for everything that `add` changes

    def add(self, block: Block) -> None: ...


def figures_of(tally: Tally) -> dict[str, Any]:
    return {name: getattr(tally, name) for name in tally.JOINS}


def join(tally: Tally, figures: Mapping[str, Any]) -> None:
    """Add those of a later stretch. None stands for no figure yet."""
    for name, both in tally.JOINS.items():
        if (later := figures[name]) is not None:
            setattr(tally, name, later if (own := getattr(tally, name)) is None else both(own, later))


@dataclass(init=False)
class Peak:
    """The largest value of each item so far, or the smallest, and the snapshot in which it came."""

    value: Floats
    row: Ints
    _lowest: bool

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

    def joined(self, later: "Peak") -> "Peak":
        new = np.isnan(self.value) | (later.value < self.value if self._lowest else later.value > self.value)
        both = Peak(0, lowest=self._lowest)
        both.value, both.row = np.where(new, later.value, self.value), np.where(new, later.row, self.row)
        return both
