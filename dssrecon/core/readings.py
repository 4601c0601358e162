"""What the readers hand on. Import from the grid and inductive demand are positive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.inverters import Inverter

Table: TypeAlias = str | PathLike[str] | pd.DataFrame
Tables: TypeAlias = Table | Sequence[Table]  # a path may be that of a folder
Kind: TypeAlias = Literal["load", "pv", "generator", "storage"]
PhaseB: TypeAlias = Literal["second", "blue", "unknown"]  # what B means in a table


@dataclass(frozen=True)
class Timeline:
    """The snapshots, in order and without holes: a gap in the meter's record still has its place."""

    time: pd.DatetimeIndex  # start of each interval, for output: naive if it came in naive
    local: pd.DatetimeIndex  # the same on the feeder's wall clock, naive; gives hour and weekday
    elapsed_s: Floats  # since the first start; always rising, through clock changes too
    step_s: float

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Head:
    """The head meter. A missing reading is NaN, and a quantity that it never measures is None."""

    timeline: Timeline
    p_kw: Floats  # all phases together; NaN marks a gap
    q_kvar: Floats | None = None
    phase_p_kw: Floats | None = None  # snapshots x 3
    phase_q_kvar: Floats | None = None
    vm_volt: Floats | None = None  # phase to neutral, one figure for all phases
    phase_vm_volt: Floats | None = None
    warnings: tuple[str, ...] = ()
    layout: str = ""  # the publisher's, or else the shape that the table came in


@dataclass(frozen=True)
class Contract:
    where: str  # for messages, as in "contracts.csv, row 14"
    bus: str
    kind: Kind
    capacity_kw: float
    id: str | None = None
    phases: tuple[int, ...] | None = None
    profile: str | None = None  # the `class` column, in lower case
    power_factor: float | None = None
    annual_kwh: float | None = None
    meter: str | None = None
    inverter: Inverter | None = None


@dataclass(frozen=True)
class Contracts:
    """The sound rows, and the faults of the others, so that all can be reported with the unknown buses."""

    rows: tuple[Contract, ...]
    faults: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    phase_b: PhaseB = "second"


@dataclass(frozen=True)
class Channel:
    """One quantity that one customer's meter reads, brought onto a timeline."""

    where: str  # its first row, for messages
    bus: str
    phase: int  # 0: all of the meter's or the bus's phases together
    quantity: Literal["vm_volt", "p_kw", "q_kvar"]
    values: Floats  # one for each snapshot, NaN where there is none
    span: float = 1  # snapshots that a value is the mean of; each that a reading covers whole repeats its value
    meter: str | None = None  # a `Customer.meter`; None for a sensor that reads its whole bus
    other: int = 0  # the second phase, for a meter that is connected between two
    phase_given: bool = True  # False where its table names no phase

    @property
    def place(self) -> str:
        return f'meter "{self.meter}"' if self.meter else f'bus "{self.bus}"'


@dataclass(frozen=True)
class Sensors:
    channels: tuple[Channel, ...] = ()
    warnings: tuple[str, ...] = ()
    phase_b: PhaseB = "second"
    layout: str = ""


@dataclass(frozen=True)
class Profiles:
    """Daily shapes by class name in lower case: 24 values each, not normalised."""

    shapes: Mapping[str, Floats]
    warnings: tuple[str, ...] = ()


def reading_numbers(values: Floats, span: float) -> Ints:
    """By snapshot, from 0. A new reading starts where the value changes, and after each `span` of the same."""
    place = np.arange(len(values))
    changed = np.maximum.accumulate(np.where(np.r_[True, values[1:] != values[:-1]], place, 0))
    return np.asarray(np.cumsum((place - changed) % np.ceil(span) == 0) - 1)
