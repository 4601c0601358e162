"""A reconstruction on a changed feeder. The customers' power and the supply stay as they were estimated."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.networks import corrected
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.circuit import Port
from dssrecon.core.customer import Customer, ports_of
from dssrecon.core.inverters import Inverter
from dssrecon.core.problem import Problem
from dssrecon.core.words import counted
from dssrecon.errors import InputError
from dssrecon.inputs.problem import hang_customers
from dssrecon.methods.base import Estimate, Method, RecordDoubt
from dssrecon.pipeline import Pipeline
from dssrecon.studies.headroom.change import Change, plan
from dssrecon.studies.headroom.inverter_response import InverterResponse, has_curve


def followed_inverters(pipeline: Pipeline) -> Sequence[Inverter | None]:
    """By `Problem.pv`. A method may learn a curve that is not declared, or follow none."""
    problem = pipeline.problem
    return pipeline.method.estimate(problem.metered[:1]).inverters or [None] * len(problem.pv.customers)


def can_take_a_curve(contract: Customer, followed: Inverter | None) -> bool:
    return contract.kind == "pv" and contract.registered and not has_curve(followed)


class Changed(Pipeline):
    """It solves as any `Pipeline` does, and nothing in it is fitted to the readings again."""

    def __init__(self, base: Pipeline, change: Change, stack: ExitStack) -> None:
        self.base, before = base, base.problem
        self.plan = steps = plan(change, base.network, before)
        network = corrected(base.network, steps.corrections, before.case.head_at)

        old, loads_before = before.loads.customers + before.pv.customers, len(before.loads.customers)
        contracts = [_turned(one, steps.turns.get(k, 0)) for k, one in enumerate(old)]
        for one, _ in steps.added:
            if isinstance(one, Customer):  # it moves with its owner, or with its bus
                owner = (turn for k, turn in steps.turns.items() if (old[k].id, old[k].bus) == (one.id, one.bus))
                contracts.append(_turned(one, next(owner, steps.corrections.buses.get(one.bus, 0))))
        followed = followed_inverters(base)
        inverters = [*[None] * loads_before, *followed, *[None] * (len(contracts) - len(old))]
        if steps.inverter:
            kept = [None if steps.inverter.is_unity else one for one in inverters]  # unity turns the curves off
            plain = [k for k, one in enumerate(contracts) if can_take_a_curve(one, kept[k])]
            if not plain:
                raise InputError("The change sets the inverters, but the feeder has no PV that is without a curve.")
            for k in plain:
                contracts[k], inverters[k] = replace(contracts[k], inverter=steps.inverter), steps.inverter

        # A problem has its loads first, and of each kind those that are not registered last.
        order = sorted(range(len(contracts)), key=lambda k: (contracts[k].kind != "load", not contracts[k].registered))
        same = replace(before.case, balanced=before.circuit.balanced)
        loads, pv, circuit = hang_customers(
            same, network.feeder, [contracts[k] for k in order], before.profiles, before.traits
        )
        problem = replace(before, feeder=network.feeder, loads=loads, pv=pv, circuit=circuit)
        super().__init__(network, problem, stack)

        self._contracts, self._place = contracts, np.argsort(order)
        self._pv_place = self._place[loads_before : len(old)] - len(loads.customers)
        self._port = {port: place for place, port in enumerate(circuit.ports)}
        self._old_shares = sparse.vstack([before.loads.to_ports, before.pv.to_ports], format="csr")
        self._old_kinds = np.array([one.kind for one in old])
        self._inverters = [inverters[k] for k in order[len(loads.customers) :]]
        # Steps count from where a model leaves its controls, and a changed one may leave them elsewhere.
        pairs = zip(before.circuit.controls, circuit.controls, strict=True)
        self._more_steps = np.array([was.start - now.start for was, now in pairs], int)
        self._response = None
        if any(map(has_curve, self._inverters)) or steps.inverter:
            self._response = InverterResponse((base, followed), (self, self._inverters), self._pv_place)

    @cached_property
    def batch(self) -> BatchBackend:
        same = self.network is self.base.network and self.problem.circuit == self.base.problem.circuit
        return self.base.batch if same else super().batch

    @cached_property
    def method(self) -> Method:
        return cast(Method, _Carried(self))  # all but `carried_to`

    @property
    def hunting(self) -> list[str]:
        """A warning, if there is cause so far."""
        count = len(self._response.unsettled) if self._response else 0
        found = f"After the change, the inverters' curves and voltages do not settle in {counted(count, 'snapshot')}."
        return [f"{found} Real inverters may hunt too."] * bool(count)

    def port_of(self, contract: int, port: int) -> int:
        """Where the power is now that a contract had at a port."""
        bus, kind, connection = self.base.problem.circuit.ports[port]
        return self._port[Port(bus, kind, connection.turned(self.plan.turns.get(contract, 0)))]

    def carried(self, rows: Ints, was: Estimate) -> Estimate:
        """The estimate of these snapshots before the change, as it is after it."""
        s_kva = self._moved(was.s_kva, was.contract_kw, np.ones(len(self._old_kinds), bool))
        contract_kw = _placed(was.contract_kw, self._place[: len(self._old_kinds)], len(self._contracts))
        new = iter(range(len(self._old_kinds), len(self._contracts)))
        for one, kw in self.plan.added:
            k = next(new) if isinstance(one, Customer) else one
            ports = [self._port[port] for port in ports_of(self._contracts[k], balanced=self.problem.circuit.balanced)]
            contract_kw[:, self._place[k]] += kw[rows]
            s_kva[:, ports] += kw[rows, None] / len(ports)
        curtailed_kw, var_share = (
            None if one is None else _placed(one, self._pv_place, len(self._inverters))
            for one in (was.curtailed_kw, was.var_share)
        )
        now = replace(
            was,
            s_kva=s_kva,
            contract_kw=contract_kw,
            source_pu=was.source_pu * self.plan.source_ratio,
            negative_pu=None if was.negative_pu is None else was.negative_pu * self.plan.source_ratio,
            plant_kva={k: self._moved(own, was.contract_kw, self._old_kinds == k) for k, own in was.plant_kva.items()},
            curtailed_kw=curtailed_kw,
            var_share=var_share,
            steps=None if was.steps is None else was.steps + self._more_steps,
            inverters=self._inverters,
        )
        return self._response.answered(rows, was, now) if self._response and rows.size else now

    def _moved(self, s_kva: Complexes, contract_kw: Floats, among: Bools) -> Complexes:
        """The power that these contracts have by port, at the new ports."""
        old_ports = self.base.problem.circuit.ports
        s_kva, now_kva = s_kva.copy(), np.zeros((len(s_kva), len(self._port)), complex)
        size_kw = (np.abs(contract_kw) + 1e-6) * among
        at_ports_kw = size_kw @ self._old_shares
        for k in (k for k in self.plan.turns if among[k]):  # a port's Q is shared out as its P is
            port = int(self._old_shares[[k]].indices[0])
            own_kva = contract_kw[:, k] + 1j * s_kva[:, port].imag * size_kw[:, k] / at_ports_kw[:, port]
            at_ports_kw[:, port] -= size_kw[:, k]
            s_kva[:, port] -= own_kva
            now_kva[:, self.port_of(k, port)] += own_kva
        kept = [place for place, port in enumerate(old_ports) if port in self._port]
        now_kva[:, [self._port[old_ports[place]] for place in kept]] += s_kva[:, kept]
        return now_kva


class _Carried:
    """The estimates of the unchanged feeder, as a method for the changed one."""

    def __init__(self, changed: Changed) -> None:
        self._changed, self._base = changed, changed.base
        self._method = self._base.method.carried_to(changed.problem, lambda: changed.batch, changed.port_of)

    @property
    def warnings(self) -> tuple[str, ...]:
        held = (
            "After the change, the taps and capacitors keep the positions that they had. Real controls may answer it."
        )
        return (*self._method.warnings, *self._changed.hunting, *[held] * bool(self._changed.problem.circuit.controls))

    def estimate(self, rows: Ints) -> Estimate:
        return self._changed.carried(rows, self._method.estimate(rows))

    def record_doubt(self, problem: Problem) -> RecordDoubt:
        return self._method.record_doubt(problem)

    def findings(self) -> Mapping[str, Any]:
        return {**self._base.method.findings(), "changes": self._changed.plan.sentences}


def _placed(values: Floats, places: Ints, count: int) -> Floats:
    whole = np.zeros((len(values), count))
    whole[:, places] = values
    return whole


def _turned(contract: Customer, turn: int) -> Customer:
    if not turn:
        return contract
    return replace(contract, connections=tuple(one.turned(turn) for one in contract.connections), doubt=None)
