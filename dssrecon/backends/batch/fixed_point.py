"""The fixed-point iteration i = conj(s / u(i)), on many snapshots at once."""

from typing import Any

import numpy as np

from dssrecon.arrays import Complexes, Floats
from dssrecon.backends.batch.linear import LinearNetwork

_MOST_ITERATIONS = 100
# Single precision is twice as fast, and serves until the steps near its round-off.
_SINGLE_UNTIL_PU = 2e-5
_MOST_SINGLE_ITERATIONS = 20


class FixedPoint:
    def __init__(self, linear: LinearNetwork, tolerance_pu: float) -> None:
        self._linear = linear
        self._tolerance_pu = tolerance_pu
        self._across = linear.reader(linear.across)
        self._across_single = None if linear.response is None else self._across.astype(np.complex64)
        sources = np.zeros((linear.drive_count, 2), complex)
        sources[-2:] = np.eye(2)
        self._open_volt = self._across @ linear.state(sources)
        self._per_volt = 1 / np.maximum(np.abs(self._open_volt.sum(axis=1)), 1.0)
        self._to_va = 1e3 / linear.model.readout.phases
        self._outside = linear.model.outside

    def settle(self, s_kva: Complexes, source_pu: Floats) -> Complexes:
        """The drives x snapshots that solve snapshots x ports. NaN for a snapshot that does not settle."""
        count, ports = s_kva.shape
        drives = np.empty((self._linear.drive_count, count), complex)
        drives[-2], drives[-1] = source_pu, 1
        conj_va = np.empty((len(drives) - 2, count), complex)
        np.multiply(s_kva.T.conj(), self._to_va, out=conj_va[:ports])
        volt = self._open_volt @ drives[-2:]
        with np.errstate(all="ignore"):
            if self._across_single is not None:
                volt = self._rough(drives.astype(np.complex64), conj_va.astype(np.complex64), volt.astype(np.complex64))
            return self._finish(drives, conj_va, volt)

    def _rough(self, drives: Any, conj_va: Any, volt: Any) -> Complexes:
        for _ in range(_MOST_SINGLE_ITERATIONS):
            self._currents(conj_va, volt, out=drives[:-2])
            volt, before = self._across_single @ drives, volt
            if not (self._step_pu(volt, before) > _SINGLE_UNTIL_PU).any():
                break
        return np.asarray(volt, dtype=complex)

    def _finish(self, drives: Complexes, conj_va: Complexes, volt: Complexes) -> Complexes:
        settled = np.full_like(drives, np.nan)
        columns = np.arange(drives.shape[1])
        for _ in range(_MOST_ITERATIONS):
            self._currents(conj_va, volt, out=drives[:-2])
            volt, before = self._across @ self._linear.state(drives), volt
            step_pu = self._step_pu(volt, before)
            going = step_pu > self._tolerance_pu
            # Copying the rest costs about an iteration, so it waits until half are done.
            if 2 * going.sum() <= len(going):
                done = step_pu <= self._tolerance_pu
                settled[:, columns[done]] = drives[:, done]
                if not going.any():
                    return settled
                columns = columns[going]
                drives, conj_va, volt = (np.compress(going, part, axis=1) for part in (drives, conj_va, volt))
                step_pu = step_pu[going]
        done = step_pu <= self._tolerance_pu
        settled[:, columns[done]] = drives[:, done]
        return settled

    def _currents(self, conj_va: Any, volt: Any, out: Any) -> None:
        size = np.abs(volt)
        if self._outside:
            count = len(self._outside.s_kva)
            conj_va[-count:] = self._outside.drawn_kva(size[-count:].T).T.conj() * self._to_va
        size *= size
        np.multiply(conj_va, volt, out=out)
        out *= np.reciprocal(size, out=size)

    def _step_pu(self, volt: Any, before: Any) -> Floats:
        before -= volt
        step = np.abs(before)
        step *= self._per_volt[:, None].astype(step.dtype)
        return np.asarray(step.max(axis=0))
