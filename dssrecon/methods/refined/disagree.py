"""Voltage sensors that the other readings contradict: on the wrong phase, or just wrong."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssrecon.arrays import Floats
from dssrecon.methods.refined.learn import sample
from dssrecon.methods.refined.posterior import Conditioned, Model
from dssrecon.methods.refined.readings import Reading, SetAside
from dssrecon.network.feeder import Feeder

_LEAST_READINGS = 12
_SUSPECTS = 6
# Another phase must explain a sensor better by this much log-likelihood, on average over its readings.
_WRONG_PHASE_NATS = 0.3
_WRONG_SIGMAS = 3.0
_CLIP_SIGMAS = 5.0
# Where a customer's sensor and the head's contradict each other alone, the head's is believed.
_HEAD_BENEFIT = 0.7
# The median size of a standard normal number.
_MEDIAN_SIZE = 0.6745


def worst_sensor(model: Model) -> SetAside | None:
    """The one that is most surely bad, if any is. It spoils the others' scores, so judge them again without it."""
    if not model.is_voltage.any():
        return None
    rows = sample(model.prior.problem.metered, model.block_size)
    block = model.block(rows)
    (judged,) = np.nonzero(model.is_voltage & (block.known.sum(axis=0) >= _LEAST_READINGS))
    if not judged.size:
        return None
    sigmas = np.nanmedian(np.abs(block.disagreement()[:, judged]), axis=0) / _MEDIAN_SIZE
    order = np.argsort(-sigmas * np.where(model.at_head[judged], _HEAD_BENEFIT, 1.0))
    suspects = [int(judged[k]) for k in order[:_SUSPECTS] if sigmas[k] > 1 and not model.at_head[judged[k]]]

    feeder = model.prior.problem.feeder
    trials = [(k, other) for k in suspects for other in _on_other_phases(feeder, model.readings[k])]
    if trials and not model.prior.problem.circuit.balanced:
        wider = Model(model.prior, model.plant, [*model.readings, *(other for _, other in trials)]).block(rows)
        gains = [
            _log_likelihood(block, wider, k, len(model.readings) + n) - _log_likelihood(block, wider, k, k)
            for n, (k, _) in enumerate(trials)
        ]
        if max(gains) > _WRONG_PHASE_NATS:
            k, other = trials[int(np.argmax(gains))]
            return SetAside(model.readings[k], f"it seems to be on the wrong phase, and follows phase {other.phase}")

    # If all are off alike, it is the stated accuracy that is wrong.
    usual = max(float(np.median(sigmas[order[1:]])), 1.0) if len(order) > 3 else 1.0
    if sigmas[order[0]] > _WRONG_SIGMAS * usual:
        reason = f"the other readings contradict it by {sigmas[order[0]]:.0f} standard deviations"
        return SetAside(model.readings[judged[order[0]]], reason)
    return None


def _log_likelihood(block: Conditioned, wider: Conditioned, sensor: int, place: int) -> float:
    """Per reading of `sensor` given all others, were it the meter at `place` in `wider`. Its offset is free."""
    rows = block.known[:, sensor]
    precision, pull = block.precision[rows], block.multipliers[rows]
    shared = wider.covariance[rows, place, : pull.shape[1]]
    column, own = precision[:, sensor], precision[:, sensor, sensor]
    # These take the sensor itself back out of the conditioning.
    through = (shared * column).sum(axis=1)
    predicted = wider.expected[rows, place] + (shared * pull).sum(axis=1) - through * pull[:, sensor] / own
    variance = wider.covariance[rows, place, place] - np.einsum("ti,tij,tj->t", shared, precision, shared)
    variance += through**2 / own
    error: Floats = block.values[rows, sensor] - predicted
    squares = np.minimum((error - np.median(error)) ** 2 / variance, _CLIP_SIGMAS**2)
    return float(-0.5 * (squares + np.log(variance)).mean())


def _on_other_phases(feeder: Feeder, reading: Reading) -> Iterator[Reading]:
    """The same meter on each other phase, at the nearest bus that has it: a service may be drawn on the wrong one."""
    neighbours: dict[str, set[str]] = defaultdict(set)
    for branch in feeder.branches:
        for bus in branch.buses if branch.kind != "transformer" else ():
            neighbours[bus].update(other for other in branch.buses if other in feeder.bus)
    wanted = {1, 2, 3} - {reading.phase} if reading.phase else set()
    seen = [reading.bus]
    for bus in seen:
        for phase in sorted(wanted & set(feeder.bus[bus].phases)):
            wanted.remove(phase)
            yield replace(reading, bus=bus, phase=phase)
        if not wanted:
            return
        seen += sorted(neighbours[bus].difference(seen))
