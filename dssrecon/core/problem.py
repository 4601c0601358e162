"""All that a method may see, as plain data."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.calibration import Calibration
from dssrecon.core.case import Case
from dssrecon.core.circuit import Circuit
from dssrecon.core.customer import Customer, Group, premises_of
from dssrecon.core.daylight import Daylight, Sun
from dssrecon.core.feeder import Connection, Feeder
from dssrecon.core.readings import Channel, Head, Profiles
from dssrecon.core.watch import Watch


@dataclass(frozen=True)
class Traits:
    """What a method needs, and what it gives."""

    uses_all_readings: bool  # not only the head's total P and Q
    slight_couplers: bool  # whose losses are negligible
    gives_bands: bool


@dataclass(frozen=True)
class Problem:
    case: Case
    traits: Traits
    feeder: Feeder
    head: Head
    loads: Group
    pv: Group  # with the generators and storage
    sensors: tuple[Channel, ...]
    profiles: Profiles
    circuit: Circuit
    warnings: tuple[str, ...]
    layouts: dict[str, str] = field(default_factory=dict)  # by table, where one was recognised
    calibration: Calibration = field(default_factory=Calibration)  # which the rest has been corrected by
    sun: Sun | None = None
    undeclared_vars: bool = False  # the head shows volt-var, and no inverter is said to follow it

    @property
    def customers(self) -> tuple[Customer, ...]:
        """The registered ones."""
        return tuple(customer for customer in self.loads.customers + self.pv.customers if customer.registered)

    @cached_property
    def premises(self) -> Ints:
        """For each of `customers`, the place among them of the contract that stands for its whole home or business."""
        return premises_of(self.customers)

    @property
    def source_pu(self) -> float:
        return self.case.source_pu or self.calibration.source_pu or self.feeder.source_pu

    @cached_property
    def points(self) -> list[tuple[str, int]]:
        return self.feeder.points(balanced=self.circuit.balanced)

    def places(self, bus: str, phase: int) -> list[int]:
        """Where a bus's phase is among the points. Phase 0 stands for all that it has."""
        phases = (0,) if self.circuit.balanced else (phase,) if phase else self.feeder.bus[bus].phases
        return [self._place[bus, one] for one in phases]

    @cached_property
    def _place(self) -> dict[tuple[str, int], int]:
        return {point: index for index, point in enumerate(self.points)}

    @cached_property
    def base_volt(self) -> Floats:
        """By point."""
        return np.array([self.feeder.bus[bus].base_volt for bus, _ in self.points])

    @cached_property
    def nominal_volt(self) -> Floats:
        """By point."""
        nominals = self.watch.nominals
        return np.array([nominals.volt(self.feeder.bus[bus], Connection(phase)) for bus, phase in self.points])

    @cached_property
    def watch(self) -> Watch:
        return Watch(self.feeder, self.customers, self.case, balanced=self.circuit.balanced)

    @cached_property
    def hour(self) -> Ints:
        """The local hour in which each snapshot starts."""
        return np.asarray(self.head.timeline.local.hour, dtype=np.int64)

    @cached_property
    def daylight(self) -> Daylight:
        return Daylight(self.profiles, self.head.timeline, self.sun)

    @cached_property
    def q_kvar(self) -> Floats:
        """The head's Q, NaN where there is none."""
        return np.full_like(self.head.p_kw, np.nan) if self.head.q_kvar is None else self.head.q_kvar

    @property
    def measured(self) -> list[str]:
        """The quantities that the head meter gives."""
        quantities = ("p_kw", "q_kvar", "phase_p_kw", "phase_q_kvar", "vm_volt", "phase_vm_volt")
        return [name for name in quantities if getattr(self.head, name) is not None]

    @cached_property
    def metered(self) -> Ints:
        """The snapshots that are not gaps."""
        return np.flatnonzero(np.isfinite(self.head.p_kw))
