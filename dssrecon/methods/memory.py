"""What a method carries from one run of a feeder to the next, when readings are added."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Bools, Ints

T = TypeVar("T")


class OutdatedError(Exception):
    """What was kept does not fit the present inputs, so all must be done again."""


class Memory:
    """A method puts all that it learns or notes through this. `held` is what to keep, and `cache.dump` takes it.

    `stands` marks the snapshots whose earlier estimates are kept.
    """

    def __init__(self, held: dict[str, Any] | None = None, stands: Bools | None = None) -> None:
        self.held, self._stands = {} if held is None else held, stands

    def learned(self, name: str, learn: Callable[[], T] | None = None) -> T:
        """What was learned under this name before, or else what `learn` gives."""
        if name not in self.held:
            if learn is None:
                raise OutdatedError(name)
            self.held[name] = learn()
        found: T = self.held[name]
        return found

    def rests_on(self, name: str, value: object) -> None:
        """Raises `OutdatedError` if all was learned under another value."""
        if self.learned(name, lambda: value) != value:
            raise OutdatedError(name)

    def part(self, name: str) -> "Memory":
        return Memory(self.learned(name, dict[str, Any]), self._stands)

    def open_rows(self, rows: Ints) -> Ints:
        """Those that are yet to be estimated."""
        return rows if self._stands is None else rows[~self._stands[rows]]

    def by_snapshot(self, name: str, blank: NDArray[Any]) -> NDArray[Any]:
        """An array for the method to fill in as it estimates. It comes with the rows that stand."""
        if self._stands is not None:
            rows = np.flatnonzero(self._stands)
            blank[rows] = self.learned(name)[rows]
        self.held[name] = blank
        return blank

    def rests_on_rows(self, name: str, values: NDArray[Any]) -> None:
        """Raises `OutdatedError` if a snapshot that stands had another value when it was estimated."""
        if not np.array_equal(self.by_snapshot(name, values.copy()), values):
            raise OutdatedError(name)

    def marks(self, name: str) -> set[tuple[int, int]]:
        """The same for rare events: a set of (snapshot, item)."""
        stands, earlier = self._stands, self.held.get(name, ())
        marks = set() if stands is None else {one for one in earlier if one[0] < len(stands) and stands[one[0]]}
        self.held[name] = marks
        return marks
