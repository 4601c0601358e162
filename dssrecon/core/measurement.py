"""Every measurement of a case, in one form."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Connection
from dssrecon.core.problem import Problem
from dssrecon.core.readings import Channel
from dssrecon.errors import listing

Quantity = Literal["p_kw", "q_kvar", "vm_volt"]
_POWER_FLOOR_KW = 0.005
# How far one snapshot strays from a mean over several, or one phase from the balanced equivalent.
_STRAY_VOLT_SHARE = 0.004
_WORDS = {"p_kw": "P", "q_kvar": "Q", "vm_volt": "voltage"}


@dataclass(frozen=True, eq=False)
class Reading:
    """A series of one quantity at one place. Its error is `sd_share` of its value and `sd_floor` together."""

    quantity: Quantity
    bus: str
    phase: int  # 0: the sum of the phases' powers, or the mean of their voltages
    at_head: bool
    values: Floats
    sd_share: float
    sd_floor: float
    span: float = 1  # each value is a mean over this many snapshots
    meter: str | None = None  # it reads this customer, and not its whole bus
    other: int = 0  # the second phase, if it is connected between two
    # Of a voltage: the connections whose mean it is, and its size at 1 p.u.
    across: tuple[Connection, ...] = ()
    base_volt: float = 0.0

    @property
    def place(self) -> str:
        return "the head" if self.at_head else f'meter "{self.meter}"' if self.meter else f'bus "{self.bus}"'

    @property
    def label(self) -> str:
        return f"{_WORDS[self.quantity]} sensor at {self.place}{f', phase {self.phase}' if self.phase else ''}"


class Readings(tuple[Reading, ...]):
    """Readings side by side."""

    def of(self, name: str, dtype: type = float) -> Any:
        """One of their fields, as an array."""
        return np.array([getattr(reading, name) for reading in self], dtype)

    @cached_property
    def span(self) -> Floats:
        return np.asarray(self.of("span"))

    @cached_property
    def is_voltage(self) -> Bools:
        return np.asarray(self.of("quantity", object) == "vm_volt", bool)

    @property
    def has_voltage_by_phase(self) -> bool:
        return any(one.quantity == "vm_volt" and one.phase for one in self)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        return np.column_stack([reading.values for reading in self]), self.of("sd_share"), self.of("sd_floor")

    def at(self, rows: Ints) -> tuple[Floats, Floats]:
        """Snapshots x readings: the values, NaN where missing, and their variances."""
        if not self:
            return np.zeros((len(rows), 0)), np.zeros((len(rows), 0))
        values, share, floor = self._table
        return values[rows], (share * np.nan_to_num(values[rows])) ** 2 + floor**2


@dataclass(frozen=True)
class SetAside:
    reading: Reading
    reason: str
    snapshots: int | None = None  # None: all of them

    @property
    def warning(self) -> str:
        when = "" if self.snapshots is None else f" in {self.snapshots} of the snapshots"
        return f"The {self.reading.label} is set aside{when}: {self.reason}."

    @property
    def record(self) -> dict[str, Any]:
        """For run.json."""
        where = {name: getattr(self.reading, name) for name in ("bus", "phase", "quantity", "meter")}
        return {**where, "reason": self.reason, "snapshots": self.snapshots}


def head_powers(problem: Problem) -> list[Reading]:
    """Total P and Q, then those of each phase if the head has them and the run is not balanced."""
    head, bus, share = problem.head, problem.feeder.head.bus, problem.case.head_power_percent / 100
    series: list[tuple[Quantity, int, Floats]] = [("p_kw", 0, head.p_kw), ("q_kvar", 0, problem.q_kvar)]
    by_phase: dict[Quantity, Floats | None] = {"p_kw": head.phase_p_kw, "q_kvar": head.phase_q_kvar}
    for quantity, values in by_phase.items():
        if values is not None and not problem.circuit.balanced:
            series += [(quantity, phase, values[:, phase - 1]) for phase in problem.feeder.bus[bus].phases]
    return [Reading(quantity, bus, phase, True, values, share, _POWER_FLOOR_KW) for quantity, phase, values in series]


def gather_readings(problem: Problem) -> tuple[list[Reading], list[str]]:
    """The readings that have any value, and warnings."""
    warnings: list[str] = []
    readings = [*_without_repeats(head_powers(problem)), *_head_voltages(problem), *_sensors(problem, warnings)]
    return [reading for reading in readings if np.isfinite(reading.values[problem.metered]).any()], warnings


def _without_repeats(powers: Sequence[Reading]) -> Iterator[Reading]:
    """A total says nothing new where all its phases are read."""
    for reading in powers:
        phases = [other.values for other in powers if other.phase and other.quantity == reading.quantity]
        if phases and not reading.phase:
            yield replace(reading, values=np.where(np.isnan(sum(phases)), reading.values, np.nan))
        else:
            yield reading


def _head_voltages(problem: Problem) -> Iterator[Reading]:
    head, bus = problem.head, problem.feeder.bus[problem.feeder.head.bus]
    sd_volt = problem.case.head_voltage_percent / 100 * bus.base_volt
    series = {0: head.vm_volt}
    if head.phase_vm_volt is not None and problem.circuit.balanced:
        series[0] = head.phase_vm_volt.mean(axis=1) if head.vm_volt is None else head.vm_volt
    elif head.phase_vm_volt is not None:
        series |= {phase: head.phase_vm_volt[:, phase - 1] for phase in bus.phases}
    for phase, values in series.items():
        if values is not None:
            across = tuple(map(Connection, (phase,) if phase else bus.phases))
            yield Reading(
                "vm_volt", bus.name, phase, True, values, 0.0, sd_volt, across=across, base_volt=bus.base_volt
            )


def covered_connections(reading: Reading, connections: Sequence[Connection]) -> list[float]:
    """The share of each connection's power that a power reading counts."""
    if not reading.phase:
        return [1.0] * len(connections)
    if reading.other:
        return [float({*one} == {reading.phase, reading.other}) for one in connections]
    return [(reading.phase in one) / (2 if one.other else 1) for one in connections]


def _sensors(problem: Problem, warnings: list[str]) -> Iterator[Reading]:
    case, balanced, shared = problem.case, problem.circuit.balanced, []
    behind: dict[tuple[str | None, str], list[Customer]] = defaultdict(list)
    for customer in problem.customers:
        behind[None, customer.bus].append(customer)
        behind[customer.meter or "", ""].append(customer)
    series: dict[tuple[str | None, str, str], list[Channel]] = defaultdict(list)
    for channel in problem.sensors:
        series[channel.meter, "" if channel.meter else channel.bus, channel.quantity].append(channel)

    for (meter, bus, quantity), channels in series.items():
        rows = behind[meter, bus]
        for channel in _summed(channels, rows) if balanced and quantity != "vm_volt" else channels:
            place = (channel.quantity, channel.bus, channel.phase, False)
            reading = Reading(*place, channel.values, 0.0, 0.0, channel.span, meter, channel.other)
            there = Counter(row.kind for row in rows if channel.phase in (0, *row.phases))
            if quantity == "vm_volt":
                yield _voltage(problem, reading, rows if meter else [])
            elif not there:
                warnings.append(f"The {reading.label} is set aside: no contract is on that bus and phase.")
            elif balanced and channel.phase:
                warnings.append(f"The {reading.label} is set aside: a balanced run needs all of the bus's phases.")
            else:
                shared += [channel.bus] * (there["load"] > 1 and not meter)
                yield replace(reading, sd_share=case.sensor_power_percent / 100, sd_floor=_POWER_FLOOR_KW)
    if shared:
        buses = listing(dict.fromkeys(shared))
        warnings.append(f"A power sensor is taken as the sum of the several loads on its phase at bus {buses}.")


def _voltage(problem: Problem, reading: Reading, rows: Sequence[Customer]) -> Reading:
    bus = problem.feeder.bus[reading.bus]
    own = {phase for row in rows if row.bus == bus.name for phase in row.phases}
    phases = (reading.phase,) if reading.phase else sorted(own) or bus.phases
    base_volt = bus.base_volt * (1 if not reading.other else 2 if bus.split_phase else 3**0.5)
    strays = 1 if problem.circuit.balanced and reading.phase else min(2 - 2 / reading.span, 1)
    share = np.hypot(problem.case.sensor_voltage_percent / 100, _STRAY_VOLT_SHARE * strays**0.5)
    across = tuple(Connection(phase, reading.other) for phase in phases)
    return replace(reading, sd_floor=float(share) * base_volt, across=across, base_volt=base_volt)


def _summed(channels: Sequence[Channel], rows: Sequence[Customer]) -> Sequence[Channel]:
    """One sensor's powers as their total, where they cover all its customers' phases."""
    phases = {phase for channel in channels for phase in (channel.phase, channel.other or channel.phase)}
    if 0 in phases or not {phase for row in rows for phase in row.phases} <= phases:
        return channels
    return [replace(channels[0], phase=0, other=0, values=np.sum([channel.values for channel in channels], axis=0))]
