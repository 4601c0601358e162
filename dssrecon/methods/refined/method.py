"""Learn from the series, set bad sensors aside, and then estimate any block of snapshots."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dssrecon.arrays import Floats, Ints
from dssrecon.errors import UnsupportedError
from dssrecon.methods.base import Estimate
from dssrecon.methods.refined import learn
from dssrecon.methods.refined.advice import sensor_advice
from dssrecon.methods.refined.balance import Balancer
from dssrecon.methods.refined.band import Bands
from dssrecon.methods.refined.disagree import worst_sensor
from dssrecon.methods.refined.plant import Plant, powers_kva
from dssrecon.methods.refined.posterior import Conditioned, Model
from dssrecon.methods.refined.prior import Beliefs, Prior
from dssrecon.methods.refined.readings import Reading, SetAside, gather_readings
from dssrecon.methods.refined.stuck import without_bad_values
from dssrecon.problem import Problem

# Loads have heavy tails, so a single reading must be very far out before it is called a spike.
_SPIKE_SIGMAS = 10.0
_NOTABLE_SOURCE_PU = 0.025
_NOTABLE_UNBALANCE_PU = 0.004
_NOTABLE_NOISE = 2.0**2
_NOTABLE_EXPORT_KW = 0.1


class RefinedMethod:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        try:
            batch = problem.batch
        except UnsupportedError as error:
            raise UnsupportedError(
                [*error.faults, "The refined method cannot use this network. Try --method paper."]
            ) from error
        prior = Prior(problem, learn.first_beliefs(problem))
        self._plant = Plant(batch, np.median(prior.moments(learn.sample(problem.metered)).mean, axis=0))
        self._balancer = Balancer(problem, self._plant)

        gathered, self._notes = gather_readings(problem)
        screened = [without_bad_values(problem, reading) for reading in gathered]
        self._set_aside = [one for _, found in screened for one in found]
        readings = [reading for reading, _ in screened if np.isfinite(reading.values).any()]
        self._model = self._fit(learn.without_losses(prior, self._balancer), readings)
        self._spikes: dict[Reading, set[int]] = defaultdict(set)
        self._exporting: set[int] = set()

    def estimate(self, rows: Ints) -> Estimate:
        size = self._model.block_size
        parts, seen = [], []
        for start in range(0, max(len(rows), 1), size):
            block = self._without_spikes(rows[start : start + size])
            parts.append(self._balancer.balance(rows[start : start + size], block.states()))
            seen.append(replace(block))  # without its cached matrices, which are large
        states, met = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        s_kva = powers_kva(states)
        exported_kw = -np.minimum(s_kva.real[:, self._problem.circuit.is_load], 0).sum(axis=1)
        self._exporting.update(rows[met & (exported_kw > _NOTABLE_EXPORT_KW)].tolist())

        def band_volt() -> Floats:
            return np.concatenate([self._bands.half_width_volt(replace(block)) for block in seen])

        return Estimate(s_kva, states[:, -1], band_volt, met)

    @property
    def warnings(self) -> tuple[str, ...]:
        problem, beliefs = self._problem, self._model.prior.beliefs
        warnings = [*self._notes, *(one.warning for one in self._all_set_aside())]
        if abs(beliefs.source_pu - problem.source_pu) > _NOTABLE_SOURCE_PU:
            warnings.append(
                f"The voltage readings put the source at {beliefs.source_pu:.3f} p.u., not {problem.source_pu:g}. "
                "They are followed. Check the transformer's tap and ratio in the model."
            )
        if beliefs.unbalance > _NOTABLE_UNBALANCE_PU**2:
            warnings.append(
                f"The phases' voltages differ by {100 * beliefs.unbalance**0.5:.1f} % more than the loads explain. "
                "The supply may be unbalanced, which only the bands allow for, or the phases mislabelled."
            )
        if beliefs.voltage_noise > _NOTABLE_NOISE:
            percent = problem.case.sensor_voltage_percent * beliefs.voltage_noise**0.5
            warnings.append(f"The voltage sensors agree with the model only to {percent:.2f} %, and are weighed so.")
        if self._exporting:
            warnings.append(
                f"In {len(self._exporting)} snapshots the head, or one of its phases, exports more than the registered "
                "PV can give. That likely unregistered generation is written as negative load. Check the PV's phases."
            )
        return tuple(warnings)

    def findings(self) -> Mapping[str, Any]:
        beliefs = self._model.prior.beliefs
        return {
            "unregistered_generation_kw": sum(c.capacity_kw for c in self._problem.pv.customers if not c.registered),
            "set_aside": [one.record for one in self._all_set_aside()],
            "sensor_advice": sensor_advice(self._model),
            "learned": {
                "q_over_p": beliefs.line.slope,
                "q_offset_kvar": beliefs.line.offset_kvar,
                "source_pu": beliefs.source_pu,
                "source_sd_pu": beliefs.source_sd_pu,
                "source_unbalance_pu": beliefs.unbalance**0.5,
                "appliance_kw": beliefs.appliance_kw,
                "habit_sd": beliefs.habit**0.5,
            },
        }

    def _fit(self, start: Beliefs, readings: list[Reading]) -> Model:
        def model_of(beliefs: Beliefs) -> Model:
            return Model(Prior(self._problem, beliefs), self._plant, readings)

        while True:
            model = model_of(learn.with_source(model_of(start)))
            model = model_of(learn.with_spreads(model, sensor_noise=False))
            bad = worst_sensor(model)
            if not bad:
                break
            self._set_aside.append(bad)
            readings.remove(bad.reading)
        # Only now, or a bad sensor would pass as noise in all of them.
        has_sensors = (model.is_voltage & ~model.at_head).any()
        return model_of(learn.with_spreads(model, sensor_noise=True)) if has_sensors else model

    def _without_spikes(self, rows: Ints) -> Conditioned:
        block = self._model.block(rows)
        sigmas = np.nan_to_num(np.abs(block.disagreement())) * self._model.is_voltage
        (spiked,) = np.nonzero(sigmas.max(axis=1) > _SPIKE_SIGMAS)
        if not spiked.size:
            return block
        values = block.values.copy()
        for row, column in zip(spiked, sigmas[spiked].argmax(axis=1), strict=True):
            values[row, column] = np.nan
            self._spikes[self._model.readings[column]].add(int(rows[row]))
        return replace(block, values=values)

    def _all_set_aside(self) -> list[SetAside]:
        reason = "it jumps far from what all other readings show"
        return self._set_aside + [SetAside(reading, reason, len(rows)) for reading, rows in self._spikes.items()]

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self._model)
