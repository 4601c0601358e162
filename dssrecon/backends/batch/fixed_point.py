"""The fixed-point iteration i = conj(s / u(i)), on many snapshots at once."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from dssrecon.backends.batch.linear import SOURCE_DRIVES, LinearNetwork
from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Complexes, Floats

MOST_ITERATIONS = 100
# Single precision is twice as fast, and serves until the steps near its round-off.
_SINGLE_UNTIL_PU = 1e-5
_MOST_SINGLE_ITERATIONS = 20
_UNCHECKED_ITERATIONS = 3


class FixedPoint:
    order: Literal["F"] = "F"  # of the arrays that it fills the quickest

    def __init__(self, linear: LinearNetwork, readings: Sequence[Matrix], tolerance_pu: float) -> None:
        self._readers = [linear.reader(rows) for rows in readings]
        self._linear = linear
        self._tolerance_pu = tolerance_pu
        self._across = linear.reader(linear.across)
        self._across_single = self._across.astype(np.complex64)
        sources = np.eye(linear.drive_count, SOURCE_DRIVES, SOURCE_DRIVES - linear.drive_count, complex)
        self._open_volt = self._across @ linear.state(sources)
        self._to_va = 1e3 / linear.model.readout.phases
        self._outside = linear.model.outside

    def solve(self, s_kva: Complexes, drives: Complexes, volt: Complexes, readings: Sequence[Complexes]) -> None:
        """Fill in snapshots x the drives before the sources', the ports' voltages and any readings.

        A snapshot that does not settle is NaN throughout.
        """
        count, ports = s_kva.shape
        own = np.ascontiguousarray(drives.T)
        conj_va = np.empty((len(own) - 3, count), complex)
        np.multiply(s_kva.T.conj(), self._to_va, out=conj_va[:ports])
        with np.errstate(all="ignore"):
            own, across = self._finish(
                own, conj_va, self._rough(own.astype(np.complex64), conj_va.astype(np.complex64))
            )
        self._store(own, across, drives, volt, readings)

    def _store(
        self, own: Complexes, across: Complexes, drives: Complexes, volt: Complexes, readings: Sequence[Complexes]
    ) -> None:
        drives[:], volt[:] = own.T, across[: volt.shape[1]].T
        state = self._linear.state(own) if readings else None
        for reading, reader in zip(readings, self._readers, strict=False):
            reading[:] = (reader @ state).T

    def _rough(self, drives: Any, conj_va: Any) -> Complexes:
        volt = self._open_volt.astype(np.complex64) @ drives[-SOURCE_DRIVES:]
        for done in range(_MOST_SINGLE_ITERATIONS):
            per_square = self._currents(conj_va, volt, out=drives[:-SOURCE_DRIVES])
            volt, before = self._across_single @ self._linear.state(drives), volt
            if done >= _UNCHECKED_ITERATIONS and not (step_pu(volt, before, per_square) > _SINGLE_UNTIL_PU).any():
                break
        return np.asarray(volt, dtype=complex)

    def _finish(self, drives: Complexes, conj_va: Complexes, volt: Complexes) -> tuple[Complexes, Complexes]:
        found = None
        columns = np.arange(drives.shape[1])
        for left in reversed(range(MOST_ITERATIONS)):
            per_square = self._currents(conj_va, volt, out=drives[:-SOURCE_DRIVES])
            volt, before = self._across @ self._linear.state(drives), volt
            moved_pu = step_pu(volt, before, per_square)
            going = (moved_pu > self._tolerance_pu) & (left > 0)
            # Copying the rest costs about an iteration, so it waits until half are done.
            if 2 * going.sum() > len(going):
                continue
            failed = ~going & ~(moved_pu <= self._tolerance_pu)
            drives[:, failed] = volt[:, failed] = np.nan
            if found is None:
                found = drives, volt
            else:
                found[0][:, columns], found[1][:, columns] = drives, volt
            if not going.any():
                break
            columns = columns[going]
            drives, conj_va, volt = (np.compress(going, part, axis=1) for part in (drives, conj_va, volt))
        return found or (drives, volt)

    def _currents(self, conj_va: Any, volt: Any, out: Any) -> Any:
        """Returns one over the squared voltages, which it needed."""
        size = np.abs(volt)
        if self._outside:
            count = len(self._outside.s_kva)
            conj_va[-count:] = self._outside.drawn_kva(size[-count:].T).T.conj() * self._to_va
        size *= size
        np.multiply(conj_va, volt, out=out)
        out *= np.reciprocal(size, out=size)
        return size


def step_pu(volt: Any, before: Any, per_square: Any) -> Floats:
    """For each snapshot, the largest move of a voltage as a share of itself."""
    before -= volt
    step = np.abs(before)
    step *= step
    step *= per_square
    return np.asarray(np.sqrt(step.max(axis=0)))
