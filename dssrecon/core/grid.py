"""A three-phase network in sequence quantities: what the readers give and the writers take.

Impedances are per phase, admittances are per phase to earth, and voltages are line to line. Elements
refer to buses by key. A key is the source format's own name for a thing, as in `Model`.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, TypeAlias

from dssrecon.core.model import Model, Native
from dssrecon.errors import UnsupportedError, listing

# Volts to neutral, by live bus and phase. One phase may stand for all. Empty if there is no solution.
Voltages: TypeAlias = dict[str, dict[int, float]]
# Two solutions that part by less are not worth a warning.
WORTH_SAYING_PU = 1e-5


@dataclass(frozen=True)
class Bus:
    key: str
    name: str
    kv: float
    live: bool = True
    xy: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Part:
    key: str
    name: str  # the user's, without its class
    in_service: bool = True


@dataclass(frozen=True, kw_only=True)
class Source(Part):
    bus: str
    kv: float  # the base of `pu`
    pu: float
    angle_degree: float
    z1_ohm: complex = 0j
    z2_ohm: complex = 0j
    z0_ohm: complex = 0j


@dataclass(frozen=True, kw_only=True)
class Series(Part):
    buses: tuple[str, str]
    closed: tuple[bool, bool] = (True, True)

    @property
    def conducts(self) -> bool:
        return self.in_service and all(self.closed)


@dataclass(frozen=True, kw_only=True)
class Line(Series):
    """A π section. Its values are for the whole length."""

    z1_ohm: complex
    z0_ohm: complex
    y1_siemens: complex = 0j
    y0_siemens: complex = 0j
    length_km: float | None = None
    rated_amp: float | None = None
    code: str = ""  # the name of its type


@dataclass(frozen=True)
class ZeroSequence:
    """A transformer's zero-sequence π section, in per unit of its rating and tapped voltages."""

    through_pu: complex | None  # the series impedance, if it passes from side to side
    earth_pu: tuple[complex, complex] = (0j, 0j)  # admittances, beyond those of the core


@dataclass(frozen=True, kw_only=True)
class Transformer(Series):
    """A π section behind an ideal ratio. Per-unit values are on `kva` and the tapped voltages."""

    kv: tuple[float, float]
    kva: float
    z_pu: complex
    shift_degree: float = 0.0  # by which the second side lags
    taps: tuple[float, float] = (1.0, 1.0)
    tap_step: float = 0.0
    core_pu: tuple[complex, complex] = (0j, 0j)  # admittances to earth, the same in every sequence
    zero: ZeroSequence | None = None  # None where any will do

    def base_ohm(self, side: int) -> float:
        return (self.kv[side] * self.taps[side]) ** 2 * 1e3 / self.kva

    def core_siemens(self) -> tuple[complex, complex]:
        first, second = seen_from_closed_ends(self.core_pu, self.z_pu, self.closed)
        return first / self.base_ohm(0), second / self.base_ohm(1)


@dataclass(frozen=True, kw_only=True)
class Shunt(Part):
    bus: str
    y1_siemens: complex
    y0_siemens: complex


class Zip(NamedTuple):
    """The shares of a load that are constant impedance and constant current. The rest is constant power."""

    z_p: float = 0.0
    i_p: float = 0.0
    z_q: float = 0.0
    i_q: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Injection(Part):
    bus: str
    kind: Literal["load", "generator", "pv", "storage"]
    # Power drawn, so negative for generation: by phase, or for a delta across 1-2, 2-3 and 3-1.
    kva: tuple[complex, complex, complex]
    delta: bool = False
    zip: Zip = field(default_factory=Zip)  # about the bus's nominal voltage
    rated_kva: float | None = None
    capacity_kwh: float | None = None

    @property
    def symmetric(self) -> bool:
        return self.kva[0] == self.kva[1] == self.kva[2]


@dataclass(frozen=True, kw_only=True)
class Grid:
    name: str
    frequency_hz: float
    buses: Mapping[str, Bus]
    sources: tuple[Source, ...]
    lines: tuple[Line, ...]
    transformers: tuple[Transformer, ...]
    shunts: tuple[Shunt, ...]
    injections: tuple[Injection, ...]
    fused: Mapping[str, str] = field(default_factory=dict)  # further bus keys, and the bus that each is
    warnings: tuple[str, ...] = ()

    def parts(self) -> tuple[Part, ...]:
        return (*self.sources, *self.transformers, *self.lines, *self.shunts, *self.injections)


@dataclass(frozen=True)
class Written(Generic[Native]):
    """A grid in a solver's form, and what each of its keys became."""

    native: Native
    buses: Mapping[str, str]
    elements: Mapping[str, Sequence[str]]
    warnings: tuple[str, ...]

    def model(self, grid: Grid) -> Model[Native]:
        buses = {key: name.lower() for key, name in self.buses.items()}
        branches = {
            part.key: tuple(map(str.lower, self.elements[part.key])) for part in (*grid.lines, *grid.transformers)
        }
        return Model(self.native, buses, branches, self.warnings)


def seen_from_closed_ends(
    shunts: tuple[complex, complex], series: complex, closed: tuple[bool, bool]
) -> tuple[complex, complex]:
    """A π section's shunts as separate elements on its buses: one at an open end moves to the other."""
    near, far = (
        shunts[side] + (0 if closed[1 - side] else shunts[1 - side] / (1 + series * shunts[1 - side]))
        for side in (0, 1)
    )
    return near * closed[0], far * closed[1]


USE_BALANCED = "Use --balanced for a positive-sequence equivalent."


class Notes:
    """Each cause is a sentence without its full stop. The elements that it concerns are listed after it."""

    def __init__(self) -> None:
        self._warned: dict[str, dict[str, None]] = defaultdict(dict)
        self._refused: dict[tuple[str, bool], dict[str, None]] = defaultdict(dict)

    def warn(self, cause: str, name: str) -> None:
        self._warned[cause][name] = None

    def refuse(self, cause: str, name: str) -> None:
        self._refused[cause, False][name] = None

    def needs_balance(self, cause: str, name: str) -> None:
        """Refuse something that a balanced equivalent would take."""
        self._refused[cause, True][name] = None

    def close(self) -> tuple[str, ...]:
        """The warnings. Raises `UnsupportedError` if anything was refused."""
        faults = [f"{cause}: {listing(names)}." for (cause, _), names in self._refused.items()]
        if faults and all(curable for _, curable in self._refused):
            faults.append(USE_BALANCED)
        if faults:
            raise UnsupportedError(faults)
        return tuple(f"{cause}: {listing(names, 5)}." for cause, names in self._warned.items())
