"""Learn from the whole series, and set bad sensors aside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Ints
from dssrecon.core.controls import held_warning
from dssrecon.core.customer import tan_phi
from dssrecon.core.measurement import Reading, SetAside, gather_readings
from dssrecon.core.night import fit_reactive_line, usual_load_kw
from dssrecon.core.problem import Problem
from dssrecon.core.tree import Tree
from dssrecon.inputs.screening.stuck import sound_readings
from dssrecon.methods.memory import Memory
from dssrecon.methods.refined.bad_data import Blame, blame, head_phase_order
from dssrecon.methods.refined.controls import Controls
from dssrecon.methods.refined.habits import load_shares
from dssrecon.methods.refined.hyperparameters import initial, sample, with_source, with_spreads, without_losses
from dssrecon.methods.refined.interval_means import disaggregate_means
from dssrecon.methods.refined.inverters import Inverters, RespondingEstimator
from dssrecon.methods.refined.lessons import Lessons, identities
from dssrecon.methods.refined.metered_plants import MeteredPlants
from dssrecon.methods.refined.positions import Positions, follow
from dssrecon.methods.refined.posterior import Estimator, MeasurementModel
from dssrecon.methods.refined.power_balance import Balancer
from dssrecon.methods.refined.prior import Hyperparameters, Prior
from dssrecon.methods.refined.sensitivity import Sensitivities
from dssrecon.methods.refined.state import StateLayout
from dssrecon.methods.refined.systematic_errors import Offsets, with_systematic_errors
from dssrecon.methods.refined.volt_var import VoltVar, learn_volt_var

# One bad sensor spoils its neighbours' scores, so they are judged again without it.
_MOST_ROUNDS = 3
_ASSUMED_RATIO_SD = 0.15  # of Q over P
# Snapshots x readings in the sample that the spreads are learned from.
_SAMPLE_VALUES, _MOST_SAMPLED = 6_000, 400
# The same, in the one that the means are taken from.
_MEAN_VALUES, _IN_MEANS = 100_000, (200, 1500)


@dataclass(frozen=True)
class Fit:
    estimator: Estimator
    balancer: Balancer
    tree: Tree
    sample: Ints  # the snapshots that stand for all
    offsets: Offsets | None  # None where nothing but the head's totals is read
    blame: Blame
    warnings: list[str]
    volt_var: VoltVar | None = None
    positions: Positions | None = None


def fit(problem: Problem, batch: BatchBackend, memory: Memory, *, relabel: bool = True) -> Fit:
    """What `memory` holds is taken as it is, and what it lacks is put there."""
    layout, tree = StateLayout(problem), Tree(problem.feeder)
    gathered, warnings = gather_readings(problem)
    readings, set_aside = sound_readings(problem, gathered, warnings)
    memory.rests_on("readings", identities(readings))
    # Later readings can show that a meter was stuck already.
    memory.rests_on_rows("sound", np.isfinite([one.values for one in readings]).sum(axis=0, dtype=np.int32))
    plants = MeteredPlants(problem, layout, readings)
    memory.rests_on("plants", plants.is_read.tolist())
    prior, hyper = initial(problem, layout, plants)
    usual = memory.learned("usual", lambda: np.median(prior.moments(hyper, sample(problem.metered, 100)).mean, axis=0))
    network = Sensitivities(batch, layout, usual)
    balancer = Balancer(prior, network)
    hyper = replace(hyper, negative_sd_pu=hyper.negative_sd_pu * batch.has_negative_sequence)
    controls = Controls(problem, network) if problem.circuit.controls and network.settles else None
    if controls:
        hyper = _with_first_positions(prior, hyper, network, readings, controls)
    elif problem.circuit.controls:
        advice = "Check the meter's units, and give loads outside the head's zone a constant power."
        who = "The batch solver finds no solution at the usual load, so these controls stay"
        warnings += held_warning(problem.circuit.controls, who, advice)
    hyper = _learned(memory, "loads", hyper, lambda: without_losses(prior, hyper, balancer))
    prior = Prior(problem, layout, plants, hyper.line.slope)

    estimator, rows = _start(prior, hyper, network, readings)
    few = sample(rows, len(rows) // 3)
    if relabel and (order := memory.learned("order", lambda: head_phase_order(estimator.block(few)))):
        again = fit(_relabelled(problem, order), batch, memory.part("relabelled"), relabel=False)
        warning = (
            f"The sensors show that the head's phases 1, 2 and 3 are the network's {order[0]}, {order[1]} and "
            f"{order[2]}. They are used so. Check the labels of the head's columns."
        )
        return replace(again, warnings=[warning, *again.warnings])
    volt_var = inverters = None
    if problem.undeclared_vars or any(one.inverter for one in problem.pv.customers):
        volt_var = learn_volt_var(_as_before(estimator, rows, memory, "survey")[0], memory)
        inverters, warnings = volt_var.inverters, [*warnings, *volt_var.warnings]
        hyper = replace(hyper, devices=volt_var.devices)
        hyper = _learned(memory, "loads beside inverters", hyper, lambda: without_losses(prior, hyper, balancer))
        prior = Prior(problem, layout, plants, hyper.line.slope)
        estimator, rows = _start(prior, hyper, network, readings, inverters)
    estimator, rows = _as_before(estimator, rows, memory, "start")
    if all(one.at_head and not one.phase for one in readings):
        # Totals say nothing of how the load is spread, so the assumed values stay.
        return _followed(
            Fit(estimator, balancer, tree, rows, None, Blame(set_aside, [], {}), warnings, volt_var), controls
        )
    if controls and any(one.quantity == "vm_volt" and not one.at_head for one in readings):
        estimator, _ = follow(estimator, controls, 2)  # before the sensors are judged by them
        hyper = replace(hyper, devices=estimator.hyper.devices)
    if finer := disaggregate_means(estimator, memory.open_rows(problem.metered)):
        readings = [finer.get(one, one) for one in readings]
        estimator, rows = _start(prior, hyper, network, readings, inverters)

    start = partial(_start, prior, hyper, network, inverters=inverters)
    if "lessons" in memory.held:
        lessons: Lessons = memory.learned("lessons")
        estimator, rows = start([one for k, one in enumerate(readings) if k not in lessons.set_aside])
        estimator = replace(estimator, gain_error=lessons.gain_error, noise_factor=lessons.noise_factor)
        if (new := memory.open_rows(problem.metered)).size:
            lessons.check(_as_before(estimator, rows, memory, "end")[0], new)
        offsets, found = Offsets(*lessons.offsets, partial(memory.learned, "probes")), lessons.blame(readings)
    else:
        estimator, rows, offsets, found = _without_bad_sensors(estimator, rows, readings, tree, start)
        memory.held["lessons"] = Lessons.of(estimator, offsets, found, readings)
        offsets = replace(offsets, probes=partial(memory.learned, "probes", offsets.probes))
    estimator, rows = _as_before(estimator, rows, memory, "end")
    found = replace(found, set_aside=set_aside + found.set_aside)
    return _followed(Fit(estimator, balancer, tree, rows, offsets, found, warnings, volt_var), controls)


def _with_first_positions(
    prior: Prior, hyper: Hyperparameters, network: Sensitivities, readings: list[Reading], controls: Controls
) -> Hyperparameters:
    """From the model's own source and the assumed power factor, since what is learned of either depends on them."""
    problem, start = prior.problem, hyper
    if problem.feeder.switches_vars:
        slope = float(tan_phi(problem.loads.power_factor) @ load_shares(problem))
        line = fit_reactive_line(*np.zeros((2, 0)), assumed_slope=slope, usual_kw=usual_load_kw(prior.plants.rest_kw))
        start = replace(hyper, line=replace(line, ratio_sd=_ASSUMED_RATIO_SD))
        prior = Prior(problem, prior.layout, prior.plants, slope)
        # Beside so wide a prior, voltage sensors would drown the sudden changes in the head's Q.
        readings = [one for one in readings if one.at_head or one.quantity != "vm_volt"]
    model = MeasurementModel(prior, network, readings)
    estimator, _ = follow(
        Estimator(model, start, np.zeros(len(model.readings)), np.ones(len(model.readings))), controls, 2
    )
    return replace(hyper, devices=estimator.hyper.devices)


def _followed(found: Fit, controls: Controls | None) -> Fit:
    if not controls:
        return found
    estimator, positions = follow(found.estimator, controls)
    warnings = [*found.warnings, *positions.warnings(len(estimator.model.problem.metered))]
    return replace(found, estimator=estimator, positions=positions, warnings=warnings)


def _learned(memory: Memory, name: str, now: Hyperparameters, learn: Callable[[], Hyperparameters]) -> Hyperparameters:
    """The devices are by snapshot, and so are always those of `now`."""
    return replace(now, **memory.learned(name, lambda: {k: v for k, v in vars(learn()).items() if k != "devices"}))


def _as_before(estimator: Estimator, rows: Ints, memory: Memory, name: str) -> tuple[Estimator, Ints]:
    """With the hyperparameters and the sample that it had when it first came this far."""
    memory.rests_on(f"{name} readings", identities(estimator.model.readings))
    hyper = _learned(memory, name, estimator.hyper, lambda: estimator.hyper)
    left = np.intersect1d(memory.learned(f"{name} sample", lambda: rows), estimator.model.problem.metered)
    return replace(estimator, hyper=hyper), left if left.size else rows


def _without_bad_sensors(
    estimator: Estimator,
    rows: Ints,
    readings: list[Reading],
    tree: Tree,
    start: Callable[[list[Reading]], tuple[Estimator, Ints]],
) -> tuple[Estimator, Ints, Offsets, Blame]:
    set_aside: list[SetAside] = []
    misfits: dict[Reading, tuple[float, float]] = {}
    for left in reversed(range(_MOST_ROUNDS)):
        estimator, offsets = _learn(estimator, tree, rows)
        found = blame(estimator, offsets, tree, rows)
        misfits = {one.reading: misfits[one.reading] for one in set_aside if one.reading in misfits}
        misfits |= found.misfits
        if not found.set_aside or not left:
            break
        set_aside += found.set_aside
        gone = {one.reading for one in found.set_aside}
        readings = [one for one in readings if one not in gone]
        estimator, rows = start(readings)
    # Of the meters that were set aside, only those on a wrong phase keep their misfit.
    wrong = sum(one.reading in misfits for one in set_aside) / max(len(misfits), 1)
    return estimator, rows, offsets, Blame(set_aside, found.equipment, misfits, wrong)


def _start(
    prior: Prior,
    hyper: Hyperparameters,
    network: Sensitivities,
    readings: list[Reading],
    inverters: Inverters | None = None,
) -> tuple[Estimator, Ints]:
    model = MeasurementModel(prior, network, readings)
    count = len(model.readings)
    rows = sample(prior.problem.metered, min(_SAMPLE_VALUES // count, _MOST_SAMPLED))
    fields = model, hyper, np.zeros(count), np.ones(count)
    estimator = RespondingEstimator(*fields, inverters) if inverters else Estimator(*fields)
    return with_source(estimator, sample(rows, len(rows) // 2)), rows


def _learn(start: Estimator, tree: Tree, rows: Ints) -> tuple[Estimator, Offsets]:
    """Lasting errors would pass for noise, and the noise decides how well they are seen, so the two take turns."""
    estimator, size = (
        start,
        int(np.clip(_MEAN_VALUES // (len(start.model.readings) + len(start.model.meters.readings)), *_IN_MEANS)),
    )
    for most, few in ((_IN_MEANS[0], sample(rows, len(rows) // 2)), (size, rows)):
        many = sample(start.model.problem.metered, most)
        # From the first means each time, or the same evidence would count twice.
        means = replace(estimator.hyper, hourly=start.hyper.hourly, roofs=start.hyper.roofs)
        estimator, offsets = with_systematic_errors(replace(estimator, hyper=means), tree, many)
        estimator = with_spreads(estimator, few)
    return estimator, offsets


def _relabelled(problem: Problem, order: tuple[int, ...]) -> Problem:
    by_phase = {name: values for name, values in vars(problem.head).items() if name.startswith("phase_")}
    moved = {name: values[:, np.argsort(order)] for name, values in by_phase.items() if values is not None}
    return replace(problem, head=replace(problem.head, **moved))
