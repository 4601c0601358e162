"""Where the next voltage sensors would narrow the customers' bands most."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.core.measurement import Reading
from dssrecon.methods.base import BAND_SIGMAS
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.posterior import Estimator

_SENSORS = 5
_MOST_PLACES = 200


def sensor_advice(estimator: Estimator) -> list[dict[str, Any]]:
    """In order of choice, each with the mean width of the band in a usual snapshot, before and after adding it."""
    problem = estimator.prior.problem
    places = sorted({k for c in problem.loads.customers for phase in c.phases for k in problem.places(c.bus, phase)})
    picks = np.linspace(0, len(places) - 1, min(len(places), _MOST_PLACES)).round().astype(int)
    unread = np.broadcast_to(np.nan, len(problem.head.timeline))
    share = problem.case.sensor_voltage_percent / 100
    candidates = [
        Reading("vm_volt", *problem.points[places[k]], False, unread, 0.0, share * problem.base_volt[places[k]])
        for k in picks
    ]
    wider = Estimator(estimator.prior, estimator.network, [*estimator.readings, *candidates])
    block = wider.block(sample(problem.metered, wider.block_size))
    covariance = block.covariance.mean(axis=0)
    for present in np.flatnonzero(block.known.mean(axis=0) >= 0.5):
        covariance = covariance - np.outer(covariance[present], covariance[present] / covariance[present, present])
    first = len(estimator.readings)
    noise = block.variances[0, first:]
    return _choose(candidates, covariance[first:, first:] - np.diag(noise), noise)


def _choose(candidates: list[Reading], covariance: Floats, noise: Floats) -> list[dict[str, Any]]:
    """Greedily, since each sensor changes what the next is worth."""

    def width_volt(variance: Floats) -> Any:
        return 2 * BAND_SIGMAS * np.sqrt(np.maximum(variance, 0)).mean(axis=-1)

    advice: list[dict[str, Any]] = []
    free = np.ones(len(candidates), bool)
    for _ in range(min(_SENSORS, len(candidates))):
        variance = covariance.diagonal()
        after_volt = width_volt(variance - covariance**2 / (variance + noise)[:, None])
        best = int(np.where(free, after_volt, np.inf).argmin())
        free[best] = False
        advice.append(
            {
                "bus": candidates[best].bus,
                "phase": candidates[best].phase,
                "band_before_volt": round(float(width_volt(variance)), 3),
                "band_after_volt": round(float(after_volt[best]), 3),
            }
        )
        covariance = covariance - np.outer(covariance[best], covariance[best] / (variance[best] + noise[best]))
    return advice
