"""What the readings say of the controls' steps, near those that an estimator has. Arrays are by metered snapshot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.methods.refined.controls import Controls
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.posterior import Estimator, Posterior

_PROBES = 8
_LEAST_SD_STEPS = 0.03
# A step that moves the readings by under this square of a standard deviation is not seen.
_LEAST_INFORMATION = 0.02
# With less than this share of the usual information, a snapshot counts as unread.
_LEAST_SHARE = 0.05
_LEAST_FRESH_SHARE = 0.002
# A misfit's level counts a little in every snapshot, or one wrong step could last for good.
_LEVEL_WEIGHT = 0.05
_TAIL_DEGREES = 8
_MEDIAN_SQUARE = 0.455  # of a standard normal


@dataclass(frozen=True)
class Evidence:
    steps: Ints
    pull: Floats  # the slope of the readings' log-likelihood in the steps ...
    information: Floats  # ... and minus its curvature, which is also the variance of `pull`
    noise: Floats  # the part of that variance that is the meters' noise
    phasors: Complexes  # that the controls sense
    answer: Complexes  # x controls x phasors: what the estimator's answer to a step does to them
    per_step: Complexes  # the same for the step itself
    wish_sd: Floats  # by control: the estimate's error in its `Wish`
    unseen: Bools  # the estimator takes most of a tap's step for a change in the source


def gather_evidence(estimator: Estimator, controls: Controls, first: Ints) -> Evidence:
    model, case = estimator.model, estimator.model.problem.case
    rows = model.problem.metered
    # Until they are learned, the meters' lasting errors count as noise.
    sensors = model.readings.is_voltage & ~model.readings.of("at_head", bool) & ~estimator.gain_error.any()
    factor = 1 + sensors * (case.sensor_gain_percent / case.sensor_voltage_percent) ** 2
    estimator = replace(estimator, noise_factor=estimator.noise_factor * factor)
    steps, jacobian, metered = estimator.hyper.devices.steps[rows], model.h.jacobian, len(model.meters.kept)
    back, per_step = np.vstack([first, steps[:-1]]) - steps, jacobian(controls.unit_steps)
    tap_step = np.array(
        [abs(one.settings[1] - one.settings[0]) if one.kind == "tap" else np.inf for one in controls.each]
    )

    def of_block(own: Ints) -> dict[str, Any]:
        block = estimator.block(rows[own])
        states, seen = block.states(), per_step * block.known[:, None]
        phasors = controls.read(states)
        weights, correction = block.solve(seen), block.correction(seen)
        of_meters = model.to_causes(jacobian.transposed(weights))[..., metered:]
        noise = (weights * (block.noise / factor)[:, None]) @ weights.mT
        return {
            "pull": (seen @ block.multipliers[:, :, None])[..., 0],
            "information": weights @ seen.mT,
            "noise": noise + (of_meters * block.moments.variance[:, None, metered:]) @ of_meters.mT,
            "phasors": phasors,
            "answer": -controls.changes(correction).astype(np.complex64),
            "per_step": _per_step(controls, states, phasors, back[own]),
            "unseen": np.abs(correction[..., -1]) > tap_step / 2,
        }

    size = model.system.block_size
    parts = [of_block(own) for own in np.split(np.arange(len(rows)), range(size, len(rows), size))]
    whole: dict[str, Any] = {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
    wish_sd = _wish_sd(estimator.block(sample(rows, 0)), controls)
    return Evidence(steps=steps, wish_sd=wish_sd, **whole)


def _per_step(controls: Controls, states: Floats, phasors: Complexes, back: Ints) -> Any:
    """`back` leads to the steps of the snapshot before.

    It gives the AC solution at both ends of that way, and after each first step: where a control decides.
    """
    per_step = np.tile(controls.per_step.astype(np.complex64), (len(states), 1, 1))
    (moved,) = np.nonzero(back.any(axis=1))
    back, before = back[moved], states[moved] + back[moved] @ controls.unit_steps
    at_first, (row, control) = controls.read(before), np.nonzero(back)
    way = -np.sign(back[row, control])[:, None]
    per_step[moved[row], control] = way * (
        controls.read(before[row] + way * controls.unit_steps[control]) - at_first[row]
    )
    missed = at_first - phasors[moved] - (back[:, None] @ per_step[moved])[:, 0]
    per_step[moved] += (back / (back**2).sum(axis=1, keepdims=True))[:, :, None] * missed[:, None]
    return per_step


def _wish_sd(block: Posterior, controls: Controls) -> Floats:
    errors, seen = block.random_errors(np.random.default_rng(0), _PROBES)
    states, owner = block.states(), controls.owner
    one_step = np.broadcast_to(controls.per_step[owner, np.arange(len(owner))], (len(states), 1, len(owner)))
    changes = np.concatenate([0 * one_step, one_step, controls.changes(errors - block.correction(seen))], axis=1)
    steps = block.model.prior.layout.steps_of(states)[:, None].repeat(changes.shape[1], axis=1)
    wish = controls.wishes(controls.read(states)[:, None] + changes, steps, 0.0, np.zeros(len(controls.each), bool))
    squares = np.mean([(one - one[:, :1]) ** 2 for one in wish[:2]], axis=(0, 1))
    return np.asarray(np.sqrt(squares[2:].mean(axis=0) + _LEAST_SD_STEPS**2 * squares[1]) + 1e-9)


class Misfit:
    """The readings' cost for any steps, in `count` directions that have unit variance.

    What the estimator does not know, such as the source or the loads' power factor, drifts. So much of one snapshot's
    misfit lasts into the next, and a sudden change says more than a level does.
    """

    def __init__(self, evidence: Evidence) -> None:
        sizes, vectors = np.linalg.eigh(evidence.information.mean(axis=0))
        whiten = vectors[:, sizes > _LEAST_INFORMATION] / np.sqrt(sizes[sizes > _LEAST_INFORMATION])
        self.count, self._steps = whiten.shape[1], evidence.steps
        slope = evidence.information @ whiten
        share = (slope * whiten).sum(axis=1)
        self._read, share = share > _LEAST_SHARE, np.maximum(share, _LEAST_SHARE)
        self._level, self._slope = evidence.pull @ whiten / share, slope / share[:, None]

        # By the median, since the steps that are not yet found are jumps in it.
        jumps = np.diff(self._level, axis=0) ** 2 * np.minimum(share[1:], share[:-1]) / _MEDIAN_SQUARE
        pairs = (self._read[1:] & self._read[:-1]).T
        fresh = np.array(
            [np.median(own[both]) if both.any() else 2.0 for own, both in zip(jumps.T, pairs, strict=True)]
        )
        least = _LEAST_FRESH_SHARE + 2 * (evidence.noise.mean(axis=0) @ whiten * whiten).sum(axis=0)
        lasts = np.maximum(1 - np.maximum(fresh, least) / 2, 0)
        rows = np.arange(len(share))[:, None]
        last = np.maximum.accumulate(np.where(self._read, rows, -1), axis=0)
        last = np.vstack([np.full((1, self.count), -1), last[:-1]])
        self._carried = np.where(last < 0, 0.0, lasts ** (rows - last))
        self._weight = self._read * share / (np.maximum(fresh / 2, 1) * (1 - self._carried**2))

    def of(self, row: int, steps: Ints, before: Floats) -> tuple[Floats, Floats]:
        """Earlier misfits x these steps: the cost, by Student's t, and the misfit to carry on."""
        misfit = self._level[row] - (steps - self._steps[row]) @ self._slope[row]
        squares = (misfit - (self._carried[row] * before)[:, None]) ** 2 * self._weight[row]
        squares += _LEVEL_WEIGHT * misfit**2 * self._read[row]
        cost = (_TAIL_DEGREES + 1) * np.log1p(squares / _TAIL_DEGREES).sum(axis=2)
        return cost, np.where(self._read[row], misfit, before[:, None])

    def likeliest(self, row: int, near: Ints, before: Floats) -> Ints:
        slope = self._slope[row]
        misfit = self._level[row] - (near - self._steps[row]) @ slope - self._carried[row] * before
        weighted = slope * self._weight[row]
        change = np.linalg.solve(weighted @ slope.T + np.eye(len(near)) * _LEAST_INFORMATION, weighted @ misfit)
        return np.asarray(near + np.rint(change).astype(int))
