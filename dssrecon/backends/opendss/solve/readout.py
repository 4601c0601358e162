"""The matrices that read results from an augmented OpenDSS circuit's node voltages."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dssrecon.backends.nodal import BranchConductors, Conductors, Matrix, Readout
from dssrecon.backends.opendss.engine.elements import Element, Node, conductor_matrices, selection
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.solve.overlay import Overlay
from dssrecon.core.feeder import Bus, Feeder
from dssrecon.core.model import Model

_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_EARTH = ("", 0)


class ReadoutBuilder:
    def __init__(
        self,
        feeder: Feeder,
        model: Model[Script],
        elements: Mapping[str, Element],
        place: Mapping[Node, int],
        *,
        balanced: bool,
    ) -> None:
        self._feeder = feeder
        self._model = model
        self._elements = elements
        self._place = place
        self._balanced = balanced

    def build(self, overlay: Overlay) -> Readout:
        pairs = [pair for bus in self._feeder.buses for pair in self._pairs(bus, bus.phases)]
        points = self._fold(self._across(pairs))
        named = {own: name for name, own in self._model.buses.items()}
        place = {(named.get(bus, bus), n): row for (bus, n), row in self._place.items()} if overlay.controls else {}
        phases = 3 if self._balanced else 1
        return Readout(points, self._ports(overlay), self._head(overlay), self._branches(), phases, place)

    def _pairs(self, bus: Bus, phases: Sequence[int]) -> list[tuple[Node, Node]]:
        name = self._model.buses[bus.name]
        if self._balanced:
            return [((name, phase), _EARTH) for phase in (1, 2, 3)]
        return [((name, phase), (name, bus.neutral)) for phase in phases]

    def _across(self, pairs: Sequence[tuple[Node, Node]]) -> Matrix:
        return selection([a for a, _ in pairs], self._place) - selection([b for _, b in pairs], self._place)

    def _fold(self, rows: Matrix) -> Matrix:
        """In a balanced run, the positive sequence of each three rows."""
        if not self._balanced:
            return rows
        return sparse.kron(sparse.eye_array(rows.shape[0] // 3), _POSITIVE_SEQUENCE[None, :], format="csr") @ rows

    def _into(self, wanted: Sequence[tuple[Sequence[str], Node]]) -> Matrix:
        """For each (elements, node), the current from that node into those elements together."""
        names = list(dict.fromkeys(name for group, _ in wanted for name in group))
        _, amp = conductor_matrices([self._elements[name] for name in names], self._place)
        conductors: dict[tuple[str, Node], list[int]] = {}
        every = ((name, node) for name in names for node in self._elements[name].nodes)
        for row, key in enumerate(every):
            conductors.setdefault(key, []).append(row)
        cells = [
            (row, conductor)
            for row, (group, node) in enumerate(wanted)
            for name in group
            for conductor in conductors.get((name, node), ())
        ]
        rows, columns = np.array(cells, dtype=int).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(wanted), amp.shape[0])) @ amp

    def _ports(self, overlay: Overlay) -> Conductors:
        volt = self._across([(node, one.back or _EARTH) for one in overlay.virtual for node in one.live])
        amp = -self._into([((one.coupler,), node) for one in overlay.virtual for node in one.live])
        return Conductors(self._fold(volt), self._fold(amp))

    def _head(self, overlay: Overlay) -> Conductors:
        head = self._feeder.head
        pairs = self._pairs(self._feeder.bus[head.bus], (1, 2, 3))
        if head.branches:
            group = [name for branch in head.branches for name in self._model.branches[branch]]
        else:
            group = [overlay.boundary]
            reference = self._elements[overlay.boundary].buses[0]
            pairs = [((reference, phase), neutral) for (_, phase), neutral in pairs]
        amp = self._into([(group, node) for node, _ in pairs])
        leaving = head.sending or not head.branches
        return Conductors(self._fold(self._across(pairs)), self._fold(amp if leaving else -amp))

    def _branches(self) -> BranchConductors:
        wanted, rows = [], []
        for index, branch in enumerate(self._feeder.branches):
            group = self._model.branches[branch.name]
            nodes = dict.fromkeys(node for name in group for node in self._elements[name].nodes if node[1])
            # Two windings on one bus, as in a centre tap, count as the first of them.
            ends = [self._model.buses.get(bus) for bus in branch.buses]
            for node in nodes:
                if node[0] in ends and (node[1] == 1 or not self._balanced):  # one phase stands for three
                    terminal = ends.index(node[0])
                    wanted.append((group, node))
                    rows.append((index, terminal, branch.rated_amp[terminal]))
        index_of, terminal_of, rated_amp = np.array(rows).reshape(-1, 3).T
        volt = selection([node for _, node in wanted], self._place)
        count = len(self._feeder.branches)
        return BranchConductors(
            volt, self._into(wanted), index_of.astype(int), terminal_of.astype(int), rated_amp, count
        )
