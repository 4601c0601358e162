"""Trim the loads until the AC solution meets the head meter, losses included."""

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import Readings, head_powers
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.prior import Prior
from dssrecon.methods.refined.sensitivity import Sensitivities

_MOST_PASSES = 40
_TOLERANCE_SHARE = 2e-6
_LEAST_KVA = 1.0
# The totals are met exactly. A phase gives way where they conflict, or where it has no customer.
_TOTAL_SLACK = 1e-10
_PHASE_SLACK = 1e-5
# Where all loads are at zero, they take what is left by their size.
_IDLE_SHARE = 1e-3
_METERED_FREEDOM = 0.05
# On the last share x of the load before collapse, the head's power rises by about the root of x. A snapshot that is
# short by more than this many times that cannot be met.
_NOSE_GAIN = 1.5


class Balancer:
    def __init__(self, prior: Prior, network: Sensitivities) -> None:
        problem, self._generation = prior.problem, prior.generation
        self._readings, layout = Readings(head_powers(problem)), network.layout
        self._h = MeasurementFunction(problem, network, self._readings)
        self._slack = np.array([_PHASE_SLACK if one.phase else _TOTAL_SLACK for one in self._readings])
        loads = len(problem.loads.customers)
        size_kw = problem.loads.capacity_kw @ layout.shares[:loads]
        self._size_share = size_kw / size_kw.sum()
        # A plant's own meter gives way only where there is no customer's load to do so.
        free = ~prior.plants.is_read | (not any(one.registered for one in problem.loads.customers))
        self._of_generation = sparse.diags_array(1.0 * free) @ layout.shares[loads:]
        self._is_load, self._can_give = layout.is_load, self._of_generation.sum(axis=0) > 0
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
            # Registered generation with room to spare on that phase exports before any load does.
            reach_kw = self._generation.reach_kw(rows[again]) @ self._of_generation
            room_kw = np.maximum(reach_kw + p_kw[again], 0) * self._can_give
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

        trial, solved = states.copy(), states.copy()
        solved[:, : weights.shape[1]] = 0
        met = np.zeros(len(rows), bool)
        gain, last_kva = np.ones(len(rows)), np.zeros_like(measured)
        going, short_share = np.arange(len(rows)), np.zeros(len(rows))
        for _ in range(_MOST_PASSES):
            read = self._h.read(trial[going])
            failed, going = going[np.isnan(read[:, 0])], going[np.isfinite(read[:, 0])]
            missing_kva = np.where(known[going], measured[going] - read[np.isfinite(read[:, 0])], 0.0)
            step = weights[going] * (np.einsum("tij,tj->ti", inverse[going], missing_kva) @ self._jacobian)
            met[going] = np.abs(step).sum(axis=1) <= _TOLERANCE_SHARE * scale_kva[going]
            gain[going] = secant_gain(gain[going], last_kva[going], missing_kva)
            solved[going], last_kva[going] = trial[going], missing_kva
            trial[going, : step.shape[1]] += gain[going, None] * step
            short_share[going] = np.abs(missing_kva).sum(axis=1) / scale_kva[going]
            room_share = np.abs(trial[failed] - solved[failed])[:, : step.shape[1]].sum(axis=1) / scale_kva[failed]
            failed = failed[short_share[failed] <= _NOSE_GAIN * np.sqrt(room_share)]
            # The first guess counts the losses as load, which can be too much to solve. Go halfway back.
            trial[failed], last_kva[failed] = (trial[failed] + solved[failed]) / 2, 0.0
            going = np.concatenate([going[~met[going]], failed])
            if not going.size:
                break
        return np.where(met[:, None], trial, states), met


def secant_gain(gain: Floats, last: Floats, missing: Floats, least: float = 0.1) -> Floats:
    """Each snapshot learns from its last step how large a one would take away all that is missing."""
    asked, answered = (last * last).sum(axis=1), (last * (last - missing)).sum(axis=1)
    ratio: Floats = np.divide(asked, answered, out=np.ones_like(gain), where=answered > 0)
    return np.clip(gain * ratio, least, 1.5)
