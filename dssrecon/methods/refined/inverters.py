"""Hold each inverter's P and Q to its curves, at the voltage that they help to make.

The state has the power that is given. The prior is of the power that is available, so it is moved
where an inverter is held back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.inverters import Inverter
from dssrecon.core.measurement import Reading
from dssrecon.core.nominal import line_factor
from dssrecon.methods.refined.curves import LEAST_GAIN, RUNNING_SHARE, Curves, settle_curves
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.posterior import Estimator, Posterior
from dssrecon.methods.refined.power_balance import Balancer, secant_gain
from dssrecon.methods.refined.prior import SKY, Moments, Prior
from dssrecon.methods.refined.sensitivity import Sensitivities

_ESTIMATES, _LINEAR_PASSES = 2, 8
# An inverter may be held at its limit if it gives within this share of its capacity: by its own meter, or by estimate.
_HELD_SHARE_READ, _HELD_SHARE = 0.03, 0.08


class Inverters(Curves):
    """As they stand in the estimator's state."""

    def __init__(
        self, prior: Prior, network: Sensitivities, inverters: Sequence[Inverter | None], share: float = 1.0
    ) -> None:
        """`inverters` are by generation contract. `share` is how much of their curves' vars they really give."""
        problem, self.prior, self._share = prior.problem, prior, share
        super().__init__(problem, inverters)
        chosen = self.chosen
        self.has_curves = any(one.volt_var or one.volt_watt for one in chosen.values())
        self.has_var_curve: Bools = np.array([bool(one.volt_var) for one in chosen.values()], bool)
        self._at_night = np.array([one.at_night for one in chosen.values()], bool)
        # Those that wake together, as the head's Q shows. Any other is awake while it runs.
        self.with_the_sun: Bools = prior.generation.is_sunny[self.places] & ~self._at_night
        self.spread = prior.layout.shares[len(problem.loads.customers) + self.places]  # these x connections
        readings = []
        for k in chosen:
            across, bus = problem.pv.customers[k].connections, problem.feeder.bus[problem.pv.customers[k].bus]
            factor = line_factor(bus) if across[0].other else 1.0
            reading = Reading("vm_volt", bus.name, 0, False, np.zeros(0), 0.0, 0.0)
            readings.append(replace(reading, across=across, base_volt=factor * bus.base_volt))
        self._h = MeasurementFunction(problem, network, readings)

    def v_pu(self, states: Floats) -> Floats:
        return np.asarray(self._h.read_or_extend(states) / self.unit_volt)

    def moved_pu(self, changes: Floats) -> Floats:
        return np.asarray(self._h.jacobian(changes) / self.unit_volt)

    def given_kva(self, states: Floats) -> Complexes:
        layout = self.prior.layout
        return np.asarray(-(states[:, layout.p] + 1j * states[:, layout.q]) @ (self.spread.T > 0))

    def to_state(self, given_kva: Any) -> Floats:
        layout = self.prior.layout
        changes = np.zeros((len(given_kva), layout.size))
        changes[:, layout.p], changes[:, layout.q] = -given_kva.real @ self.spread, -given_kva.imag @ self.spread
        return changes

    def var_share(self, available_kw: Floats, awake: Floats) -> Floats:
        """`awake` is by snapshot."""
        running = self._at_night | (np.abs(available_kw) > RUNNING_SHARE * self.capacity_kw)
        running &= self.prior.generation.stays_awake[self.places] | (available_kw > 0)
        return np.asarray(self._share * np.where(self.with_the_sun, awake[:, None], running))

    def output_kva(self, v_pu: Floats, available_kw: Floats, awake: Floats) -> Complexes:
        return self.on_curves_kva(v_pu, available_kw, self.var_share(available_kw, awake))


class Answer:
    """The inverters of a block of snapshots, from an estimate of them."""

    def __init__(self, estimator: "RespondingEstimator", rows: Ints, states: Floats) -> None:
        self._inverters = inverters = estimator.inverters
        self._meters, self._rows, self._awake = estimator.model.meters, rows, estimator.hyper.devices.awake[rows]
        self.v_pu, self._base_kva = inverters.v_pu(states), inverters.given_kva(states)
        # A meter is believed: what it shows to be exported was not curtailed.
        self._least_kw = self._base_kva.real - self._meters.room_kw(states, rows) @ inverters.spread.T
        self._q_over_p = inverters.prior.generation.q_over_p[inverters.places]
        self.held, self.available_kw = self._available(estimator.hyper.roofs, states)

    def _available(self, yields: Floats, states: Floats) -> tuple[Bools, Floats]:
        """No reading shows what an inverter at its limit might have given. The sky over the others does."""
        inverters, prior, places = self._inverters, self._inverters.prior, self._inverters.places
        given_kw = -prior.layout.contract_kw(states)[:, len(prior.problem.loads.customers) :]
        margin_kw = np.where(prior.plants.is_read[places], _HELD_SHARE_READ, _HELD_SHARE) * inverters.capacity_kw
        held = np.zeros(given_kw.shape, bool)
        available_kw = np.tile(inverters.capacity_kw * prior.problem.pv.of_kind("pv")[places], (len(states), 1))
        for _ in range(2):
            limit_kw = inverters.output_kva(self.v_pu, available_kw, self._awake).real
            held[:, places] = (limit_kw < available_kw) & (given_kw[:, places] > limit_kw - margin_kw)
            held[:, places] &= ~prior.plants.is_read[places] | (given_kw[:, places] < limit_kw + margin_kw)
            available_kw = prior.generation.sunlit_kw(self._rows, yields, given_kw, held)[:, places]
        return held[:, places], np.maximum(np.where(held[:, places], available_kw, -np.inf), given_kw[:, places])

    def given_kva(self, v_pu: Floats) -> Complexes:
        given_kva = self._inverters.output_kva(v_pu, self.available_kw, self._awake)
        return np.asarray(given_kva + np.maximum(self._least_kw - given_kva.real, 0) * (1 + 1j * self._q_over_p))

    def change(self, v_pu: Floats) -> Floats:
        """Of the states. No customer's meter sees it."""
        return self._meters.unseen(self._inverters.to_state(self.given_kva(v_pu) - self._base_kva), self._rows)

    def settled_pu(self, step_pu: Floats | float = 0.0) -> Floats:
        """Where the voltages of the estimate, moved by a step, go once the inverters answer. It is linear."""
        v_pu = self.v_pu + step_pu
        found, gain, last = v_pu, np.full(len(v_pu), 0.5), np.zeros_like(v_pu)
        for _ in range(_LINEAR_PASSES):
            missing = v_pu + self._inverters.moved_pu(self.change(found)) - found
            gain, last = secant_gain(gain, last, missing, LEAST_GAIN), missing
            found = found + gain[:, None] * missing
        return found


class Settled(NamedTuple):
    states: Floats
    met: Bools
    curtailed_kw: Floats  # snapshots x generation contracts
    var_share: Floats  # the same
    unsettled: Bools


@dataclass(frozen=True)
class RespondingEstimator(Estimator):
    """It estimates again with each inverter where the last estimate's voltages put it."""

    inverters: Inverters

    def prior_moments(self, rows: Ints) -> Moments:
        moments = own = super().prior_moments(rows)
        for _ in range(_ESTIMATES * self.inverters.has_curves):
            moments = self._moved(own, self.given(moments, rows), rows)
        return moments

    def _moved(self, own: Moments, block: Posterior, rows: Ints) -> Moments:
        inverters, prior, states = self.inverters, self.model.prior, block.states()
        answer, expected_kva, common = Answer(self, rows, states), inverters.given_kva(own.mean), own.common.copy()
        given_kva = answer.given_kva(answer.settled_pu())
        held = answer.held & (given_kva.real < answer.available_kw) & ~prior.plants.is_read[inverters.places]
        common[:, SKY] -= inverters.to_state(held * inverters.given_kva(common[:, SKY]))
        more_kw, given_kvar = held * (given_kva - expected_kva).real, given_kva.imag

        # With no voltage to go by, the vars move with the unknown source, and so the head's Q tells of it.
        blind = ~(block.known & self.model.readings.is_voltage).any(axis=1) & np.isfinite(prior.problem.q_kvar[rows])
        if blind.any():
            step_pu = inverters.moved_pu(common[:, -1])
            high, low = (answer.given_kva(answer.settled_pu(sign * step_pu)).imag for sign in (1, -1))
            slope_kvar = (high - low) / 2 * blind[:, None] * inverters.has_var_curve
            given_kvar = given_kvar - slope_kvar * ((states - own.mean)[:, -1] / common[:, -1, -1])[:, None]
            common[:, -1] += self.model.meters.unseen(inverters.to_state(1j * slope_kvar), rows)

        ratio = prior.generation.q_over_p[inverters.places]
        more_kvar = np.where(inverters.has_var_curve, given_kvar - expected_kva.imag, ratio * more_kw)
        return replace(own, mean=own.mean + inverters.to_state(more_kw + 1j * more_kvar), common=common)

    def settle(self, balancer: Balancer, rows: Ints, states: Floats) -> Settled:
        """Meet the curves and the head's power at once, in the AC solution."""
        inverters, answer = self.inverters, Answer(self, rows, states)
        states, applied, met = states.copy(), np.zeros_like(states), np.zeros(len(rows), bool)
        metered = self.model.meters.covers(rows)

        def solved_pu(going: Ints, v_pu: Floats) -> Floats:
            change = answer.change(v_pu)[going]
            states[going] += change - applied[going]
            applied[going] = change
            states[going], met[going] = balancer.balance(rows[going], states[going], metered[going])
            return np.where(met[going, None], inverters.v_pu(states[going]), np.nan)

        unsettled = settle_curves(solved_pu, answer.settled_pu())
        curtailed_kw, var_share = np.zeros((2, len(rows), len(self.model.problem.pv.customers)))
        curtailed_kw[:, inverters.places] = (answer.available_kw - inverters.given_kva(states).real).round(9).clip(0)
        var_share[:, inverters.places] = inverters.var_share(answer.available_kw, self.hyper.devices.awake[rows])
        return Settled(states, met, curtailed_kw, var_share, unsettled)
