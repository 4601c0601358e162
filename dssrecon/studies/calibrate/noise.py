"""The covariance of the readings' movement about what is expected, fitted as a sum over its causes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.studies.calibrate.causes import Causes, causes_of, gap_variance
from dssrecon.studies.calibrate.history import History

_PASSES = 6
# A variance's starting value weighs as much as this many readings.
_START_WEIGHT = 1.0
_LEAST_NOISE = 0.25
_UNKNOWN = 1e10
# Of a step's mean square surprise, in multiples of the usual: beyond it, the step is weighed down.
_MOST_SURPRISE = 5.0
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Noise:
    causes: Causes  # with the fitted variances; the readings' own noise comes last
    start: Floats  # their variances when fitted by kind alone
    covariance: Floats
    precision: Floats
    filled: Floats  # steps x readings: the residuals, with the likeliest values in the gaps
    movement: Floats
    weights: Floats  # by step of the movement
    scatter: Floats  # the covariance that is seen


def fit_noise(
    history: History, residual: Floats, mean: Floats, causes: Causes, gaps: Floats, apart: Bools, least: Any = 0.0
) -> Noise:
    """`mean` is the residuals' own, and `gaps` the effects of the power readings, by which one may be missing.

    The variances of one kind are scaled together, and then those that are `apart` each by itself.
    """
    count = len(history.readings)
    causes += causes_of(np.eye(count), np.maximum(history.noise, least), "noise")
    least = np.r_[np.zeros(len(apart)), np.maximum(_LEAST_NOISE * history.noise, least)]
    own = len(causes.kind) + np.arange(len(causes.kind))
    kinds = np.unique(causes.kind, return_inverse=True)[1]
    missing = np.hstack([np.isnan(residual), history.gaps])
    unknown = np.hstack([np.eye(count), gaps]), np.r_[np.full(count, _UNKNOWN), gap_variance(history)]
    gap_share = missing[history.trend.fitted, :count].mean(axis=0)

    effects, variance = causes.effects, causes.variance
    for alone in (
        np.isin(causes.kind, ("noise", "source")),
        np.r_[apart, np.ones(count, bool)] | (causes.kind == "source"),
    ):
        start = variance
        precision: Floats = np.asarray(np.linalg.inv((effects * variance) @ effects.T))
        filled = mean + _without_gaps(np.nan_to_num(residual - mean), missing, precision, *unknown)
        movement = history.trend.movement(filled)
        surprise = ((movement @ precision) * movement).sum(axis=1)
        weights = np.minimum(_MOST_SURPRISE * np.median(surprise) / np.maximum(surprise, 1e-30), 1)
        scatter = (movement.T * weights) @ movement / len(movement) + np.diag(gap_share / np.diag(precision))
        variance = _fitted(effects, start, least, np.where(alone, own, kinds), scatter, history.trend.facts)
    covariance = (effects * variance) @ effects.T
    fitted = replace(causes, variance=variance)
    return Noise(fitted, start, covariance, np.asarray(np.linalg.inv(covariance)), filled, movement, weights, scatter)


def _fitted(effects: Floats, start: Floats, least: Floats, groups: Ints, scatter: Floats, facts: float) -> Floats:
    """MacKay's fixed point."""
    variance = start
    for _ in range(_PASSES):
        pulls = np.linalg.solve((effects * variance) @ effects.T, effects)
        seen = np.bincount(groups, facts * variance**2 / (start + 1e-300) * (pulls * (scatter @ pulls)).sum(axis=0))
        due = np.bincount(groups, facts * variance * (pulls * effects).sum(axis=0))
        variance = np.maximum(start * ((seen + _START_WEIGHT) / (due + _START_WEIGHT))[groups], least)
    return variance


def _without_gaps(residual: Floats, missing: Bools, precision: Floats, effects: Floats, variance: Floats) -> Floats:
    """Take off what each step's missing readings explain."""
    pulls = precision @ effects
    normal, right = effects.T @ pulls + np.diag(1 / variance), residual @ pulls
    found, counts = np.zeros_like(right), missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        (steps,) = np.nonzero(counts == count)
        for some in np.array_split(steps, min(len(steps) * count**2 // _CHUNK_VALUES + 1, len(steps))):
            own = np.nonzero(missing[some])[1].reshape(len(some), count)
            blocks = normal[own[:, :, None], own[:, None]]
            found[some[:, None], own] = np.linalg.solve(blocks, right[some[:, None], own, None])[..., 0]
    return residual - found @ effects.T


def mean_residual(values: Floats, estimated: Floats, expected: Floats) -> Floats:
    """By reading. What the head shows is taken off first, so that it matters little which steps each one has."""
    return np.asarray(np.nanmean(values - estimated, axis=0) + np.nanmean(estimated - expected, axis=0))
