"""Trim the loads until the AC solution meets the head meter, losses included."""

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Readings, head_powers
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.prior import pv_reach_kw
from dssrecon.methods.refined.sensitivity import Sensitivities
from dssrecon.methods.refined.state import SOURCE

_MOST_PASSES = 40
_TOLERANCE_SHARE = 2e-6
_LEAST_KVA = 1.0
# The totals are met exactly. A phase gives way where they conflict, or where it has no customer.
_TOTAL_SLACK = 1e-10
_PHASE_SLACK = 1e-5
# Where all loads are at zero, they take what is left by their size.
_IDLE_SHARE = 1e-3
_METERED_FREEDOM = 0.05


class Balancer:
    def __init__(self, problem: Problem, network: Sensitivities) -> None:
        self._readings, layout = Readings(head_powers(problem)), network.layout
        self._h = MeasurementFunction(problem, network, self._readings)
        self._slack = np.array([_PHASE_SLACK if one.phase else _TOTAL_SLACK for one in self._readings])
        loads = len(problem.loads.customers)
        size_kw = problem.loads.capacity_kw @ layout.shares[:loads]
        self._size_share = size_kw / size_kw.sum()
        self._pv_kw = pv_reach_kw(problem) @ layout.shares[loads:]
        self._is_load, self._hour = layout.is_load, problem.hour
        phase = np.array([problem.circuit.ports[port].connection[0] for port in layout.port])
        self._on_phase = (phase == np.unique(phase)[:, None]).astype(float)
        self._jacobian = jacobian = self._h.jacobian.dense()[:, : 2 * layout.count]
        self._products = (jacobian[:, None] * jacobian[None]).reshape(-1, jacobian.shape[1]).T

    def balance(self, rows: Ints, states: Floats, metered: Bools | None = None) -> tuple[Floats, Bools]:
        """The states, and whether each meets the meter. One that cannot is given back as it came.

        The `metered` connections, by snapshot, are the last to give way.
        """
        freedom = np.ones((len(rows), 1)) if metered is None else np.where(metered, _METERED_FREEDOM, 1.0)
        states, met = self._trim(rows, states, freedom)
        p_kw = states[:, : len(self._is_load)]
        export_kw = -np.minimum(p_kw, 0) * self._is_load
        (again,) = np.nonzero(met & export_kw.any(axis=1))
        if again.size:
            # Registered PV with room to spare on that phase exports before any load does.
            room_kw = np.maximum(self._pv_kw[self._hour[rows[again]]] + p_kw[again], 0) * ~self._is_load
            need, room = export_kw[again] @ self._on_phase.T, room_kw @ self._on_phase.T
            moved = np.minimum(need, room)
            given, taken = ((moved / np.maximum(whole, 1e-12)) @ self._on_phase for whole in (need, room))
            states[again, : len(self._is_load)] += given * export_kw[again] - taken * room_kw
            states[again], met[again] = self._trim(rows[again], states[again], freedom[again])
        return states, met

    def _trim(self, rows: Ints, states: Floats, freedom: Floats) -> tuple[Floats, Bools]:
        measured, _ = self._readings.at(rows)
        known = np.isfinite(measured)
        scale_kva = np.maximum(np.nansum(np.abs(measured), axis=1), _LEAST_KVA)
        load_kw = np.maximum(states[:, : len(self._size_share)], 0) * (self._size_share > 0)
        whole = load_kw / scale_kva[:, None] + _IDLE_SHARE * self._size_share
        free = whole * freedom
        weights = np.tile(free * (whole.sum(axis=1) / free.sum(axis=1))[:, None], 2)
        gram = (
            (weights @ self._products).reshape(len(rows), *2 * self._slack.shape) * known[:, None] * known[:, :, None]
        )
        inverse = np.linalg.inv(gram + np.diag(self._slack))

        trial, solved = states.copy(), np.zeros_like(states)
        solved[:, SOURCE] = states[:, SOURCE]
        met = np.zeros(len(rows), bool)
        gain, last_kva = np.ones(len(rows)), np.zeros_like(measured)
        going = np.arange(len(rows))
        for _ in range(_MOST_PASSES):
            read = self._h.read(trial[going])
            failed, going = going[np.isnan(read[:, 0])], going[np.isfinite(read[:, 0])]
            missing_kva = np.where(known[going], measured[going] - read[np.isfinite(read[:, 0])], 0.0)
            step = weights[going] * (np.einsum("tij,tj->ti", inverse[going], missing_kva) @ self._jacobian)
            met[going] = np.abs(step).sum(axis=1) <= _TOLERANCE_SHARE * scale_kva[going]
            gain[going] = _secant_gain(gain[going], last_kva[going], missing_kva)
            solved[going], last_kva[going] = trial[going], missing_kva
            trial[going, : step.shape[1]] += gain[going, None] * step
            # The first guess counts the losses as load, which can be too much to solve. Go halfway back.
            trial[failed], last_kva[failed] = (trial[failed] + solved[failed]) / 2, 0.0
            going = np.concatenate([going[~met[going]], failed])
            if not going.size:
                break
        return np.where(met[:, None], trial, states), met


def _secant_gain(gain: Floats, last_kva: Floats, missing_kva: Floats) -> Floats:
    """Losses grow with the load, so each snapshot learns how large a step the head answers in full."""
    asked, answered = (last_kva * last_kva).sum(axis=1), (last_kva * (last_kva - missing_kva)).sum(axis=1)
    ratio: Floats = np.divide(asked, answered, out=np.ones_like(gain), where=answered > 0)
    return np.clip(gain * ratio, 0.1, 1.5)
