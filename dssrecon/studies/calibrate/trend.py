"""Split a series into its level, its part that follows the sun, its daily rhythm, and movement that is fresh."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints

LEVEL, SUN = 0, 1
_MEMORY_S = 45 * 60
_DAY_S, _LEAST_DAYS = 86400, 3
_HARMONICS = 3
# A load's variance in one harmonic of the day, as a share of that of its fresh movement.
_RHYTHM = 0.1
# Loads have a longer memory too, and heavy tails, so that each step tells less than a whole fact.
FACTS_IN_A_STEP = 0.5


class Trend:
    """Only the steps that are `fitted` count. Time is the first axis of any series."""

    def __init__(self, fitted: Bools, follows: Bools, step_s: float, slot: Ints, sky: Floats) -> None:
        """`slot` counts the steps from midnight."""
        self.fitted, self._memory = fitted, float(np.exp(-step_s / _MEMORY_S))
        chained = fitted & follows & np.roll(fitted, 1)
        if chained.sum() < fitted.sum() / 2:
            chained, self._memory = fitted, 0.0
        (self.rows,) = np.nonzero(chained)
        angles = np.outer(slot, np.arange(1, _HARMONICS + 1)) * (2 * np.pi * step_s / _DAY_S)
        basis = self._fresh(np.column_stack([np.ones(len(slot)), sky, np.cos(angles), np.sin(angles)]))
        inverse = np.linalg.inv(basis.T @ basis + np.diag([1e-9, 1e-6, *[1 / _RHYTHM] * 2 * _HARMONICS]))
        self._fit = inverse @ basis.T
        # The variance of each coefficient, for movement of unit variance.
        self.variance: Floats = np.diag(inverse) / FACTS_IN_A_STEP
        # Timers switch many homes' loads at once, so each step of the day has its own mean, given days enough.
        slots = slot[self.rows] == np.unique(slot[self.rows])[:, None]
        vectors, sizes, _ = np.linalg.svd(
            np.hstack([basis[:, :2], slots.T]) if len(self.rows) >= _LEAST_DAYS * len(slots) else basis,
            full_matrices=False,
        )
        self._usual = vectors[:, sizes > 1e-6]
        self.facts = FACTS_IN_A_STEP * (len(self.rows) - self._usual.shape[1])

    def coefficients(self, series: Any) -> Any:
        """`LEVEL` and `SUN` are the first two."""
        return self._fit @ self._fresh(series)

    def movement(self, series: Any) -> Any:
        fresh = self._fresh(series)
        return fresh - self._usual @ (self._usual.T @ fresh)

    def seen(self, known: Bools) -> Bools:
        """Whether each step of a `movement` comes from known values alone."""
        return np.asarray(known[self.rows] & (known[self.rows - 1] | (not self._memory)))

    def _fresh(self, series: Any) -> Any:
        return series[self.rows] - self._memory * series[self.rows - 1]
