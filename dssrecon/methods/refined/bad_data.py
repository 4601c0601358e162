"""Voltage sensors that the other readings contradict: on the wrong phase, or just wrong."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.feeder import Feeder
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.posterior import Estimator, Posterior, masked_inverse

_LEAST_READINGS = 12
_SUSPECTS = 6
# Another order of the head's phases must lower the misfit by this ratio.
_ORDER_MISFIT = 1.5
# Another phase must explain a sensor better by this much log-likelihood, on average over its readings.
_WRONG_PHASE_NATS = 0.3
_WRONG_SIGMAS = 3.0
# Of Student's t: loads have heavy tails.
_TAIL_DEGREES = 8
_NEAR_WORST = 0.8
# The share of the loads' variance in time that a long mean removes.
_CANCELLED = 0.9
# Where a customer's sensor and the head's contradict each other alone, the head's is believed.
_HEAD_BENEFIT = 0.7
# The median size of a standard normal number.
_MEDIAN_SIZE = 0.6745


def worst_sensor(estimator: Estimator) -> SetAside | None:
    """The one that is most surely bad, if any is. It spoils the others' scores, so judge them again without it."""
    if not estimator.is_voltage.any():
        return None
    rows = sample(estimator.prior.problem.metered, estimator.block_size)
    block = estimator.block(rows)
    judged, sigmas = _misfits(block, estimator.is_voltage)
    if not judged.size:
        return None
    # One bad sensor makes its neighbours look bad too, but it is the one that looks worst.
    blame = np.hypot(sigmas, _offset_sigmas(block)[judged]) * np.where(estimator.at_head[judged], _HEAD_BENEFIT, 1.0)
    order = np.argsort(-blame)
    worst = int(judged[order[0]])
    near = [k for k in order[:_SUSPECTS] if blame[k] >= _NEAR_WORST * blame.max() and sigmas[k] > 1]
    if wrong_phase := _wrong_phase(block, rows, [int(k) for k in judged[near] if not estimator.at_head[k]]):
        return wrong_phase
    # If all are off alike, it is the stated accuracy that is wrong.
    usual = max(float(np.median(sigmas[order[1:]])), 1.0) if len(order) > 3 else 1.0
    if sigmas[order[0]] > _WRONG_SIGMAS * usual:
        reason = f"the other readings contradict it by {sigmas[order[0]]:.0f} standard deviations"
        return SetAside(estimator.readings[worst], reason)
    # Where wide priors hide the contradiction, another phase may still explain a sensor far better.
    return _wrong_phase(block, rows, [int(k) for k in judged[order[:_SUSPECTS]] if not estimator.at_head[k]])


def head_phase_order(estimator: Estimator) -> tuple[int, ...] | None:
    """The phases that the head's 1, 2 and 3 are really on, if the sensors show them to be others."""
    if (estimator.is_voltage & ~estimator.at_head).sum() < 3 or not any(
        one.at_head and one.phase for one in estimator.readings
    ):
        return None
    problem = estimator.prior.problem
    if len(problem.feeder.bus[problem.feeder.head.bus].phases) < 3:
        return None
    rows = sample(problem.metered, min(estimator.block_size, 100))
    fits = {}
    for order in permutations((1, 2, 3)):
        readings = [replace(r, phase=order[r.phase - 1]) if r.at_head and r.phase else r for r in estimator.readings]
        block = Estimator(estimator.prior, estimator.network, readings).block(rows)
        fits[order] = float(np.log((block.innovation * block.multipliers).sum(axis=1).mean()))
    best = min(fits, key=fits.__getitem__)
    # One bad sensor spoils every order, so the misfit must fall by a ratio.
    return best if fits[1, 2, 3] - fits[best] > np.log(_ORDER_MISFIT) else None


def chief_suspect(estimator: Estimator) -> Reading | None:
    """The customer's voltage sensor that the others contradict most, if more than is usual."""
    block = estimator.block(sample(estimator.prior.problem.metered, estimator.block_size))
    judged, sigmas = _misfits(block, estimator.is_voltage & ~estimator.at_head)
    if not judged.size:
        return None
    return estimator.readings[judged[sigmas.argmax()]] if sigmas.max() > 1 else None


def _misfits(block: Posterior, among: Bools) -> tuple[Ints, Floats]:
    """Those with enough readings to be judged, and each one's usual normalised_residuals in standard deviations."""
    (judged,) = np.nonzero(among & (block.known.sum(axis=0) >= _LEAST_READINGS))
    if not judged.size:
        return judged, np.zeros(0)
    return judged, np.nanmedian(np.abs(block.normalised_residuals()[:, judged]), axis=0) / _MEDIAN_SIZE


def _offset_sigmas(block: Posterior) -> Floats:
    """Each reading's normalised_residuals on average over time, where most of the loads' own noise has cancelled."""
    estimator = block.estimator
    passing = np.isin(estimator.prior.kinds, ("appliance", "habit"))
    noise = np.tensordot(block.moments.weights[:, passing].mean(axis=0), estimator.among_readings[passing], 1)
    counts = block.known.sum(axis=0)
    precision = masked_inverse((block.covariance.mean(axis=0) - _CANCELLED * noise)[None], counts[None] > 0)[0]
    pull = precision @ (block.innovation.sum(axis=0) / np.maximum(counts, 1))
    return np.asarray(np.abs(pull) / np.sqrt(np.where(counts > 0, precision.diagonal(), 1.0)))


def _wrong_phase(block: Posterior, rows: Ints, suspects: list[int]) -> SetAside | None:
    estimator = block.estimator
    problem = estimator.prior.problem
    trials = [(k, other) for k in suspects for other in _on_other_phases(problem.feeder, estimator.readings[k])]
    if not trials or problem.circuit.balanced:
        return None
    wider = Estimator(estimator.prior, estimator.network, [*estimator.readings, *(other for _, other in trials)]).block(
        rows
    )
    gains = [
        _log_likelihood(block, wider, k, len(estimator.readings) + n) - _log_likelihood(block, wider, k, k)
        for n, (k, _) in enumerate(trials)
    ]
    k, other = trials[int(np.argmax(gains))]
    reason = f"it seems to be on the wrong phase, and follows phase {other.phase}"
    return SetAside(estimator.readings[k], reason) if max(gains) > _WRONG_PHASE_NATS else None


def _log_likelihood(block: Posterior, wider: Posterior, sensor: int, place: int) -> float:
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
    squares = (error - np.median(error)) ** 2 / variance
    return float(-0.5 * ((_TAIL_DEGREES + 1) * np.log1p(squares / _TAIL_DEGREES) + np.log(variance)).mean())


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
