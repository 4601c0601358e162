"""What a method gives to Stage 2."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dssrecon.backends.base import Flows, Solution
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.calibration import ModelDoubt
from dssrecon.core.customer import PhaseDoubt
from dssrecon.core.inverters import Inverter
from dssrecon.core.problem import Problem, Traits
from dssrecon.core.readings import Kind
from dssrecon.methods.memory import Memory

# Half a 90 % band, in standard deviations.
BAND_SIGMAS = 1.6448536269514722


@dataclass(frozen=True)
class Doubt:
    """How far the truth may be from a solution. Bands hold 90 %, and each draw is one plausible history."""

    band_volt: Floats  # snapshots x points: half the width
    # On demand, since only the series need them. Snapshots x `Watch.connections`: half the width.
    connection_band: Callable[[], Floats]
    current_band: Callable[[], Floats]  # the low and the high edge, each snapshots x branches
    drawn_volt: Any  # draws x snapshots x `Watch.connections`
    drawn_unbalance_percent: Any  # draws x snapshots x `Watch.buses`
    drawn_peak_amp: Any  # draws x branches, over these snapshots
    drawn_error_kva: Callable[[], Any]  # draws x snapshots x `Circuit.ports`: what each has over the estimate

    @property
    def i_high_amp(self) -> Floats:
        return np.asarray(self.current_band()[1])


class RecordDoubt(NamedTuple):
    """How far the records may be off: by a calibration, by the user's word, or by what the meters show."""

    phases: Sequence[PhaseDoubt | None] = ()  # by contract, the loads and then the PV
    model: ModelDoubt = ModelDoubt()


@dataclass(frozen=True)
class Estimate:
    s_kva: Complexes  # snapshots x `Circuit.ports`, drawn: PV is negative
    source_pu: Floats
    contract_kw: Floats  # snapshots x contracts, the loads and then the PV, drawn
    # If the method weighs doubt: from the solution, its flows, and which snapshots to keep. On demand: it is dear.
    doubt: Callable[[Solution, Flows, Bools], Doubt] | None = None
    met: Bools | None = None  # if the method promises to meet the head's power: whether it did
    # The source EMF's negative sequence on phase 1, relative to the angle of its positive sequence. None is balanced.
    negative_pu: Complexes | None = None
    # The parts of `s_kva` that are not PV, though they take its ports.
    plant_kva: Mapping[Kind, Complexes] = field(default_factory=dict)
    curtailed_kw: Floats | None = None  # snapshots x `Problem.pv`
    var_share: Floats | None = None  # the same: how much of its curve's vars each gave
    inverters: Sequence[Inverter | None] = ()  # by `Problem.pv`, if any was followed: declared or learned
    # Snapshots x `Circuit.controls`, if there are any: their steps, and whether the readings overruled the rule.
    steps: Ints | None = None
    by_readings: Bools | None = None


class Method(Protocol):
    traits: ClassVar[Traits]

    def __init__(self, problem: Problem, solver: Callable[[], BatchBackend], memory: Memory | None = None) -> None:
        """`solver` factorises the circuit when it is called. Raises `UnsupportedError`.

        What is in `memory` is not learned again. Raises `OutdatedError` if that does not fit the problem.
        """

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def estimate(self, rows: Ints) -> Estimate:
        """For any of `Problem.metered`. A snapshot's estimate does not depend on which others are asked."""

    def findings(self) -> Mapping[str, Any]:
        """What it learned about the feeder, as JSON for run.json."""

    def record_doubt(self, problem: Problem) -> RecordDoubt:
        """That which it weighs, on its own feeder or a changed one."""

    def carried_to(
        self, changed: Problem, solver: Callable[[], BatchBackend], port_of: Callable[[int, int], int]
    ) -> "Method":
        """The same estimates, whose doubt is weighed on a changed feeder.

        `port_of` takes a contract's place and its port, and gives the port of `changed` that has its power.
        """
