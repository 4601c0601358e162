"""What stays wrong all through the series: meters' gains, transformers' ratios, and each customer's mean load.

The series is averaged by time of day, where the loads' own noise has mostly cancelled. An error in a gain or a
ratio is the same in every such mean, and one in a load is not, so the two can be told apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.calibration import gain_key
from dssrecon.core.tree import Tree
from dssrecon.methods.refined.posterior import Estimator, Posterior
from dssrecon.methods.refined.prior import Moments
from dssrecon.methods.refined.state import SOURCE

_HOURS_IN_A_MEAN = 4
# Loads persist, so one fresh fact about them comes in about this time.
_FRESH_S = 2 * 3600
# What no mean gets under, since the model is linear and a meter's noise is not white: a share of the stated accuracy.
_LEAST_NOISE_SHARE = 0.25
_HEAD_GAIN_SHARE = 0.2  # of its stated accuracy
_DRIFT_SHARE = 0.15  # the same, for a gain that a calibration has learned
# A ratio is first taken to be off by about a tap, and is trusted again if it is not.
_FIRST_RATIO_SD, _RATIO_SD = 0.025, 0.001
_SOURCE_SD_PU = np.array([0.01, 0.01, 0.2])
_TAIL_DEGREES, _LEARNED_TAIL_DEGREES = 3, 20
_MOST_PASSES = 8
_MOST_ITERATIONS = 150
_PROBES, _TRACE_PROBES = 16, 3
# The stated accuracy weighs as much as this many meters. One whose variance has grown by this ratio is not among them.
_STATED_WEIGHT, _SOUND_RATIO = 1.0, 4.0
_MOST_CHANGE = 4.0


@dataclass(frozen=True)
class Offsets:
    """Shares of the voltage by which readings lie above the model's."""

    of_meter: Floats  # by reading
    usual_sd: Floats  # by reading: how far a sound meter may be off
    of_transformer: dict[str, float]  # shared by all readings behind it
    # Samples of what may be left of each reading's whole offset, and of the error in the source's mean that hides it.
    probes: Callable[[], tuple[Floats, Floats]]


def with_systematic_errors(estimator: Estimator, tree: Tree, rows: Ints) -> tuple[Estimator, Offsets]:
    model, case = estimator.model, estimator.model.problem.case
    readings, raw = model.readings, replace(estimator, gain_error=0 * estimator.gain_error)
    parts = model.problem.hour[rows] // _HOURS_IN_A_MEAN
    means, innovation, prior_kw = _means(raw, rows, parts)

    # Readings x unknowns: each one's own gain, and then the ratio of each transformer that has any behind it.
    behind = [tree.transformer.get(one.bus) if one.quantity == "vm_volt" else None for one in readings]
    transformers = list(dict.fromkeys(filter(None, behind)))
    (members,) = np.nonzero([name is not None for name in behind])
    columns = [transformers.index(str(behind[k])) for k in members]
    shared = sparse.csr_array((np.ones(len(members)), (members, columns)), (len(readings), len(transformers)))
    design = sparse.hstack([sparse.eye_array(len(readings)), shared], format="csr")
    level_volt = (
        np.nan_to_num(means.values - innovation).sum(axis=0)
        / np.maximum(means.known.sum(axis=0), 1)
        * readings.is_voltage
    )
    head_percent = _HEAD_GAIN_SHARE * case.head_voltage_percent
    usual_sd = np.where(readings.of("at_head", bool), head_percent, case.sensor_gain_percent) / 100
    to_volt = sparse.diags_array(level_volt) @ design
    # To learn such a gain again would put down to it the load of a neighbour whose phase is in doubt.
    of_calibration = model.problem.calibration.doubt.gains
    learned = np.array([gain_key(one.place, one.phase) in of_calibration and not one.at_head for one in readings], bool)
    gain_sd = usual_sd * np.where(learned, _DRIFT_SHARE, 1)
    least = np.r_[gain_sd, np.full(len(transformers), _RATIO_SD)] ** 2
    variance = np.r_[gain_sd, np.full(len(transformers), _FIRST_RATIO_SD)] ** 2

    def solve(pulls: Floats) -> Floats:
        """The normal equations, for vectors x unknowns in units of their standard deviations."""
        scaled = sparse.csr_array(to_volt * variance**0.5)

        def normal(unknowns: Floats) -> Floats:
            volt = np.broadcast_to(unknowns @ scaled.T, (len(innovation), len(unknowns), len(readings)))
            return np.asarray(unknowns + means.solve(volt).sum(axis=0) @ scaled)

        return _conjugate_gradients(normal, pulls, 1 + (means.known / means.noise).sum(axis=0) @ (scaled * scaled))

    def pull(innovations: Floats) -> Floats:
        return np.asarray(means.solve(innovations).sum(axis=0) @ to_volt * variance**0.5)

    # A wrong tap is common, and may be of any size.
    degrees = np.r_[np.where(learned, _LEARNED_TAIL_DEGREES, _TAIL_DEGREES), np.zeros(len(transformers))]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_TRACE_PROBES, len(variance)))
    of_customer = np.r_[
        readings.is_voltage & ~readings.of("at_head", bool) & ~learned, np.zeros(len(transformers), bool)
    ]
    for _ in range(_MOST_PASSES):
        solved = solve(np.vstack([pull(innovation[:, None]), signs]))
        found, seen = solved[0] * variance**0.5, 1 - (signs * solved[1:]).mean(axis=0)
        # The customers' meters as a whole may be better or worse than they are said to be.
        sound = of_customer & (variance < _SOUND_RATIO * least)
        stated = (case.sensor_gain_percent / 100) ** 2
        least[of_customer] = (found[sound] @ found[sound] + _STATED_WEIGHT * stated) / (
            seen[sound].sum() + _STATED_WEIGHT
        )
        # Student's t, by reweighting: one that is far off is let go, so that it does not drag the others.
        before, variance = variance, np.maximum((degrees * least + found**2) / (degrees + 1), least)
        if np.abs(np.log(variance / before)).max() < 0.3:
            break

    def probes() -> tuple[Floats, Floats]:
        random = np.random.default_rng(0)
        true = random.standard_normal((_PROBES, len(variance))) * variance**0.5
        errors, seen = means.random_errors(random, _PROBES)
        seen += true @ to_volt.T
        guessed = solve(pull(seen)) * variance**0.5
        errors -= means.correction(seen - guessed @ to_volt.T)
        return (true - guessed) @ design.T * readings.is_voltage, errors[:, :, SOURCE].mean(axis=0)

    gain_error = design @ found
    states = means.moments.mean + means.correction((innovation - gain_error * level_volt)[:, None])[:, 0]
    ratios = dict(zip(transformers, found[len(readings) :].tolist(), strict=True))
    estimator = replace(_with_means(estimator, states, prior_kw, np.unique(parts)), gain_error=gain_error)
    return estimator, Offsets(found[: len(readings)], usual_sd, ratios, probes)


def _means(estimator: Estimator, rows: Ints, parts: Ints) -> tuple[Posterior, Floats, Floats]:
    """A snapshot for each part of the day, its innovation, and each contract's power in it before any reading."""
    model, own = estimator.model, estimator.prior_moments(rows)
    block = estimator.given(own, rows)
    members = (parts == np.unique(parts)[:, None]).astype(float)
    counts, read = members.sum(axis=1, keepdims=True), members @ block.known

    def mean(values: Any) -> Any:
        return np.tensordot(members / counts, values, 1)

    def mean_read(values: Floats) -> Any:
        return members @ (np.nan_to_num(values) * block.known) / np.maximum(read, 1)

    size_kw, apart_s = mean(own.size_kw), model.problem.head.timeline.step_s * len(model.problem.metered) / len(rows)
    lasting = (model.prior.lasting_sd * size_kw) ** 2
    variance = model.meters.through(lasting, mean(model.meters.missing(rows)) ** 2)
    variance += mean(block.moments.variance) / np.maximum(counts * min(apart_s / _FRESH_S, 1), 1)
    common = mean(block.moments.common)
    if model.readings.is_voltage.any():  # else only the inverters' vars show the source, and too weakly to free it
        sees_unbalance = estimator.hyper.negative_sd_pu > 0 and model.readings.has_voltage_by_phase
        common[:, 3:, SOURCE] = np.diag(_SOURCE_SD_PU * [sees_unbalance, sees_unbalance, 1])
    moments = Moments(mean(block.moments.mean), variance, common, size_kw, *np.zeros((2, 0, 0)))
    noise = mean(block.noise) * (1 / np.maximum(read, 1) + _LEAST_NOISE_SHARE**2)
    means = Posterior(model, moments, np.where(read > 0, mean_read(block.values), np.nan), noise)
    return means, mean_read(block.innovation), model.prior.layout.contract_kw(mean(own.mean))


def _with_means(estimator: Estimator, states: Floats, prior_kw: Floats, parts: Ints) -> Estimator:
    """The next prior has the mean loads, roofs and unbalance that these states show."""
    hyper, layout = estimator.hyper, estimator.model.prior.layout
    found_kw, loads = layout.contract_kw(states), hyper.hourly.shape[1]

    def ratio(found: Floats, expected: Floats) -> Floats:
        known = np.abs(expected) > 1e-6
        return np.where(known, found / np.where(known, expected, 1), 1).clip(1 / _MOST_CHANGE, _MOST_CHANGE)

    by_part = np.ones((24 // _HOURS_IN_A_MEAN, loads))
    by_part[parts] = ratio(found_kw[:, :loads], prior_kw[:, :loads])
    roofs = hyper.roofs * ratio(found_kw[:, loads:].sum(axis=0), prior_kw[:, loads:].sum(axis=0))
    hourly = hyper.hourly * by_part.repeat(_HOURS_IN_A_MEAN, axis=0)
    source_pu = states[:, SOURCE].mean(axis=0)
    return replace(estimator, hyper=replace(hyper, hourly=hourly, roofs=roofs, source_pu=source_pu))


def _conjugate_gradients(times: Callable[[Floats], Floats], right: Floats, diagonal: Floats) -> Floats:
    """For many right-hand sides at once, which are rows. SciPy's takes one."""
    found, left = np.zeros_like(right), right.copy()
    way = left / diagonal
    size = start = (left * way).sum(axis=1, keepdims=True)
    for _ in range(_MOST_ITERATIONS):
        if (size <= 1e-9 * start).all():
            break
        turned = times(way)
        step = size / np.maximum((way * turned).sum(axis=1, keepdims=True), 1e-300)
        found, left = found + step * way, left - step * turned
        before, size = size, (left * left / diagonal).sum(axis=1, keepdims=True)
        way = left / diagonal + size / np.maximum(before, 1e-300) * way
    return found
