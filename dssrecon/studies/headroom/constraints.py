"""The voltages and currents that have limits, and how far each is from them.

The phasors are the voltage across each customer's connection, and the current in each rated conductor. A limit is
one way in which a phasor can go too far. A voltage has two, up and down. A current has one for each direction in which
customers can push it, since their phases differ.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.batch.linear import SOURCE_DRIVES
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.problem import Problem
from dssrecon.core.standards import limits_of
from dssrecon.methods.base import Doubt

HIGH, LOW, RATING = "high voltage", "low voltage", "rating"
_SECTORS = 24
# Conductors whose currents agree this well are in series, and the lowest rated stands for all.
_SAME_SHARE = 1e-3
_NO_RESPONSE = 1e-4  # amperes for each ampere at the customers
_NOTABLE_SHARE = 0.05
# A limit that is broken already may get this much worse, as a share of its bound: 0.05 V at 250 V.
_SLACK = {HIGH: 2e-4, LOW: 2e-4, RATING: 5e-3}


class Constraints:
    """Phasors are the `Watch.connections`, then the conductors. Limits are all the high, the low, and the ratings."""

    def __init__(self, problem: Problem, batch: BatchBackend, *, ratings: bool) -> None:
        self.problem, self.batch, self.ratings = problem, batch, ratings
        self._linear = linear = batch.linear
        readout, watch, limits = linear.model.readout, problem.watch, limits_of(problem.case)
        idle = np.zeros((linear.drive_count, 1), complex)
        idle[-2:] = 1
        idle_volt = self._nodes(idle)[:, 0]
        self._amp_per_kva = 1e3 / readout.phases / (readout.ports.volt @ idle_volt).conj()

        self.volts = count = len(watch.connections)
        conductors = self._distinct_conductors(idle_volt) if ratings else np.empty(0, int)
        amp = readout.branches.amp[conductors]
        self._reader = linear.reader(sparse.vstack([watch.across @ readout.points, amp], format="csr"))
        self._rated_amp = readout.branches.rated_amp[conductors]
        self._conductor, self._direction, self._nearest = self._directions(amp)
        self._branch = readout.branches.branch[conductors]
        self.branch: Ints = self._branch[self._conductor]  # by rating
        most_amp = np.zeros(readout.branches.count)
        np.fmax.at(most_amp, readout.branches.branch, readout.branches.rated_amp)
        self._share_of_branch = self._rated_amp[self._conductor] / most_amp[self.branch]  # under 1 on an HV side

        self.kind = np.repeat([HIGH, LOW, RATING], [count, count, len(self._conductor)])
        self.bound: Floats = np.r_[
            limits.high * watch.nominal_volt, limits.low * watch.nominal_volt, self._rated_amp[self._conductor]
        ]
        self.slack: Floats = self.bound * np.array([_SLACK[kind] for kind in self.kind])

    def read(self, drives: Complexes) -> Complexes:
        """snapshots x phasors, from what `BatchBackend.settle` gives."""
        return np.ascontiguousarray((self._reader @ self._linear.state(drives)).T)

    def margins(self, phasors: Complexes) -> Floats:
        """Snapshots x limits: how far each phasor can go that way, in volts or amperes. Negative where it is beyond."""
        currents = phasors[:, self.volts :][:, self._conductor]
        to_rating = _way_out(currents, self._direction, self._rated_amp[self._conductor])
        return np.hstack([self._volt_margins(phasors), to_rating])

    def loading_percent(self, phasors: Complexes) -> float:
        """The highest of any conductor, or NaN if none is rated."""
        shares = np.abs(phasors[:, self.volts :]) / self._rated_amp
        return float(100 * shares.max()) if shares.size else np.nan

    def overloaded(self, phasors: Complexes, limits: Ints) -> Bools:
        """For a limit in each snapshot: whether it is the rating of a branch that any conductor overloads."""
        branch = np.r_[np.full(2 * self.volts, -1), self.branch, -1][limits]
        over = np.abs(phasors[:, self.volts :]) > (1 + _SLACK[RATING]) * self._rated_amp
        return np.asarray((over & (self._branch == branch[:, None])).any(axis=1))

    def bypassed(self, broken: Bools, change: Complexes, own_drives: Complexes) -> Bools:
        """Snapshots x phasors: the conductors with a `broken` limit that the extra power does not flow in.

        Their current moves all the same, with the voltage of the loads beyond them. `own_drives` are the extra's alone.
        """
        found = np.zeros(change.shape, bool)
        rows, ratings = np.nonzero(broken[:, 2 * self.volts :])
        if rows.size:
            found[rows, self.volts + self._conductor[ratings]] = True
            found &= np.abs(self.read(own_drives)) < np.abs(change) / 2
        return found

    def approach(self, before: Complexes, after: Complexes) -> Floats:
        """Snapshots x limits: how far each phasor has gone that way."""
        rise_volt = np.abs(after[:, : self.volts]) - np.abs(before[:, : self.volts])
        return np.asarray(self._along(rise_volt, (after - before)[:, self.volts :]))

    def drawn_approach(self, phasors: Complexes, doubt: Doubt, i_amp: Floats) -> Any:
        """Plausible histories x snapshots x limits: the same to first order, from the estimate to each history.

        `i_amp` is the estimate's, by branch.
        """
        error_volt = doubt.drawn_volt - np.abs(phasors[:, : self.volts]).astype(np.float32)
        amp = np.zeros((*error_volt.shape[:-1], 0), np.complex64)
        if self._conductor.size:
            ports, error_kva = len(self._amp_per_kva), doubt.drawn_error_kva()
            drives = np.zeros((self._linear.drive_count, error_kva.size // ports), np.complex64)
            drives[:ports] = (error_kva.reshape(-1, ports).conj() * self._amp_per_kva.astype(np.complex64)).T
            read = self._reader.astype(np.complex64) @ self._linear.state(drives)
            amp = read[self.volts :].T.reshape(*error_volt.shape[:-1], -1)
        approach = self._along(error_volt, amp)
        # The histories' powers leave out neighbours on wrong phases. The band has them, so one history keeps to it.
        ratings = approach[0, :, 2 * self.volts :]
        np.maximum(ratings, (doubt.i_high_amp - i_amp)[:, self.branch] * self._share_of_branch, out=ratings)
        return approach

    def paths(self, before: Complexes, after: Complexes) -> tuple[Ints, Floats, Floats]:
        """snapshots x phasors: the limit that each is heading for, its margin that way, and how far it has gone."""
        count = self.volts
        rise_volt = np.abs(after[:, :count]) - np.abs(before[:, :count])
        volt_limit = np.arange(count) + count * (rise_volt < 0)
        volt_margin = np.take_along_axis(self._volt_margins(before), volt_limit, axis=1)
        change = np.nan_to_num(after[:, count:] - before[:, count:])
        gone_amp = np.maximum(np.abs(change), 1e-30)
        rating = 2 * count + self._nearest[np.arange(len(self._nearest)), _sector(change)]
        amp_margin = _way_out(before[:, count:], change / gone_amp, self._rated_amp)
        return (
            np.hstack([volt_limit, rating]),
            np.hstack([volt_margin, amp_margin]),
            np.hstack([np.abs(rise_volt), gone_amp]),
        )

    def _volt_margins(self, phasors: Complexes) -> Floats:
        volt, count = np.abs(phasors[:, : self.volts]), self.volts
        return np.hstack([self.bound[:count] - volt, volt - self.bound[count : 2 * count]])

    def _along(self, rise_volt: Any, change_amp: Any) -> Any:
        along = (change_amp[..., self._conductor] * self._direction.conj().astype(change_amp.dtype)).real
        return np.concatenate([rise_volt, -rise_volt, along], axis=-1)

    def _nodes(self, drives: Complexes) -> Complexes:
        return np.asarray(self._linear.to_nodes @ self._linear.state(drives))

    def _distinct_conductors(self, idle_volt: Complexes) -> Ints:
        """Those with a rating that customers can load, and of several in series the weakest."""
        conductors, ports = self._linear.model.readout.branches, len(self._amp_per_kva)
        trials = np.random.default_rng(0).standard_normal((self._linear.drive_count, 4, 2)) @ np.array([1, 1j])
        trials[-SOURCE_DRIVES:] = trials[ports:, :2] = 0
        response = np.abs(conductors.amp @ self._nodes(trials))
        (live,) = np.nonzero((response[:, :2].max(axis=1) > _NO_RESPONSE) & (conductors.rated_amp > 0))
        live = live[np.argsort(conductors.rated_amp[live], kind="stable")]
        charging = np.abs(conductors.amp @ idle_volt)[live] / conductors.rated_amp[live]
        keys = np.column_stack([np.log(response[live] + _NO_RESPONSE), charging])
        return np.sort(live[np.unique(np.round(keys / _SAME_SHARE), axis=0, return_index=True)[1]])

    def _directions(self, amp: Any) -> tuple[Ints, Complexes, Ints]:
        """For each rating its conductor and direction, and by conductor and sector the nearest rating."""
        ports, kinds = len(self._amp_per_kva), _sector(self._amp_per_kva)
        trials = np.zeros((self._linear.drive_count, len(set(kinds)) + 1), complex)
        trials[:ports] = self._amp_per_kva[:, None]
        trials[:ports, 1:] *= kinds[:, None] == np.unique(kinds)  # all the customers, and then those of each phase
        response = amp @ self._nodes(trials)
        size = np.abs(response)
        conductor, trial = np.nonzero(size >= _NOTABLE_SHARE * size.max(axis=1, keepdims=True))
        unit = np.exp(1j * np.angle(response[conductor, trial]))
        conductor, unit = np.tile(conductor, 2), np.r_[unit, -unit]
        _, kept = np.unique(conductor * _SECTORS + _sector(unit), return_index=True)
        conductor, unit = conductor[kept], unit[kept]
        likeness = (unit[:, None] * np.exp(-2j * np.pi * np.arange(_SECTORS) / _SECTORS)).real
        order = np.argsort(4 * conductor[:, None] - likeness, axis=0)
        return conductor, unit, order[np.searchsorted(conductor, np.arange(len(size)))]


def _sector(phasors: Complexes) -> Ints:
    return np.asarray(np.rint(np.angle(phasors) * (_SECTORS / (2 * np.pi))).astype(int) % _SECTORS)


def _way_out(start: Complexes, direction: Complexes, radius: Floats) -> Floats:
    """How far it is from `start` to a circle about zero, in this direction."""
    turned = start * direction.conj()
    return np.asarray(np.sqrt(np.maximum(radius**2 - turned.imag**2, 0)) - turned.real)
