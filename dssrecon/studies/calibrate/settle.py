"""From the findings to the calibration that is stored, with each customer's habits and the doubt that is left."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from dssrecon.backends.base import Network
from dssrecon.backends.networks import corrected
from dssrecon.core.arrays import Floats
from dssrecon.core.calibration import CLEAR, Calibration, Learned, ModelDoubt, contract_keys, gain_key
from dssrecon.core.customer import CLASSES
from dssrecon.core.night import base_load_kw
from dssrecon.inputs.problem import Recorded
from dssrecon.pipeline import Pipeline, pose
from dssrecon.studies.calibrate.habits import with_habits
from dssrecon.studies.calibrate.history import estimate_all
from dssrecon.studies.calibrate.learn import Findings
from dssrecon.studies.calibrate.offsets import GAIN, HEAD_GAIN, RATIO, SECTION
from dssrecon.studies.calibrate.response import turned

_SURE = 0.995
_SAMPLES = 16
# PV shows where a meter exports this much in one in a hundred of its readings by day; in full sun it gives this share.
_EXPORT_KW, _EXPORT_SHARE, _PEAK_YIELD = 0.25, 0.01, 0.85


def hidden_pv(findings: Findings) -> dict[int, tuple[float, float]]:
    """By load contract: the chance that it has PV that is not on record, and the size of that in kW."""
    history = findings.movers.history
    found: dict[int, tuple[float, float]] = {}
    daylight, starts = history.problem.daylight, history.rows[:, 0]
    dark = daylight.dark()[starts]
    sun = history.sky if history.sky.any() else daylight.of(CLASSES["pv"][0]).mean[starts]
    for k in np.flatnonzero(~history.is_q).tolist():
        covers = history.covers[[k]]
        day_kw, night_kw = (history.power_values[own & ~history.gaps[:, k], k] for own in (~dark, dark))
        if day_kw.size and night_kw.size and np.quantile(night_kw, _EXPORT_SHARE) > -_EXPORT_KW:
            export_kw, known_kw = -np.quantile(day_kw, _EXPORT_SHARE), (covers @ (history.pv_kw + history.plant_kw))[0]
            # A battery exports by day too, but not when the sun is at its best.
            sunny = sun[history.power_values[:, k] <= -export_kw].mean() > sun[~dark].mean()
            if export_kw > known_kw + _EXPORT_KW and sunny:
                first = history.sites[covers.indices[0]].contracts[0]
                size_kw = (export_kw + base_load_kw(night_kw)) / _PEAK_YIELD - known_kw
                found[first] = 1.0, found.get(first, (1.0, 0.0))[1] + float(size_kw)
    for k, own in findings.unmetered.hidden_pv.items():
        if own[0] >= CLEAR:
            found[history.sites[findings.movers[k].sites[0]].contracts[0]] = own
    return found


def settled(findings: Findings, network: Network, recorded: Recorded) -> tuple[Calibration, tuple[str, ...]]:
    """And the warnings of a run with it."""
    movers, guess, history = findings.movers, findings.guess, findings.movers.history
    sensors = findings.sensors.calibration
    moved = [(mover, mover.orders[own]) for mover, own in zip(movers, guess.options, strict=True) if own]
    calibration = replace(
        sensors,
        network=guess.corrections(movers, findings.unknowns),
        contracts=_contracts(findings, recorded),
        doubt=_doubt(findings),
        orders={**sensors.orders, **{place: order for mover, order in moved for place in mover.places}},
        gains=_by_gain_key(findings, guess.offsets.round(6)),
    )
    case = history.problem.case
    network = corrected(network, calibration.network, case.head_at)
    with ExitStack() as stack:
        pipeline = Pipeline(network, pose(case, network, recorded, calibration), stack)
        rows, keys = history.rows.ravel(), _keys(findings, recorded)
        measured = {keys[k] for k in np.flatnonzero(history.shares @ history.has_p > 0).tolist() if k in keys}
        estimate, problem = estimate_all(pipeline.method, rows), pipeline.problem
        warnings = (*problem.warnings, *history.warnings, *pipeline.method.warnings)
    return with_habits(calibration, problem, recorded, estimate, rows, measured), warnings


def _keys(findings: Findings, recorded: Recorded) -> dict[int, str]:
    """By the place among the history's contracts of each that is on record. There, the loads come first."""
    pairs = sorted(
        zip(recorded.customers, contract_keys(recorded.customers), strict=True), key=lambda p: p[0].kind != "load"
    )
    places = (k for k, one in enumerate(findings.movers.history.contracts) if one.registered)
    return dict(zip(places, (key for _, key in pairs), strict=True))


def _contracts(findings: Findings, recorded: Recorded) -> dict[str, Learned]:
    contracts, keys = findings.movers.history.contracts, _keys(findings, recorded)
    hidden = hidden_pv(findings)
    found = {k: Learned(contracts[k].phases, hidden_pv_kw=round(hidden.get(k, (0, 0.0))[1], 2)) for k in keys}
    for number, (mover, chances) in enumerate(zip(findings.movers, findings.unmetered.chances, strict=True)):
        if spur := mover.spur:
            turn, by_turn = spur.turns[findings.guess.options[number]], np.zeros(3)
            by_turn[list(spur.turns)] = chances
            further = tuple(np.roll(by_turn, -turn).round(4).tolist()) if by_turn[turn] < _SURE else ()
            for k in found.keys() & set(spur.contracts):
                found[k] = replace(found[k], turn=turn, spur=number, root=spur.root, chances=further)
    return {keys[k]: one for k, one in found.items()}


def _doubt(findings: Findings) -> ModelDoubt:
    unknowns, belief, offsets = findings.unknowns, findings.belief, findings.guess.offsets
    # What cannot be told from a ratio is taken to be in the ratio.
    for which in np.flatnonzero(unknowns.kind == RATIO).tolist():
        belief = belief.fixed(which, findings.clear.mean[which])
    values, vectors = np.linalg.eigh(belief.covariance)
    errors = (
        vectors * np.sqrt(np.maximum(values, 0)) @ np.random.default_rng(0).standard_normal((len(values), _SAMPLES))
    )
    shares = ((1 + unknowns.to_offsets @ (belief.mean[:, None] + errors)) / (1 + offsets[:, None]) - 1).round(5)
    impedances = [
        ([one.name for one in section.branches], own.tolist())
        for section, own in zip(unknowns.sections, shares[unknowns.of_kinds(SECTION)], strict=True)
    ]
    # A transformer with no meter behind it is as far off as the others were.
    pairs = zip(unknowns.ratios, findings.belief.mean[unknowns.kind == RATIO], strict=True)
    found = [own for ratio, own in pairs if ratio.readings]
    stated = (findings.movers.history.problem.case.ratio_percent or 0.0) / 100
    sd = round(float(np.sqrt(np.mean(np.square(found or stated)))), 5)
    ratio_sd = {name: sd for ratio in unknowns.ratios if not ratio.readings for name in ratio.names}
    return ModelDoubt(impedances, ratio_sd, _by_gain_key(findings, shares))


def _by_gain_key(findings: Findings, by_offset: Floats) -> dict[str, Any]:
    movers, gains = findings.movers, by_offset[findings.unknowns.of_kinds(GAIN, HEAD_GAIN)]
    each = zip(movers.history.readings, movers.turns(findings.guess.options)[1].tolist(), gains.tolist(), strict=True)
    return {gain_key(one.place, turned(one, turn).phase): own for one, turn, own in each if one.quantity == "vm_volt"}
