"""Learn from the head's Q when the inverters are awake, and how far they follow a volt-var curve.

A first estimate leaves their vars free. Its voltages say what a curve would give, and the Q that the loads' own
power factor leaves over says what was given.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.inverters import BUILT_IN, Inverter, inverter_named
from dssrecon.core.night import ReactiveLine
from dssrecon.methods.memory import Memory
from dssrecon.methods.refined.generation import Devices
from dssrecon.methods.refined.inverters import Inverters
from dssrecon.methods.refined.posterior import Estimator

_BRIGHT_SHARE = 0.6
# Weather and the supply both persist, so one fresh fact comes in about this time.
_FRESH_S = 4 * 3600
# Few feeders are in these regions, so their curves must fit better by this much.
_RARE = {"as4777-b": 4.0, "as4777-c": 4.0}
_SIGMAS = 4.0
_SHARE_SD = 10.0  # before any reading
# The share of its vars that a curve must show to be taken up; and how far from all, before a declared one is doubted.
_LEAST_SHARE, _MOST_SHARE, _NOTABLE_SHARE = 0.15, 1.5, 0.3
# How far the vars stray from the curve at the estimated voltage, where one is read and where none is.
_READ_SD, _BLIND_SD = 0.05, 0.2
# Inverters wake one by one, about when the sun reaches this share of its best.
_AWAKE = np.linspace(0, 1, 11)
_WAKING_SUN, _LEAST_CHANCE, _MOST_CHANCE = 0.25, 0.15, 0.99


@dataclass(frozen=True)
class VoltVar:
    inverters: Inverters | None  # None if no curve is followed
    devices: Devices
    warnings: tuple[str, ...] = ()
    finding: dict[str, Any] | None = None  # for run.json


class _Survey(NamedTuple):
    """By snapshot. Vars are drawn."""

    excess_kvar: Floats  # over what the loads account for
    load_kw: Floats
    sunny_kw: Floats
    sunny_sd_kw: Floats
    has_voltage: Bools
    waking_kvar: Floats  # x candidates: what those that wake with the sun would draw
    other_kvar: Floats


class _Fit(NamedTuple):
    share: float  # of a curve's vars, that the excess shows
    sd: float
    misfit: float


def learn_volt_var(estimator: Estimator, memory: Memory) -> VoltVar:
    """`estimator` has the `unknown_devices`."""
    model, unknown = estimator.model, estimator.hyper.devices
    problem, generation = model.problem, model.prior.generation
    declared = [one.inverter for one in problem.pv.customers]
    as_declared = Inverters(model.prior, model.network, declared) if _any_acts(declared) else None
    rows = problem.metered[unknown.inverter_sd_kvar[problem.metered] > 0]
    if not rows.size:
        return VoltVar(as_declared, replace(unknown, awake=(~generation.sunless).astype(float)))

    candidates = _candidates(estimator) if problem.undeclared_vars else {"": declared}
    trials = [Inverters(model.prior, model.network, one) for one in candidates.values()]
    survey = _whole_survey(estimator, trials, rows, memory)
    sun = generation.sun[rows]
    bright = (sun > _BRIGHT_SHARE * sun.max()) & np.isfinite(problem.q_kvar[rows])
    fits, best = _fit_shares(estimator, survey, list(candidates), rows, bright)
    # Soon after dawn there is little PV to blur the vars, so the fit is far better once waking is known.
    awake = _with_vars(estimator, survey, best, fits[best][0], rows, bright).awake[rows]
    fits, best = _fit_shares(
        estimator, survey, list(candidates), rows, (awake == 1) & np.isfinite(problem.q_kvar[rows])
    )
    (share, sd, _), best = memory.learned("volt-var", lambda: (fits[best], best))
    name = list(candidates)[best]

    has_voltage, warnings = bool(survey.has_voltage.mean() > 0.5), []
    if name and not (has_voltage and max(_LEAST_SHARE, _SIGMAS * sd) < share < _MOST_SHARE):
        return VoltVar(as_declared, unknown, finding={"curve": None, "share": None})
    if name:
        warnings.append(
            f"Of the built-in volt-var curves, {name} fits the head's Q best, at {100 * share:.0f} % of its vars. "
            "The PV follows it so, with no volt-watt."
        )
    elif abs(share - 1) > max(_NOTABLE_SHARE if has_voltage else 1 - _NOTABLE_SHARE, _SIGMAS * sd):
        share = float(np.clip(share, 0, _MOST_SHARE))
        warnings.append(
            f"The head's Q shows {100 * share:.0f} % of the vars that the inverters' volt-var curves would give, and "
            f"they are scaled so. Check their settings and sizes{'' if has_voltage else ', and the source voltage'}."
        )
    else:
        share = 1.0
    devices = _with_vars(estimator, survey, best, share, rows, bright)
    inverters = Inverters(model.prior, model.network, candidates[name], share)
    return VoltVar(inverters, devices, tuple(warnings), {"curve": name or "declared", "share": share})


def _any_acts(inverters: list[Inverter | None]) -> bool:
    return any(one and not one.is_unity for one in inverters)


def _candidates(estimator: Estimator) -> dict[str, list[Inverter | None]]:
    """Nothing at the head shows volt-watt, so none is assumed."""
    curves = {name: replace(inverter_named(name), volt_watt=None) for name in BUILT_IN}
    contracts = estimator.model.problem.pv.customers
    return {name: [c.inverter or (one if c.kind == "pv" else None) for c in contracts] for name, one in curves.items()}


def _whole_survey(estimator: Estimator, trials: list[Inverters], rows: Ints, memory: Memory) -> _Survey:
    """Only the snapshots that `memory` lacks are estimated."""
    size, new = estimator.model.system.block_size, memory.open_rows(rows)
    pieces = [rows[:1], *(new[start : start + size] for start in range(0, len(new), size))]
    first, *parts = (_survey(estimator, trials, piece) for piece in pieces)
    columns = []
    for name, like, *values in zip(_Survey._fields, first, *parts, strict=True):
        blank = np.zeros((len(estimator.model.problem.hour), *like.shape[1:]), like.dtype)
        column = memory.by_snapshot(f"survey of {name}", blank)
        column[new] = np.concatenate([like[:0], *values])
        columns.append(column[rows])
    return _Survey(*columns)


def _survey(estimator: Estimator, trials: list[Inverters], rows: Ints) -> _Survey:
    prior, block = estimator.model.prior, estimator.block(rows)
    layout, generation, states = prior.layout, prior.generation, block.states()
    loads = len(prior.problem.loads.customers)
    counted = np.append(np.ones(loads, bool), ~prior.plants.reads_q)[layout.contract]
    p_kw, given_kw = states[:, layout.p], -layout.contract_kw(states)[:, loads:]
    excess_kvar = (states[:, layout.q] - prior.ratio * p_kw) @ counted - estimator.hyper.line.offset_kvar
    together_kw = generation.expected(rows, estimator.hyper.roofs).together_kw.sum(axis=1)

    first = trials[0]
    v_pu, parts = first.v_pu(states), []
    for trial in trials:
        own_pu = v_pu * first.unit_volt / trial.unit_volt
        drawn_kvar = -trial.output_kva(own_pu, given_kw[:, trial.places], np.ones(len(rows))).imag
        drawn_kvar *= generation.var_kva[trial.places] > 0
        parts.append([drawn_kvar @ trial.with_the_sun, drawn_kvar @ ~trial.with_the_sun])
    waking_kvar, other_kvar = np.transpose(parts, (1, 2, 0))
    has_voltage = (block.known & estimator.model.readings.is_voltage).any(axis=1)
    load_kw, sunny_kw = p_kw @ layout.is_load, given_kw @ generation.is_sunny
    return _Survey(excess_kvar, load_kw, sunny_kw, together_kw, np.asarray(has_voltage), waking_kvar, other_kvar)


def _fit_shares(
    estimator: Estimator, survey: _Survey, names: list[str], rows: Ints, used: Bools
) -> tuple[list[_Fit], int]:
    """For each candidate, and the place of the best.

    PV that the first estimate missed leaves an excess too: through the mean sky, or with the head's swings.
    """
    curves_kvar = (survey.waking_kvar + survey.other_kvar)[used].T
    per_fact = max(_FRESH_S / estimator.model.problem.head.timeline.step_s, 1)
    if used.sum() < 2 * per_fact:
        return [_Fit(1.0, np.inf, 0.0)] * len(curves_kvar), 0
    line, p_kw = estimator.hyper.line, estimator.model.prior.plants.rest_kw[rows][used]
    sky_kvar = line.slope * survey.sunny_sd_kw[used]
    weights = (_load_variance(line, survey)[used] + sky_kvar**2) ** -0.5
    hour = estimator.model.problem.hour[rows][used]
    swing_kw = p_kw - (np.bincount(hour, p_kw) / np.maximum(np.bincount(hour), 1))[hour]
    # Each column is scaled so that its coefficient has a prior of unit variance.
    others = sky_kvar, sky_kvar * swing_kw / max(swing_kw.std(), 1e-9), line.ratio_sd * survey.load_kw[used]
    fits = []
    for curve_kvar in curves_kvar:
        design = np.column_stack([_SHARE_SD * curve_kvar, *others]) * weights[:, None]
        left = excess = survey.excess_kvar[used] * weights
        for _ in range(3):
            noise = per_fact * max(float((left**2).mean()), 1e-6)
            covariance = np.linalg.inv(design.T @ design / noise + np.eye(4))
            left = excess - design @ (found := covariance @ design.T @ excess / noise)
        misfit = len(left) / per_fact * np.log(noise) + found[1:] @ found[1:]
        fits.append(_Fit(_SHARE_SD * float(found[0]), _SHARE_SD * float(covariance[0, 0]) ** 0.5, float(misfit)))
    # Curves that differ only in size fit alike, and the one that needs least scaling is the likelier.
    return fits, int(
        np.argmin(
            [fit.misfit + (fit.share - 1) ** 2 + _RARE.get(name, 0) for name, fit in zip(names, fits, strict=True)]
        )
    )


def _load_variance(line: ReactiveLine, survey: _Survey) -> Floats:
    load_kw = np.maximum(survey.load_kw, 0)
    return line.scatter_kvar * load_kw + (line.ratio_sd * load_kw) ** 2 + 1e-6


def _with_vars(estimator: Estimator, survey: _Survey, trial: int, share: float, rows: Ints, bright: Bools) -> Devices:
    """Weigh each degree of waking by the excess that it would leave. Asleep, the PV gives no power either."""
    line, model, unknown = estimator.hyper.line, estimator.model, estimator.hyper.devices
    waking_kvar, other_kvar = (share * kvar[:, [trial]] for kvar in (survey.waking_kvar, survey.other_kvar))
    lit = _AWAKE**2
    drawn_kvar = other_kvar + waking_kvar * _AWAKE
    doubt = (np.where(survey.has_voltage, _READ_SD, _BLIND_SD)[:, None] * drawn_kvar) ** 2
    variance = _load_variance(line, survey)[:, None] + doubt + (line.slope * survey.sunny_sd_kw[:, None]) ** 2 * lit
    left_kvar = survey.excess_kvar[:, None] - drawn_kvar + line.slope * survey.sunny_kw[:, None] * (1 - lit)

    chance = np.interp(model.prior.generation.sun[rows], [0, _WAKING_SUN], [_LEAST_CHANCE, _MOST_CHANCE])[:, None]
    between = np.repeat(chance * (1 - chance) / len(_AWAKE), len(_AWAKE) - 2, axis=1)
    # Student's t, since a motor that starts is no sunrise.
    likelihood = (1 + left_kvar**2 / variance / 8) ** -4.5 / np.sqrt(variance)
    has_q = np.isfinite(model.problem.q_kvar[rows])[:, None]
    weights = np.hstack([1 - chance, between, chance]) * np.where(has_q, likelihood, 1.0)
    weights *= model.prior.generation.daytime[rows, None] | (_AWAKE == 0)
    weights /= weights.sum(axis=1, keepdims=True)
    awake = (weights @ _AWAKE).round(1)

    mean_kvar = (other_kvar + waking_kvar * awake[:, None])[:, 0]
    spread = (weights * ((drawn_kvar - mean_kvar[:, None]) ** 2 + doubt)).sum(axis=1)
    # What the curve still leaves unexplained by day is not the load's either.
    spread += awake * (max((left_kvar**2 - variance)[bright, -1].mean(), 0) if bright.any() else 0)
    whole = np.zeros((3, len(unknown.awake)))
    whole[:, rows] = mean_kvar, np.sqrt(spread), awake
    return replace(unknown, inverter_kvar=whole[0], inverter_sd_kvar=whole[1], awake=whole[2])
