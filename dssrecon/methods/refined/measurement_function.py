"""What a list of meters would read in any state."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats
from dssrecon.core.measurement import Reading
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.sensitivity import Sensitivities


class MeasurementFunction:
    def __init__(self, problem: Problem, network: Sensitivities, readings: Sequence[Reading]) -> None:
        self.readings = tuple(readings)
        count, ports = len(readings), problem.circuit.ports
        # A reading is the real part of a weighted sum of head powers, or a mean of voltages, or a sum of the state.
        self._of_head = np.zeros((count, network.head_rows), complex)
        of_points = sparse.dok_array((count, len(problem.points)))
        of_state = sparse.dok_array((count, 2 * len(ports) + 1))
        ports_at = defaultdict(list)
        for index, port in enumerate(ports):
            ports_at[port.bus].append((index, [phase for phase in port.connection if phase]))

        for row, reading in enumerate(readings):
            if reading.quantity == "vm_volt":
                places = problem.places(reading.bus, reading.phase)
                of_points[row, places] = 1 / len(places)
            elif reading.at_head:
                part = 1 if reading.quantity == "p_kw" else -1j
                self._of_head[row, reading.phase - 1 if reading.phase else slice(None)] = part
            else:
                offset = 0 if reading.quantity == "p_kw" else len(ports)
                for index, phases in ports_at[reading.bus]:
                    of_state[row, offset + index] = phases.count(reading.phase) / len(phases) if reading.phase else 1

        points = np.unique(of_points.nonzero()[1])
        self._of_volts = of_points.tocsc()[:, points].toarray()
        self._of_state = of_state.tocsr()
        self._usual = network.usual
        self._solve = network.solver(points)
        # Readings x state.
        self.jacobian: Floats = (self._of_head @ network.head_jacobian()).real + self._of_state.toarray()
        if points.size:
            self.jacobian += self._of_volts @ network.volt_jacobian(points)

    def read(self, states: Floats) -> Floats:
        """Snapshots x readings, from the AC solution. NaN where there is none."""
        head_kva, vm_volt = self._solve(states)
        return np.asarray((head_kva @ self._of_head.T).real + vm_volt @ self._of_volts.T + states @ self._of_state.T)

    def read_or_extend(self, states: Floats) -> Floats:
        """The same, but by the sensitivities where a guess is too heavy to solve."""
        read = self.read(states)
        hard = np.isnan(read[:, 0])
        if hard.any():
            read[hard] = self.read(self._usual[None]) + (states[hard] - self._usual) @ self.jacobian.T
        return read
