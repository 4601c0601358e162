"""Fit the model once, and then estimate any block of snapshots."""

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
from dssrecon.methods.refined.band import Bands
from dssrecon.methods.refined.fit import fit
from dssrecon.methods.refined.plant import Plant, powers_kva
from dssrecon.methods.refined.posterior import Conditioned
from dssrecon.methods.refined.prior import Prior
from dssrecon.methods.refined.readings import Reading, SetAside
from dssrecon.methods.refined.strain import Strain
from dssrecon.methods.refined.swings import band_with_swings
from dssrecon.problem import Problem

# Loads have heavy tails, so a single reading must be very far out before it is called a spike.
_SPIKE_SIGMAS = 10.0
_NOTABLE_SOURCE_PU = 0.025
_NOTABLE_UNBALANCE_PU = 0.004
_NOTABLE_NOISE = 2.0**2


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
        plant = Plant(batch, np.median(prior.moments(learn.sample(problem.metered)).mean, axis=0))
        self._fit = fit(prior, plant)
        self._model = self._fit.model
        self._spikes: dict[Reading, set[int]] = defaultdict(set)
        self._strain = Strain(self._model)

    def estimate(self, rows: Ints) -> Estimate:
        size = self._model.block_size
        parts, seen = [], []
        for start in range(0, max(len(rows), 1), size):
            block = self._without_spikes(rows[start : start + size])
            parts.append(self._fit.balancer.balance(rows[start : start + size], block.states()))
            seen.append(replace(block))  # without its cached matrices, which are large
        states, met = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        self._strain.add(rows[met], states[met])

        def band_volt() -> Floats:
            return np.concatenate([band_with_swings(self._bands, block) for block in seen])

        return Estimate(powers_kva(states), states[:, -1], band_volt, met)

    @property
    def warnings(self) -> tuple[str, ...]:
        problem, beliefs = self._problem, self._model.prior.beliefs
        warnings = [*self._fit.warnings, *(one.warning for one in self._all_set_aside())]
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
        return (*warnings, *self._strain.warnings())

    def findings(self) -> Mapping[str, Any]:
        beliefs = self._model.prior.beliefs
        return {
            "unregistered_generation_kw": sum(c.capacity_kw for c in self._problem.pv.customers if not c.registered),
            "unexplained_export_kw": self._strain.peak_export_kw,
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
        return self._fit.set_aside + [SetAside(reading, reason, len(rows)) for reading, rows in self._spikes.items()]

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self._model)
