"""Every measurement of a case, in one form."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.problem import Problem
from dssrecon.core.readings import Channel
from dssrecon.errors import listing

Quantity = Literal["p_kw", "q_kvar", "vm_volt"]
_POWER_FLOOR_KW = 0.005
# How far one snapshot strays from a mean over several, or one phase from the balanced equivalent.
_STRAY_VOLT_SHARE = 0.004
_STRAY_POWER_SHARE = 0.5
_STRAY_POWER_KW = 0.2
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
    span: int = 1  # each value is a mean over this many snapshots

    @property
    def label(self) -> str:
        place = "the head" if self.at_head else f'bus "{self.bus}"'
        return f"{_WORDS[self.quantity]} sensor at {place}{f', phase {self.phase}' if self.phase else ''}"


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
        where = {name: getattr(self.reading, name) for name in ("bus", "phase", "quantity")}
        return {**where, "reason": self.reason, "snapshots": self.snapshots}


def values_at(readings: Sequence[Reading], rows: Ints) -> tuple[Floats, Floats]:
    """Snapshots x readings: the values, NaN where missing, and their variances."""
    values = np.column_stack([reading.values[rows] for reading in readings])
    share, floor = np.array([(reading.sd_share, reading.sd_floor) for reading in readings]).T
    return values, (share * np.nan_to_num(values)) ** 2 + floor**2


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
            yield Reading("vm_volt", bus.name, phase, True, values, 0.0, sd_volt)


def _sensors(problem: Problem, warnings: list[str]) -> Iterator[Reading]:
    case, shared = problem.case, []
    for channel in _whole_bus_powers(problem) if problem.circuit.balanced else problem.sensors:
        reading = Reading(channel.quantity, channel.bus, channel.phase, False, channel.values, 0.0, 0.0, channel.span)
        averaged = channel.span > 1
        if channel.quantity == "vm_volt":
            strays = averaged or (problem.circuit.balanced and channel.phase)
            share = np.hypot(case.sensor_voltage_percent / 100, _STRAY_VOLT_SHARE if strays else 0.0)
            yield replace(reading, sd_floor=float(share) * problem.feeder.bus[channel.bus].base_volt)
            continue
        there = Counter(c.kind for c in problem.customers if c.bus == channel.bus and channel.phase in (0, *c.phases))
        if not there:
            warnings.append(f"The {reading.label} is set aside: no contract is on that bus and phase.")
        elif problem.circuit.balanced and channel.phase:
            warnings.append(f"The {reading.label} is set aside: a balanced run needs all of the bus's phases.")
        else:
            if there["load"] > 1:
                shared.append(channel.bus)
            share = _STRAY_POWER_SHARE if averaged else case.sensor_power_percent / 100
            yield replace(reading, sd_share=share, sd_floor=_STRAY_POWER_KW if averaged else _POWER_FLOOR_KW)
    if shared:
        buses = listing(dict.fromkeys(shared))
        warnings.append(f"A power sensor is taken as the sum of the several loads on its phase at bus {buses}.")


def _whole_bus_powers(problem: Problem) -> Iterator[Channel]:
    """The sensors, with a bus's powers added up where they cover all its customers' phases."""
    groups: dict[tuple[str, str], list[Channel]] = {}
    for channel in problem.sensors:
        groups.setdefault((channel.bus, channel.quantity), []).append(channel)
    for (bus, quantity), channels in groups.items():
        used = {phase for customer in problem.customers if customer.bus == bus for phase in customer.phases}
        phases = {channel.phase for channel in channels}
        if quantity == "vm_volt" or 0 in phases or not used <= phases:
            yield from channels
        else:
            yield replace(channels[0], phase=0, values=np.sum([channel.values for channel in channels], axis=0))
