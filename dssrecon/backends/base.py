"""The one interface between a method and a solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

from dssrecon.arrays import Bools, Complexes, Floats, Ints
from dssrecon.circuit import Circuit
from dssrecon.network.model import Network

if TYPE_CHECKING:
    from dssrecon.backends.nodal import NodalModel

# Native solvers iterate until no voltage moves by more than about this.
TOLERANCE_PU = 1e-9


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


class Backend(Protocol):
    """A solver that holds one augmented circuit."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was approximated to build it."""

    def solve(self, s_kva: Complexes, source_pu: Floats) -> Solution:
        """Solve snapshots x `Circuit.ports` of power drawn, so that PV is negative.

        In a balanced run a port's power is that of all three phases. A snapshot that fails must not
        disturb those after it.
        """

    def close(self) -> None: ...


class NativeBackend(Backend, Protocol):
    """A backend whose engine can own a model."""

    def nodal_model(self) -> "NodalModel":
        """The augmented circuit as this engine models it. Raises `UnsupportedError`."""


BackendFactory: TypeAlias = Callable[[Network, Circuit], Backend]
