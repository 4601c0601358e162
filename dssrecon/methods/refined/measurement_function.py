"""h(x): what a list of meters would read in any state."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Complexes, Floats
from dssrecon.core.measurement import Reading, covered_connections
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities
from dssrecon.methods.refined.state import StateLayout, compact


def _matrix(rows: Sequence[dict[int, float]], columns: int) -> Any:
    starts = np.cumsum([0, *map(len, rows)])
    values = np.array([value for row in rows for value in row.values()], float)
    return sparse.csr_array((values, np.array([k for row in rows for k in row], int), starts), (len(rows), columns))


def metered_powers(problem: Problem, layout: StateLayout, readings: Sequence[Reading]) -> Any:
    """Readings x state: the connections that a customer's power reading adds up. Other readings have no entries."""
    by_key: dict[tuple[str, str | None], list[int]] = defaultdict(list)
    for place, number in enumerate(layout.contract.tolist()):
        contract = layout.contracts[number]
        by_key["bus", contract.bus].append(place)
        by_key["meter", contract.meter].append(place)
    rows = []
    for reading in readings:
        own = by_key["meter", reading.meter] if reading.meter else by_key["bus", reading.bus]
        own = own if reading.quantity != "vm_volt" and not reading.at_head else []
        shares = covered_connections(reading, [problem.circuit.ports[layout.port[k]].connection for k in own])
        offset = layout.count * (reading.quantity == "q_kvar")
        rows.append({offset + k: share for k, share in zip(own, shares, strict=True) if share})
    return _matrix(rows, layout.size)


def voltage_rows(problem: Problem, readings: Sequence[Reading]) -> tuple[Any, Any]:
    """The distinct voltages that are read, from the points' phasors; and the readings, as means of their sizes."""
    place: dict[tuple[tuple[int, float], ...], int] = {}
    means = []
    for reading in readings:
        own: list[tuple[tuple[int, float], ...]] = []
        for phase, other in reading.across if reading.quantity == "vm_volt" else ():
            ends = [problem.places(reading.bus, end)[0] for end in (phase, other) if end]
            if problem.circuit.balanced:
                own.append(((ends[0], reading.base_volt / problem.base_volt[ends[0]]),))
            else:
                own.append(tuple(zip(ends, (1.0, -1.0), strict=False)))
        own = list(dict.fromkeys(own))
        means.append({place.setdefault(key, len(place)): 1 / len(own) for key in own})
    return _matrix([dict(key) for key in place], len(problem.points)), _matrix(means, len(place))


def head_parts(readings: Sequence[Reading], phases: int) -> Complexes:
    """Readings x phases: a reading of the head's power is the real part of its row times the complex powers."""
    parts = np.zeros((len(readings), phases), complex)
    for row, reading in enumerate(readings):
        if reading.at_head and reading.quantity != "vm_volt":
            parts[row, reading.phase - 1 if reading.phase else slice(None)] = 1 if reading.quantity == "p_kw" else -1j
    return parts


class MeasurementFunction:
    """A reading is part of the head's power, or a mean of voltages, or a sum of the state."""

    def __init__(self, problem: Problem, network: Sensitivities, readings: Sequence[Reading]) -> None:
        self.readings = tuple(readings)
        self._of_head = head_parts(readings, network.readout.head.volt.shape[0])
        across, self._of_volts = voltage_rows(problem, readings)
        self._of_state = metered_powers(problem, network.layout, readings)
        self._usual = network.usual
        self._solve = network.solver(across)

        volts = self._of_volts @ network.magnitudes(across @ network.readout.points)
        self.jacobian = Jacobian(network, volts + network.head_powers(self._of_head), self._of_state)
        self._of_volts, self._of_state = compact(self._of_volts), compact(self._of_state)
        self.jacobian.of_source[self._of_head.any(axis=1)] = 0  # constant powers do not follow the source

    def read(self, states: Floats) -> Floats:
        """Snapshots x readings, from the AC solution. NaN where there is none."""
        head_kva, vm_volt = self._solve(states)
        return np.asarray((head_kva @ self._of_head.T).real + vm_volt @ self._of_volts.T + states @ self._of_state.T)

    def read_or_extend(self, states: Floats) -> Floats:
        """The same, but by the sensitivities where a guess is too heavy to solve."""
        read = self.read(states)
        hard = np.isnan(read[:, 0])
        if hard.any():
            read[hard] = self.read(self._usual[None]) + self.jacobian(states[hard] - self._usual)
        return read


def separate(sums: Any) -> Bools:
    """The readings that share no connection with an earlier one."""
    taken, chosen = set[int](), np.zeros(sums.shape[0], bool)
    for row, own in enumerate(np.split(sums.indices, sums.indptr[1:-1])):
        if own.size and taken.isdisjoint(own.tolist()):
            taken.update(own.tolist())
            chosen[row] = True
    return chosen
