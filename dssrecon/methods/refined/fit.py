"""Learn from the whole series, and set bad sensors aside."""

from dataclasses import dataclass, replace

import numpy as np

from dssrecon.methods.refined import learn
from dssrecon.methods.refined.balance import Balancer
from dssrecon.methods.refined.disagree import chief_suspect, head_phase_order, worst_sensor
from dssrecon.methods.refined.plant import Plant
from dssrecon.methods.refined.posterior import Model
from dssrecon.methods.refined.prior import Beliefs, Prior
from dssrecon.methods.refined.readings import Reading, SetAside, gather_readings
from dssrecon.methods.refined.stuck import sound_readings
from dssrecon.methods.refined.swings import with_swings
from dssrecon.problem import Problem


@dataclass(frozen=True)
class Fit:
    model: Model
    balancer: Balancer
    set_aside: list[SetAside]
    warnings: list[str]


def fit(prior: Prior, plant: Plant, *, relabel: bool = True) -> Fit:
    problem = prior.problem
    balancer = Balancer(problem, plant)
    gathered, warnings = gather_readings(problem)
    readings, set_aside = sound_readings(problem, gathered, warnings)

    start = Prior(problem, learn.without_losses(prior, balancer))
    model = Model(start, plant, with_swings(start, plant, readings))
    first = _believing(model, learn.with_source(model))
    if relabel and (order := head_phase_order(first)):
        again = fit(Prior(_relabelled(problem, order), prior.beliefs), plant, relabel=False)
        warning = (
            f"The sensors show that the head's phases 1, 2 and 3 are the network's {order[0]}, {order[1]} and "
            f"{order[2]}. They are used so. Check the labels of the head's columns."
        )
        return replace(again, warnings=[warning, *again.warnings])

    while True:
        model = _believing(first, learn.with_spreads(first, sensor_noise=False))
        if not (bad := worst_sensor(model) or _hidden_sensor(first, model)):
            break
        set_aside.append(bad)
        model = Model(start, plant, _without(model, bad.reading))
        first = _believing(model, learn.with_source(model))
    if (model.is_voltage & ~model.at_head).any():
        # Only now, or a bad sensor would pass as noise in all of them.
        model = _believing(model, learn.with_spreads(model, sensor_noise=True))
    return Fit(model, balancer, set_aside, warnings)


def _hidden_sensor(first: Model, learned: Model) -> SetAside | None:
    """A bad sensor widens the learned spreads until it passes, so learn them without the likeliest one."""
    if not (suspect := chief_suspect(learned)):
        return None
    others = Model(first.prior, first.plant, _without(first, suspect))
    bad = worst_sensor(_believing(first, learn.with_spreads(others, sensor_noise=False)))
    return bad if bad and bad.reading is suspect else None


def _believing(model: Model, beliefs: Beliefs) -> Model:
    if beliefs is model.prior.beliefs:
        return model
    return Model(Prior(model.prior.problem, beliefs), model.plant, model.readings)


def _without(model: Model, reading: Reading) -> list[Reading]:
    return [other for other in model.readings if other is not reading]


def _relabelled(problem: Problem, order: tuple[int, ...]) -> Problem:
    by_phase = {name: values for name, values in vars(problem.head).items() if name.startswith("phase_")}
    moved = {name: values[:, np.argsort(order)] for name, values in by_phase.items() if values is not None}
    return replace(problem, head=replace(problem.head, **moved))
