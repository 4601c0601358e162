"""A user's network, and the form of it that each solver can take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

Net: TypeAlias = Any  # a pandapowerNet; importing its type would cost every run seconds
Native = TypeVar("Native")
Other = TypeVar("Other")
_CONTROLS_LEFT_OUT = ("Controls are left out", "Controllers are left out")


@dataclass(frozen=True)
class Model(Generic[Native]):
    """A network in one solver's own form, and where the feeder's names are found in it.

    An OpenDSS bus is its name in lower case, and an element is "class.name" in lower case.
    A pandapower bus is its index as text, and an element is "table.index".
    """

    native: Native
    buses: Mapping[str, str]  # fused buses share a target
    # A branch may become several elements, such as a transformer and the shunts for its core. The first
    # is the series one. Its current at a terminal is the sum of theirs at that terminal's bus.
    branches: Mapping[str, tuple[str, ...]]
    warnings: tuple[str, ...] = ()  # what a conversion approximated

    def through(self, converted: "Model[Other]") -> "Model[Other]":
        """A conversion of this model, which goes by native names, under the feeder's names instead."""
        buses = {name: converted.buses[own] for name, own in self.buses.items()}
        branches = {
            name: tuple(element for own in group for element in converted.branches[own])
            for name, group in self.branches.items()
        }
        # A run sets the positions itself, and the feeder's own warnings name the controls that stay.
        warnings = tuple(one for one in converted.warnings if not one.startswith(_CONTROLS_LEFT_OUT))
        return Model(converted.native, buses, branches, self.warnings + warnings)
