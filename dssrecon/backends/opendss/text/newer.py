"""Words that today's EPRI OpenDSS knows and the bundled engine does not."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from dssrecon.errors import InputError


@dataclass(frozen=True)
class Newer:
    """One section of newer.toml, which explains the fields."""

    harmless: Sequence[str] = ()
    refused: Sequence[str] = ()
    defaults: Mapping[str, bool | float] = field(default_factory=dict)
    only_with: Sequence[str] = ()
    disarm: Sequence[str] = ()

    @property
    def words(self) -> list[str]:
        return [*self.harmless, *self.refused, *self.defaults]

    def matters(self, word: str, value: str = "") -> bool:
        """Whether the power flow could be another without it."""
        if word not in self.defaults:
            return word in self.refused
        if isinstance(default := self.defaults[word], bool):
            return is_yes(value) != default
        try:
            return float(value) != default
        except ValueError:
            return True


@cache
def _sections() -> dict[str, Newer]:
    sections = tomllib.loads(Path(__file__).with_name("newer.toml").read_text(encoding="ascii"))
    return {key.lower(): Newer(**section) for key, section in sections.items()}


def newer(section: str) -> Newer:
    """Of "classes", "commands", "options", or a class in lower case."""
    return _sections().get(section, Newer())


def too_new(what: str) -> InputError:
    return InputError(
        f"{what} is newer than the bundled engine (DSS C-API 0.14), and cannot be left out, since it changes the "
        "power flow. Describe that part of the model without it."
    )


def is_yes(value: str) -> bool:
    return value.strip().lower().startswith(("y", "t"))
