"""Taps and capacitor steps in a network whose matrix stays as it is.

A control that has moved changes its element's admittance, so the element draws an extra current, M(steps) times a few
voltages. Those currents are appended to the node voltages, and every reading stays linear in the longer vector.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dssrecon.backends.nodal import Matrix, NodalModel, Readout
from dssrecon.core.arrays import Complexes, Ints
from dssrecon.core.controls import Control, Sensor
from dssrecon.core.feeder import Feeder

_RANK_SHARE = 1e-10


class Switching:
    def __init__(self, readout: Readout, feeder: Feeder, controls: Sequence[Control]) -> None:
        self._plain, self.controls = readout, controls
        self._branch = {branch.name: k for k, branch in enumerate(feeder.branches)}
        bases, self._siemens = zip(*(self._factorised(feeder, one) for one in controls), strict=True)
        # From the node voltages to those that drive the extra currents. Its conjugate puts the currents at the nodes.
        self.coils: Matrix = sparse.vstack(bases, format="csr")
        self.count: int = self.coils.shape[0]

        branches, head = readout.branches, feeder.head
        at_head = readout.nodes([(head.bus, n) for n in range(1, readout.head.amp.shape[0] + 1)])
        into_branch, into_head = [], []
        for control, basis in zip(controls, bases, strict=True):
            own = sparse.diags_array(1.0 * (branches.branch == self._branch.get(control.element, -1)))
            into_branch.append(own @ branches.volt @ basis.conj().T)
            into_head.append(at_head @ basis.conj().T * -float(control.element in head.branches))
        self.readout = replace(
            readout,
            points=self._wider(readout.points),
            ports=replace(readout.ports, volt=self._wider(readout.ports.volt), amp=self._wider(readout.ports.amp)),
            head=replace(readout.head, volt=self._wider(readout.head.volt), amp=_beside(readout.head.amp, into_head)),
            branches=replace(branches, volt=self._wider(branches.volt), amp=_beside(branches.amp, into_branch)),
        )

    def siemens(self, steps: Ints) -> Complexes:
        """Snapshots x M."""
        whole, start = np.zeros((len(steps), self.count, self.count), complex), 0
        for control, own, table in zip(self.controls, steps.T, self._siemens, strict=True):
            part = slice(start, start := start + table.shape[1])
            whole[:, part, part] = table[control.place(own)]
        return whole

    def with_currents(self, node_volt: Complexes, steps: Ints) -> Complexes:
        """The longer vector, from nodes x snapshots that were solved with these steps."""
        return np.vstack([node_volt, np.einsum("tij,jt->it", self.siemens(steps), self.coils @ node_volt)])

    def extended(self, model: NodalModel) -> NodalModel:
        """Each extra current equals a drive of its own."""
        y = sparse.block_array([[model.y, self.coils.conj().T], [None, sparse.eye_array(self.count)]], format="csr")
        source, fixed, negative = (
            one if one is None else np.pad(one, (0, self.count)) for one in (model.source, model.fixed, model.negative)
        )
        outside = model.outside and replace(model.outside, volt=self._wider(model.outside.volt))
        assert source is not None
        assert fixed is not None
        return NodalModel(y, source, fixed, self.readout, outside, negative, self.count)

    def sensed(self, sensor: Sensor) -> Matrix:
        """From the longer vector to the parts of `Sensed`, one after the other."""
        nodes, branches = self.readout.nodes, self.readout.branches
        pairs, at = sensor.volts + sensor.guards, nodes(sensor.conductors)
        (own,) = np.nonzero(branches.branch == self._branch.get(sensor.branch, -1))
        across = nodes([one for one, _ in pairs]) - nodes([other for _, other in pairs])
        return sparse.vstack([across, at @ branches.volt[own].conj().T @ branches.amp[own], at], format="csr")

    def _factorised(self, feeder: Feeder, control: Control) -> tuple[Matrix, Complexes]:
        rows, y_siemens = self._admittances(feeder, control)
        nodes = np.unique(rows.indices)
        spread = rows[:, nodes].toarray()
        changes = spread.conj().T @ (y_siemens - y_siemens[control.place(0)]) @ spread
        # No wider than it must be, or rounding would drive a winding that floats.
        vectors, sizes, _ = np.linalg.svd(np.hstack([*changes, *changes.conj().mT]), full_matrices=False)
        basis = vectors[:, sizes > _RANK_SHARE * sizes[0]]
        picked = sparse.eye_array(rows.shape[1], format="csr")[nodes]
        return sparse.csr_array(basis.conj().T) @ picked, basis.conj().T @ changes @ basis

    def _admittances(self, feeder: Feeder, control: Control) -> tuple[Matrix, Complexes]:
        """Rows that give the element's voltages, and by position its admittance among them."""
        readout, settings = self._plain, np.array(control.settings)
        if control.y_siemens is not None:
            return readout.nodes(control.nodes), control.y_siemens / readout.phases
        # A tap scales its winding's voltages and currents alike.
        branches, index = readout.branches, self._branch[control.element]
        (own,) = np.nonzero(branches.branch == index)
        tapped = branches.terminal[own] == feeder.branches[index].buses.index(control.bus)
        scale = np.where(tapped, settings[control.place(0)] / settings[:, None], 1.0)
        y_siemens = (branches.amp[own] @ branches.volt[own].conj().T).toarray()
        return branches.volt[own], scale[:, :, None] * y_siemens * scale[:, None]

    def _wider(self, rows: Matrix) -> Matrix:
        return _beside(rows, [sparse.csr_array((rows.shape[0], self.count))])


def _beside(rows: Matrix, more: Sequence[Matrix]) -> Matrix:
    return sparse.hstack([rows, *more], format="csr", dtype=complex)
