"""A symmetric three-phase circuit as one node for each bus, which holds its positive sequence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from dssrecon.backends.nodal import Conductors, Matrix, NodalModel, OutsideLoads
from dssrecon.backends.opendss.engine.elements import Node

Some = TypeVar("Some", bound=Conductors)


def positive_sequence(model: NodalModel, nodes: Sequence[Node]) -> NodalModel:
    numbers = np.array([number for _, number in nodes])
    (phases,) = np.nonzero(numbers <= 3)
    _, bus = np.unique([nodes[row][0] for row in phases.tolist()], return_inverse=True)
    turns = np.exp(-2j * np.pi / 3 * (numbers[phases] - 1))
    to_phases = sparse.csr_array((turns, (phases, bus)), (len(nodes), bus.max() + 1))
    to_sequence = to_phases.conj().T.tocsr() / 3

    def folded(own: Some) -> Some:
        return replace(own, volt=own.volt @ to_phases, amp=own.amp @ to_phases)

    own = model.readout
    readout = replace(
        own,
        points=own.points @ to_phases,
        ports=folded(own.ports),
        head=folded(own.head),
        branches=folded(own.branches),
        place={node: int(bus[np.searchsorted(phases, row)]) for node, row in own.place.items() if node[1] == 1},
    )
    outside = model.outside and _whole_loads(model.outside, to_phases)
    y = to_sequence @ model.y @ to_phases
    return NodalModel(y, to_sequence @ model.source, to_sequence @ model.fixed, readout, outside)


def _whole_loads(shares: OutsideLoads, to_phases: Matrix) -> OutsideLoads:
    """The first of each load's three shares stands for all, as if it were from phase to neutral."""
    first = OutsideLoads(**{name: part[::3] if np.ndim(part) else part for name, part in vars(shares).items()})
    volt = first.volt @ to_phases
    gain = volt.sum(axis=1)
    gain[gain == 0] = 1
    return replace(
        first, volt=sparse.diags_array(1 / gain) @ volt, s_kva=3 * first.s_kva, rated_volt=first.rated_volt / abs(gain)
    )
