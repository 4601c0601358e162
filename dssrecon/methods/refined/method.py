"""Fit the estimator once, and then estimate any block of snapshots."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dssrecon.backends.base import Flows, Solution
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.measurement import SetAside
from dssrecon.core.problem import Problem, Traits
from dssrecon.errors import listing
from dssrecon.methods.base import Doubt, Estimate, RecordDoubt
from dssrecon.methods.memory import Memory
from dssrecon.methods.refined.bad_data import spikes, usual_precision
from dssrecon.methods.refined.fit import fit
from dssrecon.methods.refined.head_mismatch import HeadMismatch
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.inverters import RespondingEstimator
from dssrecon.methods.refined.posterior import Posterior
from dssrecon.methods.refined.record_errors import record_doubt
from dssrecon.methods.refined.sensitivity import Sensitivities
from dssrecon.methods.refined.sensor_placement import sensor_advice
from dssrecon.methods.refined.uncertainty import Uncertainty

_NOTABLE_SOURCE_PU = 0.025
_NOTABLE_UNBALANCE_PU = 0.02
_NOTABLE_NOISE = 2.0**2
_MOST_LISTED = 10


class RefinedMethod:
    traits: ClassVar[Traits] = Traits(uses_all_readings=True, slight_couplers=True, gives_bands=True)

    def __init__(self, problem: Problem, solver: Callable[[], BatchBackend], memory: Memory | None = None) -> None:
        self._problem, memory = problem, memory or Memory()
        self.fit = fit(problem, solver(), memory)
        self._estimator, self._model = self.fit.estimator, self.fit.estimator.model
        self._spikes = memory.marks("spikes")
        self._mismatch = HeadMismatch(self._model, memory)
        self._unsettled = memory.by_snapshot("unsettled", np.zeros(len(problem.hour), bool))

    def estimate(self, rows: Ints) -> Estimate:
        size, layout = self._model.system.block_size, self._model.prior.layout
        pieces = np.split(rows, range(size, len(rows), size))
        blocks = [self._without_spikes(piece) for piece in pieces]
        states, followed = np.concatenate([block.states() for block in blocks]), dict[str, Any]()
        if isinstance(self._estimator, RespondingEstimator):
            settled = self._estimator.settle(self.fit.balancer, rows, states)
            states, met, followed["curtailed_kw"], followed["var_share"], self._unsettled[rows] = settled
            followed["inverters"] = self._estimator.inverters.by_contract
        else:
            states, met = self.fit.balancer.balance(rows, states, self._model.meters.covers(rows))
        self._mismatch.add(rows[met], states[met])
        s_kva, source_pu, negative_pu = layout.drives(states)
        if self._problem.circuit.controls:
            followed["steps"] = steps = layout.steps_of(states)
            followed["by_readings"] = self.fit.positions.by_readings[rows] if self.fit.positions else steps != 0

        def doubt(solution: Solution, flows: Flows, ok: Bools) -> Doubt:
            whole = (rows, states, solution.v_volt, flows.i_amp, ok)
            split = zip(blocks, *(np.split(one, range(size, len(rows), size)) for one in whole), strict=True)
            return _joined([self.uncertainty.doubt(*part) for part in split])

        negative = negative_pu if self._sees_unbalance else None
        return Estimate(
            s_kva, source_pu, layout.contract_kw(states), doubt, met, negative, layout.plant_kva(states), **followed
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        set_aside = self._all_set_aside()
        warnings = [*self.fit.warnings, *self.fit.blame.warnings, *(one.warning for one in set_aside[:_MOST_LISTED])]
        if rest := [one.reading.place for one in set_aside[_MOST_LISTED:]]:
            warnings.append(
                f"{len(rest):,} more series are set aside, in whole or in part: at {listing(dict.fromkeys(rest))}. "
                "The findings in run.json give each with its reason."
            )
        return (*warnings, *self._learned_warnings(), *self._mismatch.warnings())

    def findings(self) -> Mapping[str, Any]:
        hyper = self._estimator.hyper
        return {
            "unregistered_generation_kw": sum(c.capacity_kw for c in self._problem.pv.customers if not c.registered),
            "unexplained_export_kw": self._mismatch.peak_export_kw,
            "set_aside": [one.record for one in self._all_set_aside()],
            "contradicted": [
                {"kind": kind, "name": name, "offset_percent": 100 * share}
                for kind, name, share in self.fit.blame.equipment
            ],
            "volt_var": self.fit.volt_var and self.fit.volt_var.finding,
            "sensor_advice": sensor_advice(self._estimator.block(self.fit.sample)),
            "learned": {
                "q_over_p": hyper.line.slope,
                "q_offset_kvar": hyper.line.offset_kvar,
                "source_pu": float(hyper.source_pu[2]),
                "source_sd_pu": hyper.source_sd_pu,
                # Of each phase about their mean.
                "source_unbalance_pu": self._negative_pu / 2**0.5,
                "negative_sequence_pu": self._negative_pu if self._sees_unbalance else None,
                "appliance_kw": hyper.appliance_kw,
                "habit_sd": hyper.habit**0.5,
            },
        }

    def record_doubt(self, problem: Problem) -> RecordDoubt:
        return record_doubt(self.fit, problem, problem.loads.customers + problem.pv.customers)

    def carried_to(
        self, changed: Problem, solver: Callable[[], BatchBackend], port_of: Callable[[int, int], int]
    ) -> "RefinedMethod":
        was, twin = self.uncertainty.network, copy(self)
        layout = was.layout.moved(port_of, len(changed.circuit.ports))
        twin.uncertainty = Uncertainty(self.fit, (changed, Sensitivities(solver(), layout, was.usual)))
        return twin

    @cached_property
    def _sees_unbalance(self) -> bool:
        return self._model.readings.has_voltage_by_phase and self._model.network.has_negative_sequence

    @property
    def _negative_pu(self) -> float:
        """Its root mean square."""
        hyper = self._estimator.hyper
        return float(np.linalg.norm([*hyper.source_pu[:2], hyper.negative_sd_pu, hyper.negative_sd_pu]))

    def _learned_warnings(self) -> Iterator[str]:
        problem, readings = self._problem, self._model.readings
        if abs((source_pu := self._estimator.hyper.source_pu[2]) - problem.source_pu) > _NOTABLE_SOURCE_PU:
            yield (
                f"The voltage readings put the source at {source_pu:.3f} p.u., not {problem.source_pu:g}. "
                "They are followed. Check the transformer's tap and ratio in the model."
            )
        if self._negative_pu > _NOTABLE_UNBALANCE_PU:
            yield (
                f"The voltage readings give the supply {100 * self._negative_pu:.1f} % of negative sequence, which is "
                "seldom real. They are followed. Check the phases' labels, and the gain of each phase's meter."
            )
        if count := self._unsettled.sum():
            yield (
                f"In {count} snapshots the inverters' curves and their voltages do not settle to 0.1 %. On so weak a "
                "network, real inverters may hunt too."
            )
        factors = self._estimator.noise_factor[readings.is_voltage & ~readings.of("at_head", bool)]
        if factors.size and (factor := float(np.median(factors))) > _NOTABLE_NOISE:
            percent = problem.case.sensor_voltage_percent * factor**0.5
            yield f"The voltage sensors agree with the model only to {percent:.2f} %, and are weighed so."

    def _without_spikes(self, rows: Ints) -> Posterior:
        block = self._estimator.block(rows)
        if not self._model.readings.is_voltage.any() or not (found := spikes(block, self._precision)).any():
            return block
        self._spikes.update((int(rows[row]), column) for row, column in np.argwhere(found).tolist())
        return block.without(found)

    def _all_set_aside(self) -> list[SetAside]:
        reason = "it jumps far from what all other readings show"
        counts = Counter(column for _, column in sorted(self._spikes))
        return self.fit.blame.set_aside + [SetAside(self._model.readings[k], reason, n) for k, n in counts.items()]

    @cached_property
    def _precision(self) -> Floats:
        return usual_precision(self._estimator.block(sample(self.fit.sample, 0)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.fit)


def _joined(parts: list[Doubt]) -> Doubt:
    if len(parts) == 1:
        return parts[0]
    fields = {name: [vars(part)[name] for part in parts] for name in vars(parts[0])}
    peak_amp = np.max(fields.pop("drawn_peak_amp"), axis=0)

    def joined(own: list[Any]) -> Any:
        return (lambda: joined([one() for one in own])) if callable(own[0]) else np.concatenate(own, axis=-2)

    return Doubt(**{name: joined(own) for name, own in fields.items()}, drawn_peak_amp=peak_amp)
