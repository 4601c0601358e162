"""Learn from the whole series, and set bad sensors aside."""

from dataclasses import dataclass, replace

import numpy as np

from dssrecon.core.measurement import Reading, SetAside, gather_readings
from dssrecon.core.problem import Problem
from dssrecon.inputs.screening.stuck import sound_readings
from dssrecon.methods.refined import hyperparameters
from dssrecon.methods.refined.bad_data import chief_suspect, head_phase_order, worst_sensor
from dssrecon.methods.refined.interval_means import disaggregate_means
from dssrecon.methods.refined.posterior import Estimator
from dssrecon.methods.refined.power_balance import Balancer
from dssrecon.methods.refined.prior import Hyperparameters, Prior
from dssrecon.methods.refined.sensitivity import Sensitivities


@dataclass(frozen=True)
class Fit:
    estimator: Estimator
    balancer: Balancer
    set_aside: list[SetAside]
    warnings: list[str]


def fit(prior: Prior, network: Sensitivities, *, relabel: bool = True) -> Fit:
    problem = prior.problem
    balancer = Balancer(problem, network)
    gathered, warnings = gather_readings(problem)
    readings, set_aside = sound_readings(problem, gathered, warnings)

    start = Prior(problem, hyperparameters.without_losses(prior, balancer))
    estimator = Estimator(start, network, disaggregate_means(start, network, readings))
    first = _with_hyper(estimator, hyperparameters.with_source(estimator))
    if relabel and (order := head_phase_order(first)):
        again = fit(Prior(_relabelled(problem, order), prior.hyper), network, relabel=False)
        warning = (
            f"The sensors show that the head's phases 1, 2 and 3 are the network's {order[0]}, {order[1]} and "
            f"{order[2]}. They are used so. Check the labels of the head's columns."
        )
        return replace(again, warnings=[warning, *again.warnings])

    while True:
        estimator = _with_hyper(first, hyperparameters.with_spreads(first, sensor_noise=False))
        if not (bad := worst_sensor(estimator) or _hidden_sensor(first, estimator)):
            break
        set_aside.append(bad)
        estimator = Estimator(start, network, _without(estimator, bad.reading))
        first = _with_hyper(estimator, hyperparameters.with_source(estimator))
    if (estimator.is_voltage & ~estimator.at_head).any():
        # Only now, or a bad sensor would pass as noise in all of them.
        estimator = _with_hyper(estimator, hyperparameters.with_spreads(estimator, sensor_noise=True))
    return Fit(estimator, balancer, set_aside, warnings)


def _hidden_sensor(first: Estimator, learned: Estimator) -> SetAside | None:
    """A bad sensor widens the learned spreads until it passes, so learn them without the likeliest one."""
    if not (suspect := chief_suspect(learned)):
        return None
    others = Estimator(first.prior, first.network, _without(first, suspect))
    bad = worst_sensor(_with_hyper(first, hyperparameters.with_spreads(others, sensor_noise=False)))
    return bad if bad and bad.reading is suspect else None


def _with_hyper(estimator: Estimator, hyper: Hyperparameters) -> Estimator:
    if hyper is estimator.prior.hyper:
        return estimator
    return Estimator(Prior(estimator.prior.problem, hyper), estimator.network, estimator.readings)


def _without(estimator: Estimator, reading: Reading) -> list[Reading]:
    return [other for other in estimator.readings if other is not reading]


def _relabelled(problem: Problem, order: tuple[int, ...]) -> Problem:
    by_phase = {name: values for name, values in vars(problem.head).items() if name.startswith("phase_")}
    moved = {name: values[:, np.argsort(order)] for name, values in by_phase.items() if values is not None}
    return replace(problem, head=replace(problem.head, **moved))
