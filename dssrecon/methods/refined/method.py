"""Fit the estimator once, and then estimate any block of snapshots."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.core.problem import Problem, Traits
from dssrecon.methods.base import Estimate
from dssrecon.methods.refined import hyperparameters
from dssrecon.methods.refined.band import Bands
from dssrecon.methods.refined.fit import fit
from dssrecon.methods.refined.head_mismatch import HeadMismatch
from dssrecon.methods.refined.interval_means import band_within_means
from dssrecon.methods.refined.posterior import Posterior
from dssrecon.methods.refined.prior import Prior
from dssrecon.methods.refined.sensitivity import Sensitivities, powers_kva
from dssrecon.methods.refined.sensor_placement import sensor_advice

# Loads have heavy tails, so a single reading must be very far out before it is called a spike.
_SPIKE_SIGMAS = 10.0
_NOTABLE_SOURCE_PU = 0.025
_NOTABLE_UNBALANCE_PU = 0.004
_NOTABLE_NOISE = 2.0**2


class RefinedMethod:
    traits: ClassVar[Traits] = Traits(uses_all_readings=True, slight_couplers=True, gives_bands=True)

    def __init__(self, problem: Problem, solver: Callable[[], BatchBackend]) -> None:
        self._problem = problem
        batch = solver()
        prior = Prior(problem, hyperparameters.initial(problem))
        network = Sensitivities(batch, np.median(prior.moments(hyperparameters.sample(problem.metered)).mean, axis=0))
        self._fit = fit(prior, network)
        self._estimator = self._fit.estimator
        self._spikes: dict[Reading, set[int]] = defaultdict(set)
        self._mismatch = HeadMismatch(self._estimator)

    def estimate(self, rows: Ints) -> Estimate:
        size = self._estimator.block_size
        parts, seen = [], []
        for start in range(0, max(len(rows), 1), size):
            block = self._without_spikes(rows[start : start + size])
            parts.append(self._fit.balancer.balance(rows[start : start + size], block.states()))
            seen.append(replace(block))  # without its cached matrices, which are large
        states, met = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        self._mismatch.add(rows[met], states[met])

        def band_volt() -> Floats:
            return np.concatenate([band_within_means(self._bands, block) for block in seen])

        loads, pv, s_kva = self._problem.loads, self._problem.pv, powers_kva(states)
        sized = [group.to_ports * group.capacity_kw[:, None] for group in (loads, pv)]
        contract_kw = np.hstack([s_kva.real / np.maximum(kw.sum(axis=0), 1e-12) @ kw.T for kw in sized])
        return Estimate(s_kva, states[:, -1], contract_kw, band_volt, met)

    @property
    def warnings(self) -> tuple[str, ...]:
        problem, hyper = self._problem, self._estimator.prior.hyper
        warnings = [*self._fit.warnings, *(one.warning for one in self._all_set_aside())]
        if abs(hyper.source_pu - problem.source_pu) > _NOTABLE_SOURCE_PU:
            warnings.append(
                f"The voltage readings put the source at {hyper.source_pu:.3f} p.u., not {problem.source_pu:g}. "
                "They are followed. Check the transformer's tap and ratio in the model."
            )
        if hyper.unbalance > _NOTABLE_UNBALANCE_PU**2:
            warnings.append(
                f"The phases' voltages differ by {100 * hyper.unbalance**0.5:.1f} % more than the loads explain. "
                "The supply may be unbalanced, which only the bands allow for, or the phases mislabelled."
            )
        if hyper.voltage_noise > _NOTABLE_NOISE:
            percent = problem.case.sensor_voltage_percent * hyper.voltage_noise**0.5
            warnings.append(f"The voltage sensors agree with the model only to {percent:.2f} %, and are weighed so.")
        return (*warnings, *self._mismatch.warnings())

    def findings(self) -> Mapping[str, Any]:
        hyper = self._estimator.prior.hyper
        return {
            "unregistered_generation_kw": sum(c.capacity_kw for c in self._problem.pv.customers if not c.registered),
            "unexplained_export_kw": self._mismatch.peak_export_kw,
            "set_aside": [one.record for one in self._all_set_aside()],
            "sensor_advice": sensor_advice(self._estimator),
            "learned": {
                "q_over_p": hyper.line.slope,
                "q_offset_kvar": hyper.line.offset_kvar,
                "source_pu": hyper.source_pu,
                "source_sd_pu": hyper.source_sd_pu,
                "source_unbalance_pu": hyper.unbalance**0.5,
                "appliance_kw": hyper.appliance_kw,
                "habit_sd": hyper.habit**0.5,
            },
        }

    def _without_spikes(self, rows: Ints) -> Posterior:
        block = self._estimator.block(rows)
        sigmas = np.nan_to_num(np.abs(block.normalised_residuals())) * self._estimator.is_voltage
        (spiked,) = np.nonzero(sigmas.max(axis=1) > _SPIKE_SIGMAS)
        if not spiked.size:
            return block
        values = block.values.copy()
        for row, column in zip(spiked, sigmas[spiked].argmax(axis=1), strict=True):
            values[row, column] = np.nan
            self._spikes[self._estimator.readings[column]].add(int(rows[row]))
        return replace(block, values=values)

    def _all_set_aside(self) -> list[SetAside]:
        reason = "it jumps far from what all other readings show"
        return self._fit.set_aside + [SetAside(reading, reason, len(rows)) for reading, rows in self._spikes.items()]

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self._estimator)
