"""Let any backend follow the controls, by building it again for each set of their positions."""

from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from dssrecon.backends.base import Backend, BackendFactory, Network, Solution
from dssrecon.backends.solution import joined
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Circuit


def takes(backend: Backend, argument: str) -> bool:
    """Whether its `solve` has one of the arguments that a backend may leave out."""
    if isinstance(backend, Rebuilt) and argument != "steps":
        return backend.takes_negative_sequence
    return argument in signature(backend.solve).parameters


class Rebuilt:
    """`first` is for the network as it is. No more than `most_open` are open at a time."""

    def __init__(self, first: Backend, factory: BackendFactory, network: Network, circuit: Circuit, most_open: int):
        self._factory, self._network, self._circuit, self._most_open = factory, network, circuit, most_open
        self._open = {(0,) * len(circuit.controls): first}
        self.warnings, self.takes_negative_sequence = first.warnings, takes(first, "negative_pu")

    def solve(
        self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None, steps: Ints | None = None
    ) -> Solution:
        if steps is None or not len(steps):
            steps = np.zeros((max(len(s_kva), 1), len(self._circuit.controls)), int)
        distinct, group = np.unique(steps, axis=0, return_inverse=True)
        group, parts = group.ravel()[: len(s_kva)], []
        for number, own in enumerate(distinct.tolist()):
            rows = group == number
            unbalance = {} if negative_pu is None else {"negative_pu": negative_pu[rows]}
            solution = self._at(tuple(own)).solve(s_kva[rows], source_pu[rows], **unbalance)
            flows = solution.flows()  # now, since its backend may be closed before they are asked for
            parts.append(replace(solution, flows=lambda flows=flows: flows))  # type: ignore[misc]
        return joined(parts, np.argsort(np.argsort(group, kind="stable")))

    def nodal_model(self) -> Any:
        backend: Any = self._at((0,) * len(self._circuit.controls))
        return backend.nodal_model()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _at(self, steps: tuple[int, ...]) -> Backend:
        if steps not in self._open:
            if len(self._open) >= self._most_open:
                self._open.pop(next(iter(self._open))).close()
            network = self._network.moved(dict(zip(self._circuit.controls, steps, strict=True)))
            self._open[steps] = self._factory(network, replace(self._circuit, controls=()))
        self._open[steps] = self._open.pop(steps)  # the last to be used is the last to go
        return self._open[steps]
