"""What is connected to what."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeVar

Vertex = TypeVar("Vertex", bound=Hashable)


class Graph(Generic[Vertex]):
    """An undirected graph, in which each group joins all of its vertices."""

    def __init__(self, groups: Iterable[Sequence[Vertex]]) -> None:
        self._neighbours: dict[Vertex, list[Vertex]] = defaultdict(list)
        for group in groups:
            for vertex in group[1:]:
                self._neighbours[group[0]].append(vertex)
                self._neighbours[vertex].append(group[0])

    def reach(self, starts: Iterable[Vertex]) -> set[Vertex]:
        """The starts and all that is connected to them."""
        seen = set(starts)
        waiting = list(seen)
        while waiting:
            for vertex in self._neighbours.get(waiting.pop(), ()):
                if vertex not in seen:
                    seen.add(vertex)
                    waiting.append(vertex)
        return seen
