"""An OpenDSS model as a flat list of commands that are safe to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import open_engine, warm_up
from dssrecon.backends.opendss.engine.probe import start_child, try_commands
from dssrecon.backends.opendss.text.flatten import flatten
from dssrecon.backends.opendss.text.notes import CAUSES
from dssrecon.backends.opendss.text.syntax import Command


@dataclass(frozen=True)
class Script:
    commands: tuple[Command, ...]
    files: Mapping[Path, str] = field(default_factory=dict)  # every file read, with its SHA-256
    # The engine's bus or "class.name" -> the user's spelling of the bus, or of the bare name.
    spellings: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    elements: tuple[Element, ...] = ()  # as the commands leave them, once they have been read
    causes: tuple[str, ...] = ()  # the warnings that may be why a bus is missing
    has_legacy_names: bool = False  # from a file that is not Unicode
    code_page: str | None = None  # of such files, unless it is Windows-1252 by default
    needs_frequency: bool = False  # it has lines given by their geometry, and states no frequency
    edits: tuple[str, ...] = ()  # a calibration's lines, which end `commands` and are in none of `files`

    @property
    def is_converted(self) -> bool:
        """Whether we wrote it, so that it is not the user's own model."""
        return not self.files


def read_script(master: Path, encoding: str | None = None) -> Script:
    """Read a user's master file and all that it redirects to, and make sure that the engine survives it."""
    with start_child() as child:  # it starts up while we read
        draft = flatten(master, encoding)
        try_commands(child, draft.commands, draft.notes, meanwhile=warm_up)
    script = Script(tuple(draft.commands), draft.files.digests, draft.spellings)
    with open_engine(script, keep=True, notes=draft.notes):
        frequencies, by_geometry = draft.frequencies, any(kind == "line" for kind, _ in draft.used)
        return replace(
            script,
            warnings=draft.notes.warnings(),
            causes=draft.notes.warnings(CAUSES),
            has_legacy_names=draft.files.has_legacy_names,
            code_page=draft.files.code_page,
            needs_frequency=by_geometry and frequencies.is_assumed and not frequencies.fifty_at,
        )


def script_from_text(text: str, name: str) -> Script:
    """Wrap DSS text that we wrote ourselves: one whole command to a line, and no files."""
    lines = enumerate(text.splitlines(), 1)
    return Script(tuple(Command(line, f"{name}, line {n}") for n, line in lines if line.strip()))
