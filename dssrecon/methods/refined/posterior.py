"""Condition the prior on the readings, for a block of snapshots at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Reading, Readings
from dssrecon.methods.refined.gain import Solve, system_of
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.prior import Hyperparameters, Moments, Prior
from dssrecon.methods.refined.sensitivity import Sensitivities, times
from dssrecon.methods.refined.smart_meters import SmartMeters
from dssrecon.methods.refined.state import compact

_BOUND_PASSES = (3, 2)  # in each AC pass
# The variance of a missing reading. With it, every snapshot has the same matrices.
_MISSING = 1e16


class MeasurementModel:
    """All that stays the same while the hyperparameters are learned."""

    def __init__(self, prior: Prior, network: Sensitivities, readings: Sequence[Reading]) -> None:
        self.problem, self.prior, self.network = prior.problem, prior, network
        self.meters = SmartMeters(prior, readings)
        self.readings = Readings(self.meters.rest)
        self.h = MeasurementFunction(prior.problem, network, self.meters.rest)
        self.system = system_of(self.h.jacobian, self.meters.causes)
        causes = compact(self.meters.causes)
        self._causes = {dtype: causes.astype(dtype) for dtype in (np.float32, np.float64)}

    def to_state(self, causes: Any) -> Any:
        return times(causes, self._causes[causes.dtype.type])

    def to_causes(self, states: Any) -> Any:
        """The transpose of `to_state`."""
        return times(states, self._causes[states.dtype.type].T)


@dataclass(frozen=True)
class Estimator:
    model: MeasurementModel
    hyper: Hyperparameters
    # By reading: what it always reads too high, as a share; and what multiplies its stated variance.
    gain_error: Floats
    noise_factor: Floats

    def block(self, rows: Ints) -> "Posterior":
        return self.given(self.prior_moments(rows), rows)

    def prior_moments(self, rows: Ints) -> Moments:
        return self.model.prior.moments(self.hyper, rows)

    def given(self, moments: Moments, rows: Ints) -> "Posterior":
        model = self.model
        values, noise = model.readings.at(rows)
        moments = model.meters.condition(moments, rows)
        return Posterior(model, moments, values / (1 + self.gain_error), noise * self.noise_factor, rows)


@dataclass(frozen=True)
class Posterior:
    model: MeasurementModel
    moments: Moments
    values: Floats  # snapshots x readings, NaN where missing
    noise: Floats  # their variances
    rows: Ints | None = None  # on the timeline, unless the snapshots are means of several

    @cached_property
    def known(self) -> Bools:
        return np.isfinite(self.values)

    @cached_property
    def solve(self) -> Solve:
        moments = self.moments
        of_common = self.model.h.jacobian(moments.common)
        return self.model.system.factorise(moments.variance, of_common, np.where(self.known, self.noise, _MISSING))

    @cached_property
    def innovation(self) -> Floats:
        """The readings less those expected at the prior's mean, and zero where missing."""
        return np.asarray(np.nan_to_num(self.values - self.model.h.read_or_extend(self.moments.mean)))

    @cached_property
    def multipliers(self) -> Floats:
        """S^-1 times the innovation. Each is large where the other readings contradict that one."""
        return np.asarray(self.solve(self.innovation[:, None])[:, 0])

    def without(self, readings: Bools) -> "Posterior":
        return replace(self, values=np.where(readings, np.nan, self.values))

    def covariance_times(self, weights: Any) -> Any:
        """D times snapshots x vectors x state."""
        model, variance, common = self.model, self.moments.variance, self.moments.common.astype(weights.dtype)
        causes = model.to_causes(weights)
        causes *= variance[:, None].astype(weights.dtype)
        return model.to_state(causes) + (weights @ common.mT) @ common

    def correction(self, innovations: Any, room: Any = None) -> Any:
        """The gain D H' S^-1, times snapshots x vectors x readings. It may be put in `room`."""
        if innovations.shape[1] > innovations.shape[2]:
            return np.matmul(innovations, self._gain.astype(innovations.dtype), out=room)
        return self.covariance_times(self.model.h.jacobian.transposed(self.solve(innovations)))

    @cached_property
    def _gain(self) -> Floats:
        """Snapshots x readings x state. With fewer readings than vectors, it is quicker to have it whole."""
        count = self.values.shape[1]
        return np.asarray(self.correction(np.broadcast_to(np.eye(count), (len(self.values), count, count))))

    def prior_errors(self, causes: Any, common: Any, noise: Any) -> tuple[Any, Any]:
        """The errors of the state and of the readings, from snapshots x vectors x causes of unit variance."""
        dtype, moments = causes.dtype, self.moments
        errors = self.model.to_state(causes * np.sqrt(moments.variance, dtype=dtype)[:, None])
        errors += common @ moments.common.astype(dtype)
        return errors, noise * np.sqrt(self.noise, dtype=dtype)[:, None]

    def random_errors(self, random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Snapshots x `count` errors of the prior, and their innovations, whose covariance is S."""
        sizes = (self.moments.variance.shape[1], self.moments.common.shape[1], self.values.shape[1])
        errors, noise = self.prior_errors(*(random.choice([-1.0, 1.0], (len(self.values), count, n)) for n in sizes))
        return errors, self.model.h.jacobian(errors) + noise

    def states(self) -> Floats:
        """The likeliest states within the prior's bounds, found through the multipliers of the readings."""
        model, jacobian = self.model, self.model.h.jacobian
        states, missing = self.moments.mean, self.innovation
        multipliers = np.zeros_like(missing)
        for done, passes in enumerate(_BOUND_PASSES):
            if done:
                missing = np.nan_to_num(self.values - model.h.read_or_extend(states))
            for _ in range(passes):
                multipliers += self.solve((missing - self.noise * multipliers)[:, None])[:, 0]
                free = self.moments.mean + self.covariance_times(jacobian.transposed(multipliers[:, None]))[:, 0]
                states, before = model.prior.bound(free, self.moments), states
                missing = missing - jacobian(states - before)
        return states
