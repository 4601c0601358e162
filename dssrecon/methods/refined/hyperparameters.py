"""Learn the prior's few free numbers from the user's own series."""

from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import CLASSES, normalise_load_profile, tan_phi
from dssrecon.core.night import ReactiveLine, dark_hours, fit_reactive_line, usual_load_kw
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.posterior import Estimator, masked_inverse
from dssrecon.methods.refined.power_balance import Balancer
from dssrecon.methods.refined.prior import Hyperparameters, Prior, load_shares
from dssrecon.methods.refined.sensitivity import powers_kva

_SAMPLE_SIZE = 400
_LEAST_SAMPLE_SIZE = 24
# A home's load moves in steps the size of its appliances, and by half its mean through habit.
_APPLIANCE_KW = 1.0
_HABIT = 0.5**2
_UNBALANCE_PU = 0.001
# The assumed spreads weigh as much as this many readings.
_ASSUMPTION_WEIGHT = 20.0
_FIT_PASSES = 5
# No one snapshot may say that the spreads are more than this many times too small.
_MOST_SURPRISE = 25.0
_LEAST_HOURS = 18


def sample(rows: Ints, most: int = _SAMPLE_SIZE) -> Ints:
    """The same pick every time. It is random, since even steps could all fall on the same hour."""
    most = min(max(most, _LEAST_SAMPLE_SIZE), _SAMPLE_SIZE)
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def initial(problem: Problem) -> Hyperparameters:
    """From the head's own series, with no network."""
    night = _night_rows(problem)
    hyper = Hyperparameters(
        line=_fit_line(problem, problem.head.p_kw[night], problem.q_kvar[night]),
        hourly=problem.loads.hourly,
        source_pu=problem.source_pu,
        source_sd_pu=problem.case.source_voltage_percent / 100,
        appliance_kw=_APPLIANCE_KW,
        habit=_HABIT,
        unbalance=0.0 if problem.circuit.balanced else _UNBALANCE_PU**2,
        voltage_noise=1.0,
    )
    return replace(hyper, hourly=_believed_shapes(Prior(problem, hyper)))


def without_losses(prior: Prior, balancer: Balancer) -> Hyperparameters:
    """Fit Q to P again on the loads themselves: the head's figures hold losses, which grow faster than they do."""
    problem = prior.problem
    night = sample(_night_rows(problem))
    states, met = balancer.balance(night, prior.moments(night).mean)
    load_kva = powers_kva(states[met])[:, problem.circuit.is_load].sum(axis=1)
    return replace(prior.hyper, line=_fit_line(problem, load_kva.real, load_kva.imag))


def with_source(estimator: Estimator) -> Hyperparameters:
    """The source's mean and spread, where any voltage is read. They carry it through the gaps."""
    hyper, rows = estimator.prior.hyper, estimator.prior.problem.metered
    read = np.zeros(len(rows), bool)
    for reading in estimator.readings:
        read |= np.isfinite(reading.values[rows]) & (reading.quantity == "vm_volt")
    if not read.any():
        return hyper
    source_pu = estimator.block(sample(rows[read], estimator.block_size)).states()[:, -1]
    stated_sd_pu = estimator.prior.problem.case.source_voltage_percent / 100
    return replace(hyper, source_pu=float(source_pu.mean()), source_sd_pu=max(float(source_pu.std()), stated_sd_pu))


def with_spreads(estimator: Estimator, *, sensor_noise: bool) -> Hyperparameters:
    """Scale the variances toward the readings' greatest likelihood, by MacKay's fixed point.

    Total P and Q alone say nothing of how the load is spread, and then the assumed values stay.
    """
    hyper = estimator.prior.hyper
    # A long mean has lost the very swings whose size is sought.
    slow = np.array([reading.span > 1 for reading in estimator.readings])
    if all(reading.span > 1 or (reading.at_head and not reading.phase) for reading in estimator.readings):
        return hyper
    block = estimator.block(sample(estimator.prior.problem.metered, estimator.block_size))
    block.values[:, slow] = np.nan
    chosen = (estimator.prior.kinds == kind for kind in ("appliance", "habit"))
    parts = [np.tensordot(block.moments.weights[:, some], estimator.among_readings[some], 1) for some in chosen]
    parts.append(np.broadcast_to(estimator.of_unbalance, parts[0].shape))
    parts.append(block.variances[:, None] * np.diag(estimator.is_voltage & ~estimator.at_head & sensor_noise))
    # Unbalance may be far from its start either way, so that is no assumption to hold on to.
    weight = np.array([_ASSUMPTION_WEIGHT, _ASSUMPTION_WEIGHT, 1.0, _ASSUMPTION_WEIGHT])
    scales = np.ones(len(parts))
    for _ in range(_FIT_PASSES):
        covariance = block.covariance + sum((scale - 1) * part for scale, part in zip(scales, parts, strict=True))
        precision = masked_inverse(covariance, block.known)
        pull = np.einsum("tij,tj->ti", precision, block.innovation)
        seen = np.array([np.einsum("ti,tij,tj->t", pull, part, pull) for part in parts])
        due = np.array([np.einsum("tij,tij->t", precision, part) for part in parts])
        seen = np.minimum(seen, _MOST_SURPRISE * due)
        scales = (scales**2 * seen.sum(axis=1) + weight) / (scales * due.sum(axis=1) + weight)
        scales[-1] = max(scales[-1], 1.0)  # a meter is never taken for better than it is said to be
    appliance, habit, unbalance, noise = scales.tolist()
    return replace(
        hyper,
        appliance_kw=hyper.appliance_kw * appliance,
        habit=hyper.habit * habit,
        unbalance=hyper.unbalance * unbalance,
        voltage_noise=hyper.voltage_noise * noise,
    )


def _believed_shapes(prior: Prior) -> Floats:
    """A large contract may be a shop or a large home. It counts as a shop as far as the head's day shows shops."""
    problem = prior.problem
    loads = problem.loads
    guessed = np.array([customer.profile is None for customer in loads.customers])
    home = problem.profiles.shapes[CLASSES["load"][0]]
    if not home.any():
        return loads.hourly
    as_homes = np.where(guessed, normalise_load_profile(home)[:, None], loads.hourly)
    rows = sample(problem.metered)
    counts = np.bincount(problem.hour[rows], minlength=24)
    seen = counts > 0
    trust = 0.5
    if seen.sum() >= _LEAST_HOURS:
        load_kw = powers_kva(prior.moments(rows).mean).real @ problem.circuit.is_load
        day_kw = np.bincount(problem.hour[rows], load_kw, 24)[seen] / counts[seen]
        shapes = np.column_stack([as_homes[seen], (loads.hourly - as_homes)[seen]]).reshape(seen.sum(), 2, -1)
        design = shapes @ load_shares(problem)
        fit = np.linalg.lstsq(design, day_kw)[0]
        explained = 1 - ((day_kw - design @ fit) ** 2).mean() / max(day_kw.var(), 1e-12)
        trust = float(np.clip(fit[1] / fit[0], 0, 1) * max(explained, 0)) if fit[0] > 0 else 1.0
    return as_homes + trust * (loads.hourly - as_homes)


def _night_rows(problem: Problem) -> Ints:
    rows = problem.metered[np.isfinite(problem.q_kvar[problem.metered])]
    return rows[dark_hours(problem.profiles, problem.pv.classes)[problem.hour[rows]]] if problem.pv.customers else rows


def _fit_line(problem: Problem, p_kw: Floats, q_kvar: Floats) -> ReactiveLine:
    assumed = float(tan_phi(problem.loads.power_factor) @ load_shares(problem))
    return fit_reactive_line(p_kw, q_kvar, assumed_slope=assumed, usual_kw=usual_load_kw(problem.head.p_kw))
