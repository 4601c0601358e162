"""Where the next voltage sensors would narrow the customers' bands most."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.methods.base import BAND_SIGMAS
from dssrecon.methods.refined.posterior import Posterior
from dssrecon.methods.refined.prior import Moments
from dssrecon.methods.refined.sensitivity import Jacobian

_SENSORS = 5
_MOST_PLACES = 200


def sensor_advice(block: Posterior) -> list[dict[str, Any]]:
    """In order of choice, each with the mean width of the band in the block's usual snapshot, before and after."""
    problem, network = block.model.problem, block.model.network
    places = sorted({k for c in problem.loads.customers for phase in c.phases for k in problem.places(c.bus, phase)})
    picks = np.array(places)[np.linspace(0, len(places) - 1, min(len(places), _MOST_PLACES)).round().astype(int)]
    moments = Moments(*(values.mean(axis=0, keepdims=True) for values in vars(block.moments).values()))
    values = np.where(block.known.mean(axis=0, keepdims=True) >= 0.5, 0.0, np.nan)
    usual = Posterior(block.model, moments, values, block.noise.mean(axis=0, keepdims=True))
    of_state = Jacobian(network, network.magnitudes(network.readout.points[picks])).dense()
    with_state = usual.covariance_times(of_state[None])
    with_state -= usual.correction(block.model.h.jacobian(with_state))
    noise = (problem.case.sensor_voltage_percent / 100 * problem.base_volt[picks]) ** 2
    return _choose([problem.points[k] for k in picks], with_state[0] @ of_state.T, noise)


def _choose(candidates: list[tuple[str, int]], covariance: Floats, noise: Floats) -> list[dict[str, Any]]:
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
                "bus": candidates[best][0],
                "phase": candidates[best][1],
                "band_before_volt": round(float(width_volt(variance)), 3),
                "band_after_volt": round(float(after_volt[best]), 3),
            }
        )
        covariance = covariance - np.outer(covariance[best], covariance[best] / (variance[best] + noise[best]))
    return advice
