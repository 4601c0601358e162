"""Condition the prior on the readings, for a block of snapshots at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Reading, values_at
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.prior import Moments, Prior
from dssrecon.methods.refined.sensitivity import Sensitivities

_AC_PASSES = 2
_BOUND_PASSES = 3
_BLOCK_VALUES = 2_000_000


class Estimator:
    """A prior and a set of meters."""

    def __init__(self, prior: Prior, network: Sensitivities, readings: Sequence[Reading]) -> None:
        self.prior, self.network, self.readings = prior, network, tuple(readings)
        self.h = h = MeasurementFunction(prior.problem, network, readings)
        self.is_voltage = np.array([reading.quantity == "vm_volt" for reading in readings])
        self.at_head = np.array([reading.at_head for reading in readings])
        # Snapshots whose covariances fit in memory together.
        self.block_size = max(_BLOCK_VALUES // len(readings) ** 2, 1)
        jacobian = h.jacobian
        # Patterns x readings x state: each pattern's covariance of the readings with the state.
        self.with_state: Floats = np.array([(pattern.T @ (pattern @ jacobian.T)).T for pattern in prior.patterns])
        self.among_readings = self.with_state @ jacobian.T
        self.of_directions = jacobian @ prior.directions.T
        # Stage 2 has a balanced source, so a real one's unbalance is an error that a phase's voltage readings share.
        phase = np.array([reading.phase for reading in readings]) * self.is_voltage
        volt = np.array([prior.problem.feeder.bus[reading.bus].base_volt for reading in readings]) * (phase > 0)
        self.of_unbalance = prior.hyper.unbalance * np.where(phase[:, None] == phase, 1.0, -0.5) * np.outer(volt, volt)

    def block(self, rows: Ints) -> "Posterior":
        values, variances = values_at(self.readings, rows)
        variances[:, self.is_voltage & ~self.at_head] *= self.prior.hyper.voltage_noise
        return Posterior(self, self.prior.moments(rows), values, variances)


@dataclass(frozen=True)
class Posterior:
    estimator: Estimator
    moments: Moments
    values: Floats  # snapshots x readings
    variances: Floats

    @cached_property
    def known(self) -> Bools:
        return np.isfinite(self.values)

    @cached_property
    def of_factors(self) -> Floats:
        """Snapshots x readings x common causes."""
        return self.estimator.of_directions @ self.moments.factors

    @cached_property
    def covariance(self) -> Floats:
        """Of each snapshot's readings, before they are seen."""
        estimator = self.estimator
        covariance = np.tensordot(self.moments.weights, estimator.among_readings, 1)
        covariance += self.of_factors @ self.of_factors.mT + estimator.of_unbalance
        np.einsum("tii->ti", covariance)[:] += self.variances
        return covariance

    @cached_property
    def precision(self) -> Floats:
        """The inverse of `covariance` among the known readings, and zero for the missing."""
        return masked_inverse(self.covariance, self.known)

    @cached_property
    def expected(self) -> Floats:
        """What the meters would read at the prior's mean."""
        return self.estimator.h.read_or_extend(self.moments.mean)

    @cached_property
    def innovation(self) -> Floats:
        """The readings less those expected, and zero where missing."""
        return np.asarray(np.nan_to_num(self.values - self.expected))

    @cached_property
    def multipliers(self) -> Floats:
        return np.asarray(np.einsum("tij,tj->ti", self.precision, self.innovation))

    def normalised_residuals(self) -> Floats:
        """How far each reading lies from what all the others predict, in standard deviations. NaN where missing."""
        return np.asarray(
            self.multipliers / np.sqrt(np.where(self.known, np.einsum("tii->ti", self.precision), np.nan))
        )

    def states(self) -> Floats:
        """The likeliest states within the prior's bounds, found through the multipliers of the readings."""
        h = self.estimator.h
        states, missing = self.moments.mean, self.innovation
        multipliers = np.zeros_like(missing)
        for done in range(_AC_PASSES):
            if done:
                missing = np.nan_to_num(self.values - h.read_or_extend(states))
            for _ in range(_BOUND_PASSES):
                errors = self.variances * multipliers + multipliers @ self.estimator.of_unbalance
                multipliers += np.einsum("tij,tj->ti", self.precision, missing - errors)
                states, before = self.estimator.prior.bound(self.moments.mean + self._shift(multipliers)), states
                missing = missing - (states - before) @ h.jacobian.T
        return states

    def _shift(self, multipliers: Floats) -> Floats:
        estimator, moments = self.estimator, self.moments
        weighted = moments.weights[:, :, None] * multipliers[:, None]
        along = np.einsum("tdc,tc->td", moments.factors, np.einsum("trc,tr->tc", self.of_factors, multipliers))
        return np.asarray(np.tensordot(weighted, estimator.with_state, 2) + along @ estimator.prior.directions)


def masked_inverse(covariance: Floats, known: Bools) -> Floats:
    both = known[:, :, None] & known[:, None]
    return np.asarray(np.linalg.inv(np.where(both, covariance, np.eye(known.shape[1]))) * both)
