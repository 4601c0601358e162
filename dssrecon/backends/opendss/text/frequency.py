"""Keep a circuit's source and its solution at one frequency. Otherwise OpenDSS "converges" to 0 V."""

from dataclasses import dataclass

from dssrecon.errors import InputError

OPTIONS = ("defaultbasefrequency", "basefrequency", "frequency")
MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class Setting:
    hz: float
    where: str


@dataclass
class Frequencies:
    """What a script has said about frequency so far."""

    default: Setting | None = None  # outlives Clear
    at_creation: Setting | None = None  # the default when New Circuit ran
    source: Setting | None = None  # given on the circuit's own source
    solution: Setting | None = None  # set after New Circuit
    fifty_at: str | None = None  # where an element's data are first said to be for 50 Hz

    @property
    def is_assumed(self) -> bool:
        return not (self.at_creation or self.source or self.solution)

    def new_circuit(self) -> None:
        self.at_creation, self.source, self.solution = self.default, None, None

    def set_option(self, name: str, setting: Setting) -> None:
        self.solution = setting
        if name == "defaultbasefrequency":
            self.default = setting

    def needed(self) -> Setting | None:
        """The frequency that must be set before New Circuit, if the circuit is dead without it."""
        created_hz = self.at_creation.hz if self.at_creation else 60.0
        stated = self.solution or self.at_creation
        if (self.source.hz if self.source else created_hz) == (stated.hz if stated else created_hz):
            return None
        if self.source and stated:
            raise InputError(
                f"{self.source.where}: the source runs at {self.source.hz:g} Hz, but the circuit is solved "
                f"at {stated.hz:g} Hz ({stated.where}), so every voltage would be zero. Make them agree."
            )
        return self.source or stated


def hertz(value: str) -> float:
    try:
        hz = float(value)
    except ValueError:
        hz = 0.0
    if not 0 < hz < float("inf"):
        raise InputError(f'the frequency must be a plain positive number, not "{value}".')
    return hz
