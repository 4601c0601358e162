"""What a later run can use when the meters are not read: each customer's habits, and the source's level."""

from dataclasses import replace
from typing import Any

import numpy as np

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.calibration import Calibration, contract_keys
from dssrecon.core.customer import Group
from dssrecon.core.problem import Problem
from dssrecon.inputs.problem import Recorded
from dssrecon.methods.base import Estimate
from dssrecon.methods.refined.habits import load_shares, reactive_ratios

# The records of a customer's load weigh as much as this many days of it.
_RECORDS_DAYS = 3.0
# Q is a plant's own affair if it strays from its line by this share of a load's mean, or of PV's capacity, and 1 kvar.
_OWN_VARS_OF_LOAD, _OWN_VARS_OF_PV = 0.5, 0.02


def with_habits(
    calibration: Calibration, problem: Problem, recorded: Recorded, estimate: Estimate, rows: Ints, measured: set[str]
) -> Calibration:
    """`estimate` is by all readings in these rows. The power of the contracts with the `measured` keys is read."""
    contracts = dict(calibration.contracts)
    keys = list(zip(recorded.customers, contract_keys(recorded.customers), strict=True))
    for is_load, found in (
        (True, _of_loads(problem, estimate, rows)),
        (False, _of_generation(problem, estimate, rows)),
    ):
        for key, own in zip((key for one, key in keys if (one.kind == "load") == is_load), found, strict=False):
            contracts[key] = replace(contracts[key], measured=key in measured, **own)
    volts, head = [one for one in problem.sensors if one.quantity == "vm_volt"], problem.head
    reads_voltage = volts or head.vm_volt is not None or head.phase_vm_volt is not None
    by_phase = head.phase_vm_volt is not None or any(one.phase for one in volts) or problem.circuit.balanced
    phase_means = bool(volts) and not by_phase and all(len(one.connections) == 3 for one in problem.customers)
    source_pu = round(float(estimate.source_pu.mean()), 5) if reads_voltage else None
    return replace(calibration, contracts=contracts, source_pu=source_pu, phase_means=phase_means)


def _of_loads(problem: Problem, estimate: Estimate, rows: Ints) -> list[dict[str, Any]]:
    loads = problem.loads
    load_kw = np.maximum(estimate.contract_kw[:, : len(loads.customers)], 0)
    in_hour = problem.hour[rows] == np.arange(24)[:, None]
    near = np.roll(in_hour, -1, axis=0) / 2 + in_hour + np.roll(in_hour, 1, axis=0) / 2
    total_kw = (near @ load_kw.sum(axis=1) + 1e-9 * load_kw.sum(axis=1).mean()) / (near.sum(axis=1) + 1e-9)
    on_record = loads.hourly * load_shares(problem) + 1e-12
    weight = _RECORDS_DAYS * 2 * 3600 / problem.head.timeline.step_s
    # The records only fill in the day's shape, where a few days are enough to show its level.
    on_record *= np.maximum(load_kw.mean(axis=0), 1e-9) / on_record[problem.hour[rows]].mean(axis=0).clip(1e-9)
    on_record *= weight * (total_kw / on_record.sum(axis=1))[:, None]
    hourly_kw = ((near @ load_kw + on_record) / (near.sum(axis=1) + weight)[:, None]).round(4)

    q_kvar, mean_kw = _reactive(loads, load_kw, estimate.s_kva), load_kw.mean(axis=0)
    ratio = (q_kvar.mean(axis=0) + 0.01 * reactive_ratios(problem)) / (mean_kw + 0.01)
    own = (q_kvar - ratio * load_kw).std(axis=0) > _OWN_VARS_OF_LOAD * mean_kw + 1
    vars_kvar = own * np.sqrt((q_kvar**2).mean(axis=0))
    return [
        {"hourly_kw": day.tolist(), "q_over_p": round(float(usual), 4), "vars_kvar": round(float(kvar), 2)}
        for day, usual, kvar in zip(hourly_kw.T, (ratio * ~own).clip(-2, 2), vars_kvar, strict=True)
    ]


def _of_generation(problem: Problem, estimate: Estimate, rows: Ints) -> list[dict[str, Any]]:
    """The sun changes with the season, so a roof's yield is only set beside the others'. The wind's is kept."""
    pv, daylight = problem.pv, problem.daylight
    given_kw = -estimate.contract_kw[:, len(problem.loads.customers) :]
    output, classes = given_kw.mean(axis=0) / np.maximum(pv.capacity_kw, 1e-9), np.array(pv.classes, str)
    usual = np.zeros(len(output))
    for name in np.unique(classes):
        light, own = daylight.of(name), classes == name
        usual[own] = output[own].mean() if light.dark.any() else light.mean[rows].mean()
    shares = np.where((usual > 1e-3) & pv.of_kind("pv"), output / np.maximum(usual, 1e-3), 1).clip(0.1, 2)

    running = given_kw > 1e-3 * pv.capacity_kw
    squares = _reactive(pv, np.abs(given_kw), estimate.s_kva) ** 2 * running
    vars_kvar = np.sqrt(squares.sum(axis=0) / np.maximum(running.sum(axis=0), 1))
    undeclared = np.array([not (one.inverter or problem.undeclared_vars) for one in pv.customers], bool)
    vars_kvar *= undeclared & (vars_kvar > _OWN_VARS_OF_PV * pv.capacity_kw + 1)
    return [
        {"output_share": round(float(share), 3), "vars_kvar": round(float(kvar), 2)}
        for share, kvar in zip(shares, vars_kvar, strict=True)
    ]


def _reactive(group: Group, size_kw: Floats, s_kva: Complexes) -> Floats:
    """Snapshots x contracts. Those that share a port share its Q by their mean power."""
    parts = group.to_ports * (size_kw.mean(axis=0) + 1e-9)[:, None]
    return np.asarray(s_kva.imag / np.maximum(parts.sum(axis=0), 1e-30) @ parts.T)
