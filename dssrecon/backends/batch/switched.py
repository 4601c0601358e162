"""The fixed-point iteration on a network whose controls move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.fixed_point import MOST_ITERATIONS, FixedPoint, step_pu
from dssrecon.backends.batch.linear import SOURCE_DRIVES, LinearNetwork
from dssrecon.backends.nodal import Matrix
from dssrecon.backends.switching import Switching
from dssrecon.core.arrays import Complexes, Ints


class Switched(FixedPoint):
    """The extra currents are solved for outright in each iteration.

    A regulator has next to no impedance, so they are huge and nearly cancel. That needs double precision.
    """

    def __init__(self, linear: LinearNetwork, readings: Sequence[Matrix], tolerance_pu: float, switching: Switching):
        super().__init__(linear, readings, tolerance_pu)
        self._switching, self._powers = switching, linear.across.shape[0]
        coils = sparse.hstack([switching.coils, sparse.csr_array((switching.count, switching.count))], format="csr")
        self._both = linear.reader(sparse.vstack([linear.across, coils], format="csr"))
        unit = np.eye(linear.drive_count, switching.count, -self._powers, complex)
        self._across_ohm, self._coil_ohm = np.split(self._both @ linear.state(unit), [self._powers])

    def solve_at(
        self, steps: Ints, s_kva: Complexes, drives: Complexes, volt: Complexes, readings: Sequence[Complexes]
    ) -> None:
        """As `solve`."""
        ports, powers, siemens = s_kva.shape[1], self._powers, self._switching.siemens(steps)
        gain = np.linalg.solve(np.eye(self._switching.count) - siemens @ self._coil_ohm, siemens)
        own, conj_va = np.ascontiguousarray(drives.T), np.empty((powers, len(s_kva)), complex)
        own[:-SOURCE_DRIVES], conj_va[:ports] = 0, s_kva.T.conj() * self._to_va

        def solved() -> tuple[Any, Any]:
            across, coils = np.split(self._both @ self._linear.state(own), [powers])
            extra_amp = np.einsum("tij,jt->it", gain, coils)
            return across + self._across_ohm @ extra_amp, extra_amp

        across, extra_amp = solved()
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                per_square, before = self._currents(conj_va, across, out=own[:powers]), across
                across, extra_amp = solved()
                if not ((moved_pu := step_pu(across, before, per_square)) > self._tolerance_pu).any():
                    break
        own[powers:-SOURCE_DRIVES], failed = extra_amp, ~(moved_pu <= self._tolerance_pu)
        own[:, failed] = across[:, failed] = np.nan
        self._store(own, across, drives, volt, readings)
