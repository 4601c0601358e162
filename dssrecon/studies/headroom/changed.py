"""A reconstruction on a changed feeder. The customers' power and the supply stay as they were estimated."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.networks import corrected
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Port
from dssrecon.core.customer import Customer, ports_of
from dssrecon.core.problem import Problem
from dssrecon.inputs.problem import hang_customers
from dssrecon.methods.base import Estimate, Method, RecordDoubt
from dssrecon.pipeline import Pipeline
from dssrecon.studies.headroom.change import Change, plan
from dssrecon.studies.headroom.inverter_response import InverterResponse


class Changed(Pipeline):
    """It solves as any `Pipeline` does, and nothing in it is fitted to the readings again."""

    def __init__(self, base: Pipeline, change: Change, stack: ExitStack) -> None:
        self.base, before = base, base.problem
        self.plan = steps = plan(change, base.network, before)
        network = corrected(base.network, steps.corrections, before.case.head_at)

        old = before.loads.customers + before.pv.customers
        contracts = [_turned(one, steps.turns.get(k, 0)) for k, one in enumerate(old)]
        for one, _ in steps.added:
            if isinstance(one, Customer):  # it moves with its owner, or with its bus
                owner = (turn for k, turn in steps.turns.items() if (old[k].id, old[k].bus) == (one.id, one.bus))
                contracts.append(_turned(one, next(owner, steps.corrections.buses.get(one.bus, 0))))
        # A problem has its loads first, and of each kind those that are not registered last.
        order = sorted(range(len(contracts)), key=lambda k: (contracts[k].kind != "load", not contracts[k].registered))
        self._place = np.argsort(order)
        same = replace(before.case, balanced=before.circuit.balanced)
        loads, pv, circuit = hang_customers(
            same, network.feeder, [contracts[k] for k in order], before.profiles, before.traits
        )
        problem = replace(before, feeder=network.feeder, loads=loads, pv=pv, circuit=circuit)
        super().__init__(network, problem, stack)

        self._port = {port: place for place, port in enumerate(circuit.ports)}
        self._old_shares = sparse.vstack([before.loads.to_ports, before.pv.to_ports], format="csr")
        self._contracts = contracts
        self._response = steps.inverter and InverterResponse(problem, steps.inverter)

    @cached_property
    def batch(self) -> BatchBackend:
        same = self.network is self.base.network and self.problem.circuit == self.base.problem.circuit
        return self.base.batch if same else super().batch

    @cached_property
    def method(self) -> Method:
        return cast(Method, _Carried(self))  # all but `carried_to`

    def port_of(self, contract: int, port: int) -> int:
        """Where the power is now that a contract had at a port."""
        bus, kind, connection = self.base.problem.circuit.ports[port]
        return self._port[Port(bus, kind, connection.turned(self.plan.turns.get(contract, 0)))]

    def powers(
        self, rows: Ints, s_kva: Complexes, contract_kw: Floats, source_pu: Floats, negative_pu: Complexes | None
    ) -> tuple[Complexes, Floats]:
        """The power by port and by contract, from those before the change."""
        old_ports, balanced = self.base.problem.circuit.ports, self.problem.circuit.balanced
        s_kva, now_kva = s_kva.copy(), np.zeros((len(rows), len(self._port)), complex)
        size_kw = np.abs(contract_kw) + 1e-6
        at_ports_kw = size_kw @ self._old_shares
        moved = {k: int(self._old_shares[[k]].indices[0]) for k in self.plan.turns}
        for k, port in moved.items():  # a port's Q is shared out as its P is
            share = size_kw[:, k] / at_ports_kw[:, port]
            own_kva = contract_kw[:, k] + 1j * share * s_kva[:, port].imag
            at_ports_kw[:, port] -= size_kw[:, k]
            s_kva[:, port] -= own_kva
            now_kva[:, self.port_of(k, port)] += own_kva
        kept = [place for place, port in enumerate(old_ports) if port in self._port]
        now_kva[:, [self._port[old_ports[place]] for place in kept]] += s_kva[:, kept]

        now_kw = np.zeros((len(rows), len(self._contracts)))
        now_kw[:, self._place[: contract_kw.shape[1]]] = contract_kw
        new = iter(range(contract_kw.shape[1], len(self._contracts)))
        for one, kw in self.plan.added:
            k = next(new) if isinstance(one, Customer) else one
            ports = [self._port[port] for port in ports_of(self._contracts[k], balanced=balanced)]
            now_kw[:, self._place[k]] += kw[rows]
            now_kva[:, ports] += kw[rows, None] / len(ports)
        if self._response:
            return self._response.settled(self.batch, now_kva, now_kw, source_pu, negative_pu)
        return now_kva, now_kw


class _Carried:
    """The estimates of the unchanged feeder, as a method for the changed one."""

    def __init__(self, changed: Changed) -> None:
        self._changed, self._base = changed, changed.base
        self._method = self._base.method.carried_to(changed.problem, lambda: changed.batch, changed.port_of)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._method.warnings

    def estimate(self, rows: Ints) -> Estimate:
        was = self._method.estimate(rows)
        s_kva, contract_kw = self._changed.powers(rows, was.s_kva, was.contract_kw, was.source_pu, was.negative_pu)
        return replace(was, s_kva=s_kva, contract_kw=contract_kw)

    def record_doubt(self, problem: Problem) -> RecordDoubt:
        return self._method.record_doubt(problem)

    def findings(self) -> Mapping[str, Any]:
        return {**self._base.method.findings(), "changes": self._changed.plan.sentences}


def _turned(contract: Customer, turn: int) -> Customer:
    if not turn:
        return contract
    return replace(contract, connections=tuple(one.turned(turn) for one in contract.connections), doubt=None)
