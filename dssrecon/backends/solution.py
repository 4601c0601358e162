"""What a backend gives for a block of snapshots, and whether to believe it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.schedule import OK

_DELIVERY_SHARE = 1e-4
_DELIVERY_KVA = 1e-3


@dataclass(frozen=True)
class Flows:
    """Snapshots x `Feeder.branches`."""

    s_kva: Complexes  # into the first terminal, all conductors together
    loss_kw: Floats
    i_amp: Floats  # the largest in any conductor at any terminal
    loading_percent: Floats  # the largest share of a terminal's `rated_amp`


@dataclass(frozen=True)
class Solution:
    """A block of snapshots. One that has not converged is NaN throughout."""

    converged: Bools
    v_volt: Complexes  # snapshots x `Feeder.points`, phase to neutral
    head_kva: Complexes  # through the head meter: snapshots x 3 phases, or x 1 if balanced
    port_volt: Complexes  # across each virtual element
    port_kva: Complexes  # what each coupler delivers to its element, from the solved voltages
    flows: Callable[[], Flows]  # on demand, since they can cost more than the solution

    def with_rows(self, rows: Ints, other: "Solution") -> "Solution":
        """A copy in which these snapshots are the other solution's."""
        return replace(_spliced(self, rows, other), flows=lambda: _spliced(self.flows(), rows, other.flows()))


Arrays = TypeVar("Arrays", Flows, Solution)


def _spliced(whole: Arrays, rows: Ints, part: Arrays) -> Arrays:
    arrays = {name: value.copy() for name, value in vars(whole).items() if not callable(value)}
    for name, array in arrays.items():
        array[rows] = getattr(part, name)
    return replace(whole, **arrays)


def joined(parts: Sequence[Solution], order: Ints) -> Solution:
    """The snapshots of them all, in this order."""

    def whole(own: Sequence[Arrays]) -> Arrays:
        names = [name for name, value in vars(own[0]).items() if not callable(value)]
        arrays: dict[str, Any] = {name: np.concatenate([vars(one)[name] for one in own])[order] for name in names}
        return replace(own[0], **arrays)

    return replace(whole(parts), flows=lambda: whole([one.flows() for one in parts]))


def statuses(solution: Solution, s_kva: Complexes, met: Bools | None = None) -> NDArray[np.object_]:
    """For each snapshot "ok", or why not. A solver's own word that it converged is not enough."""
    delivered = (np.abs(solution.port_kva - s_kva) <= _DELIVERY_SHARE * np.abs(s_kva) + _DELIVERY_KVA).all(axis=1)
    status = np.full(len(s_kva), OK, dtype=object)
    if met is not None:
        status[~met] = "head power not met"
    status[~delivered] = "power not delivered"
    status[~solution.converged] = "did not converge"
    return status
