"""A script in the making: the commands so far, and the state that every part of the reader shares."""

import re
from pathlib import Path

from dssrecon.backends.opendss.text.files import Files
from dssrecon.backends.opendss.text.frequency import Frequencies
from dssrecon.backends.opendss.text.notes import Note, Notes
from dssrecon.backends.opendss.text.switches import Switches
from dssrecon.backends.opendss.text.syntax import Command, Parameter, join, unquote

_VARIABLE = re.compile(r"@[^^]*(?=\^)|@[^.]*")


class Draft:
    def __init__(self, master: Path, encoding: str | None = None) -> None:
        self.notes = Notes()
        self.files = Files(master, self.notes, encoding)
        self.commands: list[Command] = []
        self.spellings: dict[str, str] = {}
        self.variables: dict[str, str] = {}
        self.frequencies = Frequencies()
        self.circuit_at: int | None = None  # the place of New Circuit among the commands
        self.allows_duplicates = False
        self.names_are_unique = True
        self.where = master.name
        self.switches = Switches()
        self.used: set[tuple[str, str]] = set()  # (class, property), of those that a newer word may depend on
        self.doubts: list[tuple[set[tuple[str, str]], str]] = []  # faults that stand if any of those is used
        self.unsettled: list[str] = []  # regulator and capacitor controls defined since the last Solve
        self.controls_act = True

    def emit(self, head: str, parameters: list[Parameter]) -> None:
        self.commands.append(Command(join(head, parameters), self.where))

    def note_here(self, note: Note, detail: str) -> None:
        self.notes.add(note, f"{detail} ({self.where})")

    def value(self, written: str) -> str:
        """A value as the engine sees it: without quotes, and with a leading variable filled in."""
        text = unquote(written)
        if self.variables and (variable := _VARIABLE.match(text)):
            return self.variables.get(variable[0].lower(), variable[0]) + text[variable.end() :]
        return text
