"""The one interface between a method and a solver."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias

from dssrecon.backends.nodal import NodalModel
from dssrecon.backends.solution import Flows, Solution
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Circuit
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Feeder
from dssrecon.core.model import Model, Net

__all__ = ["AGREEMENT_PU", "TOLERANCE_PU", "Backend", "BackendFactory", "Flows", "NativeBackend", "Network", "Solution"]

# Native solvers iterate until no voltage moves by more than about this.
TOLERANCE_PU = 1e-9
# Two solutions of one circuit agree if they are this near.
AGREEMENT_PU = 1e-6


class Network(Protocol):
    """An opened network. Nothing that it returns may be changed."""

    @property
    def format(self) -> Literal["opendss", "pandapower"]: ...

    @property
    def feeder(self) -> Feeder: ...

    @property
    def files(self) -> Mapping[Path, str]:
        """Every file that it was read from, with its SHA-256."""

    def for_opendss(self, *, balanced: bool) -> Model[Any]:
        """The user's own model if it can be, or else a conversion, as a script. Raises `UnsupportedError`."""

    def for_pandapower(self, *, balanced: bool) -> Model[Net]:
        """The user's own model if it can be, or else a conversion. Raises `UnsupportedError`."""

    def moved(self, steps: Mapping[Control, int]) -> "Network":
        """The same feeder, whose models have each control's element this many steps from where it was."""


class Backend(Protocol):
    """A solver that holds one augmented circuit."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was approximated to build it."""

    def solve(
        self, s_kva: Complexes, source_pu: Floats, negative_pu: Complexes | None = None, steps: Ints | None = None
    ) -> Solution:
        """Solve snapshots x `Circuit.ports` of power drawn, so that PV is negative.

        In a balanced run a port's power is that of all three phases. A snapshot that fails must not
        disturb those after it.

        `negative_pu` is the negative sequence of the source's EMF on phase 1, relative to the angle of its positive
        sequence. It is ignored in a balanced run, and where the source has under three phases. A backend may
        leave this argument out, and then always has a balanced source.

        `steps` are snapshots x `Circuit.controls`, from where the model has them. A backend may leave this out too,
        and is then built anew for each set of positions.
        """

    def close(self) -> None: ...


def optional(rows: Any = slice(None), **arguments: Any) -> dict[str, Any]:
    """These rows of each of the optional arguments of `solve` that is given."""
    return {name: values[rows] for name, values in arguments.items() if values is not None}


BackendFactory: TypeAlias = Callable[[Network, Circuit], Backend]


class NativeBackend(Backend, Protocol):
    """A backend whose engine can own a model."""

    def nodal_model(self) -> NodalModel:
        """The augmented circuit as this engine models it. Raises `UnsupportedError`."""
