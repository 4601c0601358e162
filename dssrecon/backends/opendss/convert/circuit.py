"""An open circuit as the reader sees it: its state, its elements, and the phasors on its buses."""

import cmath
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from dssrecon.backends.opendss.engine.elements import Element, Node
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.topology import Topology
from dssrecon.core.arrays import Complexes
from dssrecon.core.grid import Notes

# Columns are the zero, positive and negative sequence.
SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
# An asymmetry this small moves a voltage drop of 10 % by under 1e-6 p.u.
SYMMETRY_TOLERANCE = 1e-5
_CLASS_NAMES = {"pvsystem": "PVSystem", "autotrans": "AutoTrans", "indmach012": "IndMach012"}


class Identity(TypedDict):
    key: str
    name: str
    in_service: bool


@dataclass(frozen=True)
class Circuit:
    engine: Engine
    balanced: bool
    notes: Notes
    spellings: Mapping[str, str]
    topology: Topology
    enabled: Mapping[str, Element]  # as the model leaves them, with their open conductors
    kv: dict[str, float]  # by bus

    def name(self, element: Element) -> str:
        return self.spellings.get(element.name, element.short_name)

    def label(self, element: Element) -> str:
        return f"{_CLASS_NAMES.get(element.kind, element.kind.capitalize())}.{self.name(element)}"

    def identity(self, element: Element) -> Identity:
        in_service = element.name in self.enabled
        if in_service and len(set(element.buses)) > 1 and all(self.closed(element)):
            # A lateral on a dead phase must not come to life when it is given all three.
            in_service = self.conducts(element) or not any(bus in self.topology.live for bus in element.buses)
        return {"key": element.name, "name": self.name(element), "in_service": in_service}

    def value(self, element: Element, name: str) -> str:
        self.engine.Circuit.SetActiveElement(element.name)
        return str(self.engine.Properties.Value(name))

    def opened(self, element: Element) -> Collection[int]:
        return self.enabled.get(element.name, element).opened

    def closed(self, element: Element) -> tuple[bool, bool]:
        """By terminal: whether any of its phases is."""
        first, second = (
            any(side * element.conductors + k not in self.opened(element) for k in range(element.phases))
            for side in (0, 1)
        )
        return first, second

    def conducts(self, element: Element) -> bool:
        return element.name in self.enabled and self.topology.conducts(self.enabled[element.name])

    def phasor(self, node: Node) -> complex:
        """The node's place in its bus's set of phases, at unit size. Zero for earth and for a neutral."""
        bus, number = node
        if self.topology.is_live(node):
            first = self.topology.live[bus][0]
            angle = cmath.phase(self.topology.phasors_volt[node] / self.topology.phasors_volt[bus, first])
            return cmath.rect(1, round(angle / (math.pi / 3)) * math.pi / 3 - (first - 1) * math.tau / 3)
        if 1 <= number <= 3 and self.topology.neutral.get(bus) != number:
            return complex(SEQUENCES[number - 1, 1])
        return 0j

    def approximate(self, element: Element, what: str, how: str) -> None:
        """Something that only a balanced equivalent can take, unless it carries no current."""
        if self.balanced or not (self.conducts(element) or self._is_live_shunt(element)):
            self.notes.warn(f"{what[0].upper()}{what[1:]} {how}", self.label(element))
        else:
            self.notes.needs_balance(f"pandapower cannot represent {what}", self.label(element))

    def _is_live_shunt(self, element: Element) -> bool:
        return element.name in self.enabled and len(set(element.buses)) == 1


def nodal(elements: list[Element], nodes: list[Node]) -> Complexes:
    """The elements' admittance between these nodes, with all others at earth."""
    total = np.zeros((len(nodes), len(nodes)), complex)
    for element in elements:
        picks = np.array([[own == node for node in nodes] for own in element.nodes], dtype=float)
        total += picks.T @ element.y_siemens @ picks
    return total


def inverse(matrix: Complexes) -> Complexes:
    return np.asarray(np.linalg.inv(matrix), dtype=complex)


def eliminate(y_siemens: Complexes, kept: int) -> Complexes:
    """Kron's reduction to the first nodes, where no current enters the others."""
    inner = np.linalg.pinv(y_siemens[kept:, kept:]) @ y_siemens[kept:, :kept]
    return np.asarray(y_siemens[:kept, :kept] - y_siemens[:kept, kept:] @ inner)


def in_sequences(matrix: Complexes) -> tuple[Complexes, float]:
    """A 3 by 3 phase matrix's zero, positive and negative values, and its largest coupling between them."""
    whole = SEQUENCES.conj().T @ matrix @ SEQUENCES / 3
    return whole.diagonal(), float(abs(whole - np.diag(whole.diagonal())).max())


def denoised(value: complex, noise: float) -> complex:
    """Without the digits that are only rounding error."""
    digits = -math.ceil(math.log10(noise)) if noise else 300
    return complex(round(value.real, digits) + 0.0, round(value.imag, digits) + 0.0)
