"""What a calibration found, as plain data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dssrecon.core.customer import Customer

MARKER = "calibration.json"
FORMAT_VERSION = 1
# A record is changed if another value is this likely.
CLEAR = 0.95


@dataclass(frozen=True)
class Tap:
    value: float  # in p.u. of its winding's voltage
    step: float  # 0 where the model gives no positions
    least: float
    most: float
    sign: int  # the ratio goes with the value to this power


@dataclass(frozen=True)
class Record:
    """What a model says of a line or transformer that can be corrected."""

    type: str | None  # shared by the lines of one cable type; None where the impedance cannot be scaled
    tap: Tap | None = None


@dataclass(frozen=True)
class Corrections:
    """To a network, by the feeder's names. A turn of 1 takes phase 1 to 2, 2 to 3, and 3 to 1."""

    buses: Mapping[str, int] = field(default_factory=dict)  # turns
    injections: Mapping[str, int] = field(default_factory=dict)  # turns of the model's loads on other buses
    ratios: Mapping[str, float] = field(default_factory=dict)  # multiplies the voltage beyond the first winding
    impedances: Mapping[str, float] = field(default_factory=dict)  # multiplies it
    types: Mapping[str, str] = field(default_factory=dict)  # by line: another of the model's cable types

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True)
class Learned:
    """Of one contract."""

    phases: Sequence[int]  # as they were on record
    turn: int = 0
    spur: int = 0  # shared by those that are on one phase together
    root: str = ""
    chances: Sequence[float] = ()  # of each further turn, if the phase is in doubt
    hourly_kw: Sequence[float] = ()  # of a load: its mean in each hour of the day
    measured: bool = False  # whether a meter read its power
    q_over_p: float | None = None  # of a load
    vars_kvar: float = 0.0  # the root mean square of a plant's Q that does not go with its P
    output_share: float = 1.0  # of PV: what it gives, beside others of its size
    hidden_pv_kw: float = 0.0  # of a load: PV there that is in no contract


@dataclass(frozen=True)
class ModelDoubt:
    """How far the network may be off."""

    # Branches that are off together, and plausible shares by which their impedance is. All have as many.
    impedances: Sequence[tuple[Sequence[str], Sequence[float]]] = ()
    ratio_sd: Mapping[str, float] = field(default_factory=dict)  # by transformer
    gains: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by `gain_key`: what may be left of each


@dataclass(frozen=True)
class Calibration:
    """Sensors go by their `place`. The default changes nothing."""

    network: Corrections = field(default_factory=Corrections)
    contracts: Mapping[str, Learned] = field(default_factory=dict)  # by `contract_keys`
    doubt: ModelDoubt = field(default_factory=ModelDoubt)
    orders: Mapping[str, Sequence[int]] = field(default_factory=dict)  # the phases that its 1, 2 and 3 are on
    gains: Mapping[str, float] = field(default_factory=dict)  # by `gain_key`: the share by which it reads high
    strangers: Sequence[str] = ()  # sensors that are not on this feeder
    head_factors: Sequence[float] = (1.0, 1.0, 1.0)  # multiply its powers, by its own labels
    source_pu: float | None = None
    phase_means: bool = False  # all its customers had three phases, and all its voltages were their mean


HEAD = "the head"


def gain_key(place: str, phase: int) -> str:
    """By the phase that it is really on."""
    return f"{place}, phase {phase}" if phase else place


def contract_keys(contracts: Sequence[Customer]) -> list[str]:
    """Names that last when rows are added or sorted. An id that we made up from the row's number is left out."""
    seen: Counter[str] = Counter()
    keys = []
    for one in contracts:
        word, _, number = one.id.rpartition(" ")
        made_up = word.isalpha() and word.islower() and number.isdecimal()
        key = f"{one.kind} at {one.bus.casefold()}" + ("" if made_up else f": {one.id}")
        seen[key] += 1
        keys.append(key if seen[key] == 1 else f"{key} ({seen[key]})")
    return keys
