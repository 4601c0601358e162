"""The paper's weighted-least-squares baselines, on pandapower's estimator and the balanced network."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.estimation import estimate

from dssrecon.backends.base import Network
from dssrecon.backends.pandapower.model.tables import in_service, quiet
from dssrecon.backends.pandapower.solve.direct import PlainPandapower
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Port
from dssrecon.core.feeder import Connection
from dssrecon.core.problem import Problem
from dssrecon.errors import UnsupportedError

# The paper's standard deviations. Those of power are a share of the value, and a least size in kW or kvar.
_PSEUDO_SD = (0.5, 10.0)
_ZERO_INJECTION_SD = (0.0, 50.0)
_HEAD_SD = (0.01, 5.0)
_SLACK_SD_PU = 1e-4
_ALL_V_SD_PU = 0.05
# Of capacity, in the one power flow that tells how parallel head branches share their load.
_REFERENCE_LOAD = 0.05
# At peak load the uniform voltages contradict the powers, and Gauss-Newton then takes up to 200 steps.
_MOST_ITERATIONS = 400
_EXACT_PU = 1e-5
_NOT_REPRODUCED = (
    "Given exact measurements, pandapower's estimator does not return the network's own power flow. "
    "It cannot model some elements, such as wards."
)
_BALANCED_ONLY = (
    "The feeder is solved phase by phase, but pandapower's estimator is balanced. The WLS baselines ran on the "
    "balanced equivalent, so their errors include the unbalance. --balanced compares like with like."
)


class WlsBaselines:
    def __init__(self, network: Network, problem: Problem) -> None:
        self._problem = problem
        self._names = names = list(dict.fromkeys(customer.bus for customer in problem.customers))
        self._capacity_kw = {
            kind: np.bincount([names.index(c.bus) for c in group.customers], group.capacity_kw, len(names))
            for kind, group in (("load", problem.loads), ("pv", problem.pv))
            if group.customers
        }
        self._flow = flow = PlainPandapower(network, [Port(name, "load", Connection(0)) for name in names])
        reference_kva = _REFERENCE_LOAD * self._capacity_kw["load"] + 0j
        reference = flow(reference_kva, problem.source_pu)
        if reference is None:
            raise UnsupportedError("pandapower finds no power flow on the balanced equivalent of the network.")
        self._meter_shares = [flow.meter_kva(terminal) / reference[1] for terminal in flow.meter]

        net = flow.net
        net.sn_mva = 1.0  # the estimator raises every standard deviation to 1e-5 of it
        self._sources = in_service(net, "ext_grid").groupby("bus").vm_pu.first()
        self._sources = self._sources[net.res_bus.vm_pu.notna()]
        self._customers = [flow.bus[name] for name in names]
        # Closed switches make one node of several buses, and a zero injection at any would pin the source's.
        node = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)
        self._at_sources = node.index[node.isin(node[self._sources.index])]
        self._at_slack = node.index[node == node[net.ext_grid.bus[flow.grids[0]]]]
        # What the model itself draws where the head does not feed it. Shunts belong to the admittance matrix.
        own_kva = _kva(net.res_bus).dropna().sub(_kva(net.res_shunt).groupby(net.shunt.bus).sum(), fill_value=0)
        own_kva[own_kva.index.isin([*self._customers, *self._at_sources])] = 0
        self._own_kva = own_kva[net.res_bus.vm_pu.dropna().index]
        # An element that the estimator models differently would otherwise pass for an error of the method.
        found_pu = self._fit_one(reference_kva, reference[1], all_voltages=False)
        if not np.allclose(found_pu, self._by_point(net.res_bus), rtol=0, atol=_EXACT_PU):
            raise UnsupportedError(_NOT_REPRODUCED)
        self.warnings = () if problem.circuit.balanced else (_BALANCED_ONLY,)

    def static_kva(self, rows: Ints) -> Complexes:
        """By customer bus: import and Q are shared by load capacity, and export by PV capacity."""
        p_kw, q_kvar = self._problem.head.p_kw[rows], self._problem.q_kvar[rows]
        totals = {"load": p_kw.clip(min=0) + 1j * q_kvar, "pv": p_kw.clip(max=0)}
        return np.asarray(sum(np.outer(totals[kind], kw / (kw.sum() or 1)) for kind, kw in self._capacity_kw.items()))

    def by_bus(self, port_kva: Complexes) -> Complexes:
        at_bus = [[port.bus == name for name in self._names] for port in self._problem.circuit.ports]
        return np.asarray(port_kva @ np.array(at_bus))

    def fit(self, rows: Ints, pseudo_kva: Complexes, *, all_voltages: bool = False) -> Floats:
        """Voltages as snapshots x `Problem.points`. Each phase of a bus gets the same."""
        head_kva = self._problem.head.p_kw[rows] + 1j * self._problem.q_kvar[rows]
        snapshots = zip(pseudo_kva, head_kva, strict=True)
        return np.array([self._fit_one(*snapshot, all_voltages=all_voltages) for snapshot in snapshots])

    def _fit_one(self, pseudo_kva: Complexes, head_kva: complex, *, all_voltages: bool) -> Floats:
        net = self._flow.net
        parts = [*self._powers(pseudo_kva, head_kva), *self._voltages(all_voltages)]
        net.measurement = pd.concat(parts, ignore_index=True)
        with quiet(), np.errstate(all="ignore"):
            return self._by_point(net.res_bus_est) if _converges(net) else np.full(len(self._problem.points), np.nan)

    def _by_point(self, results: pd.DataFrame) -> Floats:
        buses = [self._flow.bus[bus] for bus, _ in self._problem.points]
        vm_volt = (results.vm_pu * self._flow.net.bus.vn_kv)[buses].to_numpy() * 1e3 / 3**0.5
        return np.asarray(vm_volt / self._problem.base_volt)

    def _powers(self, pseudo_kva: Complexes, head_kva: complex) -> list[pd.DataFrame]:
        flow = self._flow
        drawn = self._own_kva.add(pd.Series(pseudo_kva, self._customers).groupby(level=0).sum(), fill_value=0)
        inner = drawn.drop(self._at_sources)
        empty = ~inner.index.isin(self._customers) & (inner.abs() < 1e-6)
        tables = _power("bus", inner[~empty], _PSEUDO_SD) + _power("bus", inner[empty], _ZERO_INJECTION_SD)
        for terminal, share in zip(flow.meter, self._meter_shares, strict=True):
            through = pd.Series({terminal.element: flow.sign * share * head_kva})
            tables += _power(terminal.table, through, _HEAD_SD, terminal.side)
        if not flow.meter:
            slack_kva = pd.Series({self._at_slack[0]: drawn[self._at_slack].sum() - head_kva})
            tables += _power("bus", slack_kva, _HEAD_SD)
        return tables

    def _voltages(self, everywhere: bool) -> list[pd.DataFrame]:
        tables = [_table("v", "bus", self._sources.index, self._sources.to_numpy(), _SLACK_SD_PU)]
        if everywhere:
            others = self._own_kva.index.difference(self._at_sources)
            tables.append(_table("v", "bus", others, self._problem.source_pu, _ALL_V_SD_PU))
        return tables


def _converges(net: Any) -> bool:
    try:
        result = estimate(net, init="results", maximum_iterations=_MOST_ITERATIONS)
    except (ValueError, AttributeError, UserWarning):  # its ways to report a singular or unobservable system
        return False
    return bool(result["success"])


def _kva(results: pd.DataFrame) -> "pd.Series[Any]":
    return 1e3 * (results.p_mw + 1j * results.q_mvar)


def _power(table: str, kva: "pd.Series[Any]", sd: tuple[float, float], side: str | None = None) -> list[pd.DataFrame]:
    share, least = sd
    values = kva.to_numpy(complex)
    return [
        _table(kind, table, kva.index, part / 1e3, np.maximum(share * np.abs(part), least) / 1e3, side)
        for kind, part in (("p", values.real), ("q", values.imag))
    ]


def _table(
    kind: str, table: str, elements: Any, value: Floats | float, sd: Floats | float, side: str | None = None
) -> pd.DataFrame:
    """Rows of pandapower's measurement table."""
    columns = {"measurement_type": kind, "element_type": table, "element": np.asarray(elements, dtype=np.int64)}
    return pd.DataFrame({"name": None, **columns, "value": value, "std_dev": sd, "side": side})
