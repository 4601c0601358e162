"""The 90 % band on every voltage."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.methods.base import BAND_SIGMAS
from dssrecon.methods.refined.posterior import Estimator, Posterior

_CHUNK_VALUES = 200_000
# Enough to give a band's width to about 3 %.
_PROBES = 300


class Bands:
    """Each voltage's variance is its prior one, less what the readings explain."""

    def __init__(self, estimator: Estimator) -> None:
        network = estimator.network
        self._own = np.zeros((len(estimator.prior.patterns), len(network.usual_volt)))
        for variance, pattern in zip(self._own, estimator.prior.patterns, strict=True):
            for chunk in network.volt_changes(_fewer_causes(pattern, estimator.h.jacobian)):
                variance += np.einsum("cp,cp->p", chunk, chunk)
        with_state = estimator.with_state.reshape(-1, estimator.with_state.shape[2])
        # Patterns x (readings x points).
        self._with_readings = np.vstack(list(network.volt_changes(with_state))).reshape(len(self._own), -1)
        self._of_directions = np.vstack(list(network.volt_changes(estimator.prior.directions)))
        self._unbalance = estimator.prior.hyper.unbalance * network.usual_volt**2

    def half_width_volt(self, block: Posterior) -> Floats:
        """Snapshots x points."""
        moments, (count, readings) = block.moments, block.values.shape
        both = block.known[:, :, None] & block.known[:, None]
        whiten = np.linalg.inv(np.linalg.cholesky(np.where(both, block.covariance, np.eye(readings)))) * both
        variance = moments.weights @ self._own + self._unbalance
        size = max(_CHUNK_VALUES // self._with_readings.shape[1], 1)
        for start in range(0, count, size):
            part = slice(start, start + size)
            common = moments.factors[part].mT @ self._of_directions
            shared = (moments.weights[part] @ self._with_readings).reshape(len(common), readings, -1)
            shared += block.of_factors[part] @ common
            explained = whiten[part] @ shared
            variance[part] += np.einsum("tcp,tcp->tp", common, common) - np.einsum("trp,trp->tp", explained, explained)
        return BAND_SIGMAS * np.sqrt(np.maximum(variance, 0.0))


def _fewer_causes(pattern: Any, jacobian: Floats) -> Any:
    """A pattern with much the same covariance, so that the work does not grow as the square of the customers.

    What the readings can see stays exact, since it is later subtracted. The rest is sampled.
    """
    causes = pattern.shape[0]
    if causes <= _PROBES + len(jacobian):
        return pattern
    seen = np.linalg.qr(pattern @ jacobian.T).Q.T
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, causes)) / _PROBES**0.5
    return np.vstack([seen, probes - probes @ seen.T @ seen]) @ pattern
