"""Customers' own power readings. Each tells of one customer alone, so it goes straight into the prior.

A meter takes the sum of its connections out of their causes, and becomes a cause itself: with the meter's own
variance where there is a reading, and with that of the sum where there is none. So a gap changes one number.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Reading, Readings
from dssrecon.methods.refined.measurement_function import metered_powers, separate
from dssrecon.methods.refined.prior import LEVEL, SKY, Moments, Prior
from dssrecon.methods.refined.state import compact

# A mean of n snapshots tells 1/n of what a snapshot's own reading would, and this share of the rest, as loads persist.
_PERSISTENCE = 0.5


def told_share(span: Floats) -> Floats:
    """Of a snapshot's variance, by a mean over this many."""
    return _PERSISTENCE + (1 - _PERSISTENCE) / span


class SmartMeters:
    def __init__(self, prior: Prior, readings: Sequence[Reading]) -> None:
        """`rest` are the readings that it leaves to the estimator."""
        self._layout = layout = prior.layout
        sums = metered_powers(prior.problem, layout, readings)
        chosen = separate(sums)
        self.rest = [reading for reading, taken in zip(readings, chosen, strict=True) if not taken]
        self.readings = Readings([reading for reading, taken in zip(readings, chosen, strict=True) if taken])
        self.sums = sums = sums[chosen]  # readings x state
        self._is_p = np.array([reading.quantity == "p_kw" for reading in self.readings], bool)

        # Readings x state: where one more kW or kvar goes. It goes to the loads, if the meter has any.
        sizes_kw = np.array([max(one.capacity_kw, 1e-3) for one in layout.contracts]) @ layout.shares
        weights = sums * layout.padded(np.tile(sizes_kw * np.where(layout.is_load, 1, 1e-12), 2))
        along = sparse.diags_array(1 / (weights * sums).sum(axis=1)) @ weights
        self._unread_ratio = prior.ratio * (sums.sum(axis=0)[layout.q] == 0)
        self._along = sparse.csr_array(along + layout.with_q(along, self._unread_ratio))

        seen = prior.causes @ sums.T
        self._of_causes = seen * seen
        left = sparse.csr_array(prior.causes - seen @ self._along)
        left.data[np.abs(left.data) < 1e-9] = 0
        left.eliminate_zeros()
        # The prior's causes that are left, by their place there.
        self.kept: Ints = np.flatnonzero(np.diff(left.indptr))
        self.causes = sparse.vstack([left[self.kept], self._along], format="csr")
        self._of_connections = (prior.causes * prior.causes)[:, layout.p]
        self._p_sums = compact(sums[self._is_p][:, layout.p])
        self.sums, self._along, self._of_causes = map(compact, (sums, self._along, self._of_causes))

    def condition(self, moments: Moments, rows: Ints) -> Moments:
        """The same snapshots' prior, given their power readings, in terms of `causes`."""
        if not len(self.readings):
            return moments
        values, of_meter = self.readings.at(rows)
        known = np.isfinite(values)
        unread = moments.variance @ self._of_causes + 1e-9
        noise = of_meter + unread * (1 - told_share(self.readings.span))
        mean, common = self._with_common_causes(moments, values, np.where(known & self._is_p, 1 / (unread + noise), 0))

        layout = self._layout
        p_kw = self._split(mean[:, layout.p], values[:, self._is_p], moments)
        mean[:, layout.q] += self._unread_ratio * (p_kw - mean[:, layout.p])
        mean[:, layout.p] = p_kw
        mean += np.nan_to_num(values - mean @ self.sums.T) @ self._along
        for cause in common[:, :3].transpose(1, 0, 2):
            cause -= (known * (cause @ self.sums.T)) @ self._along

        # A meter is believed, even where its customer's contracts do not allow what it reads.
        slack_kw = (3 * np.sqrt(of_meter) * known)[:, self._is_p] @ self._p_sums
        least_kw = np.minimum(moments.least_kw, np.where(slack_kw > 0, mean[:, layout.p] - slack_kw, np.inf))
        most_kw = np.maximum(moments.most_kw, np.where(slack_kw > 0, mean[:, layout.p], -np.inf))
        variance = np.hstack([moments.variance[:, self.kept], np.where(known, noise, unread)])
        size_kw = np.hstack([moments.size_kw[:, self.kept], np.zeros_like(noise)])
        return Moments(mean, variance, common, size_kw, least_kw, most_kw)

    def missing(self, rows: Ints) -> Bools:
        return np.isnan(self.readings.at(rows)[0])

    def covers(self, rows: Ints) -> Bools:
        """Snapshots x connections: those whose P is read."""
        return np.asarray(~self.missing(rows)[:, self._is_p] @ self._p_sums > 0)

    def unseen(self, changes: Floats, rows: Ints) -> Floats:
        """Changes of the state, less what any meter would see of them. The loads behind it make that up."""
        if not len(self.readings):
            return changes
        return np.asarray(changes - (~self.missing(rows) * (changes @ self.sums.T)) @ self._along)

    def room_kw(self, states: Floats, rows: Ints) -> Floats:
        """By connection, the load behind the same meter of P: huge where none is read."""
        read = ~self.missing(rows)[:, self._is_p]
        load_kw = (np.maximum(states[:, self._layout.p], 0) * self._layout.is_load) @ self._p_sums.T
        return np.where(read @ self._p_sums > 0, (read * load_kw) @ self._p_sums, 1e12)

    def through(self, variance: Floats, unread: Floats) -> Floats:
        """A part of the prior's variances as it reaches `causes`, given the share that each meter leaves of it."""
        return np.hstack([variance[:, self.kept], (variance @ self._of_causes) * unread])

    def _with_common_causes(self, moments: Moments, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The metered homes show how high the load is, and how bright the sky, for the others too."""
        common = moments.common.copy()
        both = common[:, [LEVEL, SKY]]
        seen = np.stack([both[:, k] @ self.sums.T for k in range(2)], axis=1)
        weighted = seen * weights[:, None]
        covariance = np.linalg.inv(np.eye(2) + weighted @ seen.mT)
        shift = covariance @ weighted @ np.nan_to_num(values - moments.mean @ self.sums.T)[:, :, None]
        common[:, [LEVEL, SKY]] = np.linalg.cholesky(covariance).mT @ both
        mean = moments.mean + (shift.mT @ both)[:, 0]
        return mean, common

    def _split(self, p_kw: Floats, read_kw: Floats, moments: Moments) -> Floats:
        """Share what a meter reads among its load and PV, by their variances and as far as their bounds allow."""
        sums, is_load = self._p_sums, self._layout.is_load
        variance = moments.variance @ self._of_connections + 1e-9
        p_kw = p_kw.clip(moments.least_kw, moments.most_kw)
        # Export that takes a load to zero is then the PV's alone.
        for weights in (variance, variance * np.where(is_load, 1e-9, 1)):
            missing_kw = np.nan_to_num(read_kw - p_kw @ sums.T)
            p_kw += weights * ((missing_kw / (weights @ (sums * sums).T)) @ sums)
            p_kw = p_kw.clip(moments.least_kw, moments.most_kw)
        return p_kw
