"""The feeder as seen from its head."""

from collections import defaultdict
from collections.abc import Iterator

from dssrecon.core.feeder import Branch, Feeder


class Tree:
    """Each bus's shortest way back to the head's bus. A loop is cut where its two sides meet."""

    def __init__(self, feeder: Feeder) -> None:
        ways: dict[str, list[tuple[str, Branch | None]]] = defaultdict(list)
        for buses, branch in (*((one.buses, one) for one in feeder.branches), *((link, None) for link in feeder.links)):
            for bus in buses:
                ways[bus] += [(other, branch) for other in buses if other in feeder.bus and feeder.bus[other].fed]
        self.parent: dict[str, tuple[str, Branch | None]] = {}  # the next bus, and the branch to it
        self.transformer: dict[str, str | None] = {feeder.head.bus: None}  # the nearest one, behind the head
        self.order = [feeder.head.bus]
        for bus in self.order:
            for other, branch in ways[bus]:
                if other not in self.transformer:
                    self.order.append(other)
                    self.parent[other] = bus, branch
                    is_transformer = branch and branch.kind == "transformer"
                    self.transformer[other] = branch.name if branch and is_transformer else self.transformer[bus]

    def path(self, bus: str) -> Iterator[Branch]:
        """The branches from this bus up to the head."""
        while bus in self.parent:
            bus, branch = self.parent[bus]
            if branch:
                yield branch
