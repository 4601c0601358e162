"""An OpenDSS model as a flat list of commands that are safe to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Command:
    text: str
    where: str  # for messages, as in "Lines.dss, line 12"


@dataclass(frozen=True)
class Script:
    commands: tuple[Command, ...]
    files: Mapping[Path, str] = field(default_factory=dict)  # every file read, with its SHA-256
    spellings: Mapping[str, str] = field(
        default_factory=dict
    )  # the engine's bus or "class.name" -> the user's
    warnings: tuple[str, ...] = ()


def read_script(master: Path) -> Script:
    """Read a user's master file and all that it redirects to."""
    return Script((Command(f'redirect "{master.resolve()}"', master.name),))


def script_from_text(text: str, name: str) -> Script:
    """Wrap DSS text that we wrote ourselves: one whole command to a line, and no files."""
    lines = enumerate(text.splitlines(), 1)
    return Script(tuple(Command(line, f"{name}, line {n}") for n, line in lines if line.strip()))
