"""PV that is set to follow a curve, solved together with the voltage that it answers."""

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.inverters import Inverter
from dssrecon.core.nominal import line_factor
from dssrecon.core.problem import Problem
from dssrecon.errors import InputError

_TOLERANCE_KVA = 1e-3
_MOST_STEPS = 300
_AWAKE_SHARE = 0.005  # of its capacity: an estimate is seldom exactly zero


def without_a_curve(problem: Problem) -> Ints:
    """Places in `Problem.pv`."""
    plain = [one.kind == "pv" and one.registered for one in problem.pv.customers]
    return np.flatnonzero(plain)


class InverterResponse:
    def __init__(self, problem: Problem, inverter: Inverter) -> None:
        own = without_a_curve(problem)
        if not own.size:
            raise InputError("The change sets the inverters, but the feeder has no PV that is still without a curve.")
        self._inverter, self._contracts = inverter, own + len(problem.loads.customers)
        self._shares, self._capacity_kw = problem.pv.to_ports[own], problem.pv.capacity_kw[own]
        unit_volt = []
        for name, _, connection in problem.circuit.ports:
            bus = problem.feeder.bus[name]
            nominal_volt = problem.watch.nominals.volt(bus, connection)
            unit_volt.append(inverter.unit_volt(nominal_volt, line_factor(bus) if connection.other else 1.0))
        self._to_pu = sparse.csr_array(self._shares / np.array(unit_volt))

    def settled(
        self, batch: BatchBackend, s_kva: Complexes, contract_kw: Floats, source_pu: Floats, negative: Complexes | None
    ) -> tuple[Complexes, Floats]:
        """What the PV gave until now is the power that it has available."""
        linear = batch.linear
        ports = linear.reader(linear.model.readout.ports.volt)
        available_kw = np.maximum(-contract_kw[:, self._contracts], 0.0)
        awake = (available_kw > _AWAKE_SHARE * self._capacity_kw).astype(float)
        more_kva = np.zeros(available_kw.shape, complex)  # drawn
        going = np.flatnonzero(awake.any(axis=1))
        pace, last_kva = np.full(len(s_kva), 0.6), np.full(len(s_kva), np.inf)
        for _ in range(_MOST_STEPS):
            if not going.size:
                break
            now_kva = s_kva[going] + more_kva[going] @ self._shares
            drives = batch.settle(now_kva, source_pu[going], None if negative is None else negative[going])
            v_pu = (self._to_pu @ np.abs(ports @ linear.state(drives))).T
            p_kw, q_kvar = self._inverter.output(v_pu, available_kw[going], self._capacity_kw, awake[going])
            miss_kva = np.nan_to_num(available_kw[going] - p_kw - 1j * q_kvar - more_kva[going])
            size_kva = np.abs(miss_kva).max(axis=1)
            pace[going] *= np.where(size_kva > 0.95 * last_kva[going], 0.7, 1.0)  # a steep curve overshoots
            more_kva[going] += pace[going, None] * miss_kva
            last_kva[going] = size_kva
            going = going[size_kva > _TOLERANCE_KVA]
        if going.size:
            raise InputError(
                f"The inverters do not settle in {going.size:,} snapshots. Try a curve that is less steep."
            )
        contract_kw = contract_kw.copy()
        contract_kw[:, self._contracts] += more_kva.real
        return s_kva + more_kva @ self._shares, contract_kw
