"""A feeder as plain data, the same for every solver. All names are the user's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from dssrecon.core.controls import Control
from dssrecon.core.inverters import Inverter


class Connection(NamedTuple):
    """The two conductors that a single-phase share of a customer sits across."""

    phase: int  # 1 to 3; 0 in a balanced run, where it stands for all three
    other: int = 0  # a second phase, or 0 for the bus's neutral (earth where it has none)

    def turned(self, turn: int) -> "Connection":
        """With each phase this many further on."""
        return Connection(*(phase and (phase + turn - 1) % 3 + 1 for phase in self))


@dataclass(frozen=True)
class Bus:
    """An energised bus."""

    name: str
    base_volt: float  # phase to neutral
    phases: tuple[int, ...]  # the live ones
    fed: bool  # downstream of the head meter
    neutral: int = 0  # node number of an explicit neutral conductor
    x: float | None = None
    y: float | None = None
    alias: str | None = None  # a second name that inputs may use: a pandapower index
    three_wire: bool = False  # no neutral or earth return, so that customers sit between phases
    split_phase: bool = False  # its two phases are the halves of one winding
    no_load_volt: tuple[complex, ...] = ()  # by phase, to earth, where the model's format tells


@dataclass(frozen=True)
class Branch:
    """An energised line or transformer."""

    name: str  # "Line.<name>" or "Transformer.<name>", whatever the format
    kind: Literal["line", "switch", "transformer"]
    buses: tuple[str, ...]  # by terminal; a pandapower transformer has its HV side first
    rated_amp: tuple[float, ...]  # by terminal; NaN where unknown
    r_ohm: float = 0.0  # lines only: positive sequence, whole length
    x_ohm: float = 0.0
    length_km: float | None = None


@dataclass(frozen=True)
class Injection:
    """One of the model's own loads, generators or stores downstream of the head."""

    name: str
    bus: str
    kind: Literal["load", "pv", "storage"]
    capacity_kw: float  # as the model has it, so a load's may be zero or negative
    connections: tuple[Connection, ...]
    unequal_kw: tuple[float, ...] = ()  # by connection, if they do not share it equally
    inverter: Inverter | None = None  # if the model gives it a curve or a power factor

    @property
    def names(self) -> tuple[str, str]:
        """Those that a contract may know it by: with its class and without, in lower case."""
        name = self.name.casefold()
        return name, name.partition(".")[2]


@dataclass(frozen=True)
class HeadPoint:
    """Where the head meter sits. It reads the power that flows from `branches` into `bus`."""

    label: str  # for people, as in "the LV terminal of Transformer.TR1"
    bus: str
    branches: tuple[str, ...] = ()  # none: the source's output, at the virtual end of the boundary
    sending: bool = False  # the meter is at the near end instead: it reads from `bus` into `branches`
    rated_kva: float | None = None


@dataclass(frozen=True)
class Feeder:
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    injections: tuple[Injection, ...]
    head: HeadPoint
    source_bus: str  # of the source that feeds the head
    source_pu: float
    links: tuple[tuple[str, str], ...] = ()  # bus pairs joined by something else, such as a reactor
    dead_buses: tuple[str, ...] = ()
    symmetric: bool = False  # the model is single-line by nature, so a run is balanced unless a customer is not
    warnings: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()  # the warnings that may be why the tables do not fit the network
    sources: tuple[tuple[str, str], ...] = ()  # each live one's name and bus
    load_buses: tuple[str, ...] = ()  # for each of the model's live loads, behind the head or not
    dead_loads: int = 0
    controls: tuple[Control, ...] = ()  # those that a run can follow

    @cached_property
    def bus(self) -> dict[str, Bus]:
        """The energised buses by exact name."""
        return {bus.name: bus for bus in self.buses}

    @property
    def switches_vars(self) -> bool:
        """Whether a capacitor's steps are in the head's Q."""
        return any(one.kind == "capacitor" and self.bus[one.bus].fed for one in self.controls)

    def points(self, *, balanced: bool) -> list[tuple[str, int]]:
        """The (bus, phase) pairs that have a voltage, in the order that backends give them."""
        return [(bus.name, phase) for bus in self.buses for phase in ((0,) if balanced else bus.phases)]
