"""Learn the prior's few free numbers, and the meters' noise, from the user's own series."""

from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import CLASSES, normalise_load_profile
from dssrecon.core.night import ReactiveLine, fit_behind_plants, fit_reactive_line, usual_load_kw
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.generation import Devices, Generation
from dssrecon.methods.refined.habits import load_shares, reactive_ratios
from dssrecon.methods.refined.metered_plants import MeteredPlants
from dssrecon.methods.refined.posterior import Estimator, Posterior
from dssrecon.methods.refined.power_balance import Balancer
from dssrecon.methods.refined.prior import Hyperparameters, Prior
from dssrecon.methods.refined.smart_meters import told_share
from dssrecon.methods.refined.state import StateLayout

_SAMPLE_SIZE = 400
_LEAST_SAMPLE_SIZE = 40
# A home's load moves in steps the size of its appliances, and by half its mean through habit.
_APPLIANCE_KW = 1.0
_HABIT = 0.5**2
# A supply's negative sequence is about 0.3 %, and each of its two parts this much.
_NEGATIVE_SD_PU = 0.002
# The assumed spreads weigh as much as this many readings.
_ASSUMPTION_WEIGHT = 20.0
_FIT_PASSES = 3
# No one snapshot may say that the spreads are more than this many times too small.
_MOST_SURPRISE = 25.0
# Random vectors, over all snapshots of the sample, that stand in for the entries of S^-1.
_PROBES = 600
# However well they agree, customers' meters keep this share of their stated variance.
_LEAST_NOISE = 0.5
_LEAST_HOURS = 18


def sample(rows: Ints, most: int = _SAMPLE_SIZE) -> Ints:
    """The same pick every time. It is random, since even steps could all fall on the same hour."""
    most = max(most, _LEAST_SAMPLE_SIZE)
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def initial(problem: Problem, layout: StateLayout, plants: MeteredPlants) -> tuple[Prior, Hyperparameters]:
    """From the head's own series, with no network."""
    generation = Generation(problem, plants)
    devices = generation.unknown_devices()
    night = night_rows(problem, generation, devices)
    q_kvar = plants.rest_kvar + devices.capacitor_kvar
    line, roofs = _fit_line(problem, plants, generation, night, plants.rest_kw[night], q_kvar[night])
    hyper = Hyperparameters(
        line=line,
        hourly=problem.loads.hourly * load_shares(problem),
        roofs=roofs,
        source_pu=np.array([0.0, 0.0, problem.source_pu]),
        source_sd_pu=problem.case.source_voltage_percent / 100,
        negative_sd_pu=0.0 if problem.circuit.balanced or problem.calibration.phase_means else _NEGATIVE_SD_PU,
        appliance_kw=_APPLIANCE_KW,
        habit=_HABIT,
        devices=devices,
    )
    prior = Prior(problem, layout, plants, hyper.line.slope)
    return prior, replace(hyper, hourly=_daily_shapes(prior, hyper) * load_shares(problem))


def without_losses(prior: Prior, hyper: Hyperparameters, balancer: Balancer) -> Hyperparameters:
    """Fit Q to P again on the loads themselves: the head's figures hold losses, which grow faster than they do."""
    night = sample(night_rows(prior.problem, prior.generation, hyper.devices))
    night, p_kw, q_kvar = night_loads(prior, hyper, balancer, night)
    line, roofs = _fit_line(prior.problem, prior.plants, prior.generation, night, p_kw, q_kvar)
    return replace(hyper, line=line, roofs=roofs)


def night_loads(prior: Prior, hyper: Hyperparameters, balancer: Balancer, night: Ints) -> tuple[Ints, Floats, Floats]:
    """The snapshots that solve, and in each the P and Q of the loads, net of any plants that have no meter."""
    layout, loads = prior.layout, len(prior.problem.loads.customers)
    states, met = balancer.balance(night, prior.moments(hyper, night).mean)
    is_free = np.append(np.zeros(loads, bool), prior.generation.is_free)[layout.contract]
    return night[met], states[met, layout.p] @ (layout.is_load | is_free), states[met, layout.q] @ layout.is_load


def with_source(estimator: Estimator, rows: Ints) -> Estimator:
    """The source's mean and spread, where any voltage is read. They carry it through the gaps."""
    block = estimator.block(rows)
    read = (block.known & estimator.model.readings.is_voltage).any(axis=1)
    if not read.any():
        return estimator
    source_pu = (block.moments.mean + block.correction(block.innovation[:, None])[:, 0])[read, -1]
    sd_pu = max(float(source_pu.std()), estimator.model.problem.case.source_voltage_percent / 100)
    mean_pu = np.append(estimator.hyper.source_pu[:2], source_pu.mean())
    return replace(estimator, hyper=replace(estimator.hyper, source_pu=mean_pu, source_sd_pu=sd_pu))


def with_spreads(estimator: Estimator, rows: Ints) -> Estimator:
    """Scale the variances toward the readings' greatest likelihood, by MacKay's fixed point.

    Each variance is multiplied by the squares that its causes take up in the fit, over those that they are due.
    Every reading has a scale of its own, so that one bad meter is not blamed on the loads or on the others.
    """
    model, hyper, random = estimator.model, estimator.hyper, np.random.default_rng(0)
    # A long mean has lost the very movements whose size is sought.
    first = estimator.block(rows).without(model.readings.span > 1)
    innovation, noise = first.innovation[:, None], first.noise / estimator.noise_factor
    parts = model.prior.variances(hyper, model.prior.moments(hyper, rows).size_kw)
    unread = np.where(model.meters.missing(rows), 1.0, 1 - told_share(model.meters.readings.span))
    appliance, habit, lasting = (
        model.meters.through(parts[key], unread) for key in ("appliance_kw", "habit", "lasting")
    )
    customers = model.readings.is_voltage & ~model.readings.of("at_head", bool)
    # The unbalance may be far from its start either way, so that is no assumption to hold on to.
    weights, scales, factor = np.array([_ASSUMPTION_WEIGHT] * 2 + [1.0]), np.ones(3), estimator.noise_factor
    least = np.where(customers, _LEAST_NOISE, 1.0)
    for _ in range(_FIT_PASSES):
        common = first.moments.common.copy()
        common[:, 3:5] *= scales[2] ** 0.5
        # What the readings can see of the lasting errors is in the mean already.
        variance = first.moments.variance - lasting + (scales[0] - 1) * appliance + (scales[1] - 1) * habit
        moments = replace(first.moments, variance=np.maximum(variance, 0), common=common)
        block = Posterior(model, moments, first.values, noise * factor)
        _, probes = block.random_errors(random, -(-_PROBES // len(rows)))
        multipliers = block.solve(np.concatenate([innovation, probes], axis=1))
        pulls = model.h.jacobian.transposed(multipliers)
        squares = model.to_causes(pulls) ** 2
        of_prior = np.dstack(
            [
                squares @ np.dstack([scales[0] * appliance, scales[1] * habit]),
                ((pulls @ common[:, 3:5].mT) ** 2).sum(axis=2),
            ]
        )
        seen, due = _seen_and_due(of_prior)
        scales = (scales * seen + weights) / (due + weights)
        seen, due = _seen_and_due(multipliers**2 * block.noise[:, None])
        usual = customers * (np.median(factor[customers]) - 1 if customers.any() else 0) + 1
        factor = np.maximum((factor * seen + _ASSUMPTION_WEIGHT * usual) / (due + _ASSUMPTION_WEIGHT), least)
    hyper = replace(
        hyper,
        appliance_kw=hyper.appliance_kw * float(scales[0]),
        habit=hyper.habit * float(scales[1]),
        negative_sd_pu=hyper.negative_sd_pu * float(scales[2]) ** 0.5,
    )
    return replace(estimator, hyper=hyper, noise_factor=factor)


def _seen_and_due(squares: Floats) -> tuple[Floats, Floats]:
    """From snapshots x vectors x parts, where the first vector is the real one, and the others are random."""
    due = squares[:, 1:].mean(axis=1)
    return np.minimum(squares[:, 0], _MOST_SURPRISE * due.mean(axis=0)).sum(axis=0), due.sum(axis=0)


def _daily_shapes(prior: Prior, hyper: Hyperparameters) -> Floats:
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
        load_kw = prior.moments(hyper, rows).mean[:, prior.layout.p] @ prior.layout.is_load
        day_kw = np.bincount(problem.hour[rows], load_kw, 24)[seen] / counts[seen]
        shapes = np.column_stack([as_homes[seen], (loads.hourly - as_homes)[seen]]).reshape(seen.sum(), 2, -1)
        design = shapes @ load_shares(problem)
        fit = np.linalg.lstsq(design, day_kw)[0]
        explained = 1 - ((day_kw - design @ fit) ** 2).mean() / max(day_kw.var(), 1e-12)
        trust = float(np.clip(fit[1] / fit[0], 0, 1) * max(explained, 0)) if fit[0] > 0 else 1.0
    return as_homes + trust * (loads.hourly - as_homes)


def night_rows(problem: Problem, generation: Generation, devices: Devices) -> Ints:
    """Those in which the head's Q is the load's, once the metered plants are taken off."""
    rows = problem.metered[np.isfinite(problem.q_kvar[problem.metered])]
    # PV whose meter reads P alone still has vars that are unknown.
    by_day = generation.is_sunny.any() or generation.var_kva @ ~generation.stays_awake > 0
    return rows[(generation.sunless & (devices.awake == 0))[rows]] if by_day else rows


def _fit_line(
    problem: Problem, plants: MeteredPlants, generation: Generation, rows: Ints, p_kw: Floats, q_kvar: Floats
) -> tuple[ReactiveLine, Floats]:
    """The line, and the yields of generation that go with it."""
    assumed = float(reactive_ratios(problem) @ load_shares(problem))
    usual_kw = usual_load_kw(plants.rest_kw)
    if not generation.is_free.any():
        line = fit_reactive_line(p_kw, q_kvar, assumed_slope=assumed, usual_kw=usual_kw)
        return line, generation.recorded_yields
    hidden = generation.hidden(sample(rows if rows.size else problem.metered))
    usual_kw = usual_load_kw(plants.rest_kw + hidden.mean_kw)
    line, mean_kw = fit_behind_plants(p_kw, q_kvar, hidden, assumed_slope=assumed, usual_kw=usual_kw)
    return line, generation.yields_for(mean_kw, hidden)
