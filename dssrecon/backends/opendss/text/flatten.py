"""Walk a master file and its redirects, following the state that the engine would keep.

Every command is rebuilt from its parts, with full names, so the engine runs only what was checked.
"""

import os
import re
from itertools import pairwise
from pathlib import Path

from dssrecon.backends.opendss.text import frequency, policy, syntax
from dssrecon.backends.opendss.text.datafiles import DataFiles
from dssrecon.backends.opendss.text.draft import Draft
from dssrecon.backends.opendss.text.edits import Edits
from dssrecon.backends.opendss.text.newer import is_yes, too_new
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.backends.opendss.text.switches import Switches
from dssrecon.backends.opendss.text.syntax import Command, Parameter, quote, split
from dssrecon.errors import Faults, InputError, listing

MOST_DEPTH = 32
MOST_REDIRECTS = 20_000
MOST_LINES = 2_000_000
MOST_FAULTS = 20
ADDED_SOLVE = "the Solve added after the script"
_MANY_COMMANDS = 2000

_DECIMAL_COMMA = re.compile(r"=[ \t]*(-?\d+),(\d+)(?![^ \t!])")


class _GiveUpError(Exception):
    """Reading on would take too long, or add nothing."""


def flatten(master: Path, encoding: str | None = None) -> Draft:
    """All the commands of a model that the engine is to run, in order."""
    draft = Draft(master, encoding)
    _Walk(draft).run()
    if draft.circuit_at is None:
        raise InputError(
            f"{master.name} leaves no circuit defined. "
            'Give the master file: the one with "New Circuit", and no "Clear" after it.'
        )
    if needed := draft.frequencies.needed():
        draft.commands.insert(draft.circuit_at, Command(f"set defaultbasefrequency={needed.hz}", needed.where))
        draft.notes.add(Note.FREQUENCY, f"{needed.hz:g} Hz ({needed.where})")
    if draft.frequencies.is_assumed and draft.frequencies.fifty_at:
        draft.notes.add(Note.SIXTY_HERTZ, f"it has data for 50 Hz ({draft.frequencies.fifty_at})")
    for switch in draft.switches.decided_by_normal():
        draft.notes.add(Note.BY_NORMAL, switch)
    if draft.unsettled and draft.controls_act:
        draft.where = ADDED_SOLVE
        draft.emit("set", [("maxiterations", "100"), ("maxcontroliter", "100")])
        draft.emit("solve", [])
        draft.notes.add(Note.SETTLED, listing(draft.unsettled, 3))
    if draft.names_are_unique and len(draft.commands) > _MANY_COMMANDS:
        _skip_name_searches(draft.commands, draft.circuit_at)
    return draft


def _skip_name_searches(commands: list[Command], circuit_at: int) -> None:
    """The engine looks for a namesake of each new element, in a time that grows with the circuit."""
    news = [place for place in range(circuit_at, len(commands)) if commands[place].text.startswith("new ")]
    if len(news) > 1:
        commands.insert(news[1], Command("set allowduplicates=yes", commands[news[1]].where))


class _Walk:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._files = draft.files
        self._data_files = DataFiles(draft)
        self._edits = Edits(draft, self._data_files)
        self._faults = Faults()
        self._reading: list[Path] = []
        self._redirects = self._lines = 0

    def run(self) -> None:
        try:
            self._read(self._files.master)
        except _GiveUpError as error:
            self._faults.append(f"{self._draft.where}: {error}")
        self._faults += [fault for needs, fault in self._draft.doubts if needs & self._draft.used][:MOST_FAULTS]
        self._faults.raise_if_any()

    def _read(self, path: Path) -> None:
        lines, label = self._files.lines(path), self._files.label(path)
        self._lines += len(lines)
        if self._lines > MOST_LINES:
            raise _GiveUpError(f"the model is longer than the limit of {MOST_LINES:,} lines.")
        self._reading.append(path.resolve())
        self._files.folder = path.parent
        comment_from = 0
        for number, line in enumerate(lines, 1):
            # A block comment opens only in the first column, and takes whole lines.
            if comment_from or line.startswith("/*"):
                comment_from = 0 if "*/" in line else comment_from or number
            elif line and not line.startswith(("!", "//")):
                self._try_line(line, f"{label}, line {number}")
        if comment_from:
            self._draft.notes.add(Note.OPEN_COMMENT, f"{label}, line {comment_from}")
        self._reading.pop()

    def _try_line(self, line: str, where: str) -> None:
        self._draft.where = where
        try:
            self._line(line)
        except InputError as error:
            self._faults.append(f"{where}: {error}")
            if len(self._faults) >= MOST_FAULTS:
                raise _GiveUpError(f"reading stopped here, after {MOST_FAULTS} faults.") from None

    def _line(self, line: str) -> None:
        parameters, ignored = split(line)
        if ignored:
            self._draft.note_here(Note.CUT_SHORT, f'"{ignored[:40]}"')
        if not parameters:
            return
        if "," in line:
            self._spot_decimal_commas(line, parameters)
        (name, first), *rest = parameters
        if name:  # Class.name.property=value, where the class and the name may be left out
            *target, name = name.split(".", 2)
            if target:
                self._edits.select(".".join(target))
            self._edits.more([(name, first), *rest])
        else:
            self._command(syntax.commands().expand(self._draft.value(first)), rest)

    def _spot_decimal_commas(self, line: str, parameters: list[Parameter]) -> None:
        if suspects := _DECIMAL_COMMA.findall(line):
            for (name, whole), (next_name, fraction) in pairwise(parameters):
                if name and not next_name and (whole, fraction) in suspects:
                    self._draft.note_here(Note.DECIMAL_COMMA, f"{name}={whole},{fraction}")

    def _command(self, verb: str, parameters: list[Parameter]) -> None:
        match verb:
            case "new" | "edit" | "batchedit":
                self._edits.element(verb, parameters)
            case "~" | "m" | "more":
                self._edits.more(parameters)
            case "redirect" | "compile":
                self._redirect(self._words(parameters), returns=verb == "redirect")
            case "set" | "solve" | "solveall":
                self._set(parameters, solve=verb != "set")
            case "clear" | "clearall":
                self._clear()
            case "buscoords" | "latlongcoords":
                self._data_files.coordinates(verb, parameters)
            case "cd":
                self._change_folder(" ".join(self._words(parameters)))
            case "var":
                self._define(parameters)
            case _:
                self._plain(verb, parameters)

    def _words(self, parameters: list[Parameter]) -> list[str]:
        return [self._draft.value(written) for _, written in parameters]

    def _plain(self, verb: str, parameters: list[Parameter]) -> None:
        spelled = syntax.commands().spelled[verb]
        if verb in policy.SELECTING and parameters:
            target = self._draft.value(parameters[0][1])
            self._edits.select(target.rpartition(".")[0] if verb == "?" else target)
        if verb in syntax.commands().too_new:
            self._drop_newer(syntax.commands(), verb)
        elif verb in policy.RUN:
            self._draft.emit(verb, [(name and quote(name), written) for name, written in parameters])
        elif verb in policy.DROPPED:
            self._draft.notes.add(Note.DROPPED, spelled)
        else:
            raise InputError(f"{spelled} {policy.REFUSED.get(verb, 'is not supported.')}")

    def _drop_newer(self, words: syntax.Words, name: str) -> None:
        if words.newer.matters(words.spelled[name]):
            raise too_new(f"The {words.kind} {words.spelled[name]}")
        self._draft.notes.add(Note.NEWER, words.spelled[name])

    def _define(self, parameters: list[Parameter]) -> None:
        for name, written in parameters:
            if name:
                self._draft.variables[name.lower()] = self._draft.value(written)
                self._draft.emit("var", [(quote(name), written)])

    def _clear(self) -> None:
        self._draft.variables.clear()
        self._draft.spellings.clear()
        self._draft.circuit_at = None
        self._draft.switches, self._draft.unsettled, self._draft.controls_act = Switches(), [], True
        self._edits.forget()
        self._draft.emit("clear", [])

    def _redirect(self, words: list[str], returns: bool) -> None:
        if not words:
            return
        path = self._files.find_named(words, ".dss")
        if path is None:
            raise self._files.missing(words[0])
        if path.resolve() in self._reading:
            raise InputError(f"{self._files.label(path)} is already being read, so the redirects form a loop.")
        self._redirects += 1
        if len(self._reading) > MOST_DEPTH:
            raise _GiveUpError(f"redirects are nested deeper than the limit of {MOST_DEPTH}.")
        if self._redirects > MOST_REDIRECTS:
            raise _GiveUpError(f"the model has more than the limit of {MOST_REDIRECTS:,} redirects.")
        before = self._files.folder
        self._read(path)
        self._files.folder = before if returns else path.parent

    def _change_folder(self, written: str) -> None:
        folder = self._files.find(written, os.path.isdir)
        if folder is None:
            self._draft.note_here(Note.NO_FOLDER, f'"{written}"')
        else:
            self._files.folder = folder

    def _set(self, parameters: list[Parameter], solve: bool) -> None:
        if solve and [(name, written.lower()) for name, written in parameters[:1]] == [("", "all")]:
            parameters = parameters[1:]  # newer versions spell SolveAll so
        kept = [
            (name, "snapshot" if name == "mode" else self._data_files.array(written))
            for name, written in syntax.options().name_all(parameters)
            if self._option(name, self._draft.value(written))
        ]
        if kept:
            self._draft.emit("set", kept)
        if solve:
            self._draft.emit("solve", [])
            if self._draft.controls_act:
                self._draft.unsettled.clear()

    def _option(self, name: str, value: str) -> bool:
        """Follow one option, and say whether the engine is to have it."""
        draft = self._draft
        if name == "datapath":
            self._change_folder(value)
            return False
        if name in syntax.options().too_new:
            self._drop_newer(syntax.options(), name)
            return False
        if name == "algorithm" and value.lower().startswith("nc"):
            draft.notes.add(Note.NEWER, f"Algorithm={value}")
            return False
        if name not in policy.OPTIONS:
            draft.notes.add(Note.DROPPED, f"Set {syntax.options().spelled[name]}")
            return False
        if _starts_study(name, value):
            draft.note_here(Note.STUDY, f"{name}={value}")
            return False
        if name in frequency.OPTIONS:
            draft.frequencies.set_option(name, frequency.Setting(frequency.hertz(value), draft.where))
        elif name == "allowduplicates":
            draft.allows_duplicates = is_yes(value)
        elif name == "controlmode":
            draft.controls_act = not value.lower().startswith("o")
        elif name in ("object", "element"):
            self._edits.select(value)
        return True


def _starts_study(option: str, value: str) -> bool:
    if option == "frequency":
        return frequency.hertz(value) not in frequency.MAINS_HZ
    return option == "mode" and not (value and "snapshot".startswith(value.lower()))
