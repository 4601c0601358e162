"""Walk a master file and its redirects, following the state that the engine would keep.

Every command is rebuilt from its parts, with full names, so the engine runs only what was checked.
"""

import os
import re
from pathlib import Path

from dssrecon.errors import Faults, InputError
from dssrecon.network.opendss import frequency, policy, syntax
from dssrecon.network.opendss.files import Files
from dssrecon.network.opendss.notes import Note, Notes
from dssrecon.network.opendss.syntax import Command, Parameter, fold, join, quote, split, unquote

MOST_DEPTH = 32
MOST_REDIRECTS = 20_000
MOST_LINES = 2_000_000
MOST_FAULTS = 20

_VARIABLE = re.compile(r"@[^^]*(?=\^)|@[^.]*")
_SPECIAL = policy.LIBRARIES | policy.DATA_FILES | {"action", "debugtrace", "frequency"}


class _GiveUpError(Exception):
    """Reading on would take too long, or add nothing."""


class Flattener:
    def __init__(self, master: Path) -> None:
        self.files = Files(master)
        self.commands: list[Command] = []
        self.spellings: dict[str, str] = {}
        self.notes = Notes()
        self._faults = Faults()
        self._where = master.name
        self._reading: list[Path] = []
        self._redirects = self._lines = 0
        self._variables: dict[str, str] = {}
        self._frequencies = frequency.Frequencies()
        self._circuit_at: int | None = None  # the place of New Circuit among the commands
        self._active = ("", "")  # the class and name that "~" goes on with
        self._edited_at = -1  # the number of commands just after the active element's last edit

    def run(self) -> None:
        try:
            self._read(self.files.master)
            with self._faults.gather():
                self._settle_frequency()
        except _GiveUpError as error:
            self._faults.append(f"{self._where}: {error}")
        self._faults.raise_if_any()
        if self._circuit_at is None:
            raise InputError(
                f"{self.files.master.name} leaves no circuit defined. "
                'Give the master file: the one with "New Circuit", and no "Clear" after it.'
            )

    def _read(self, path: Path) -> None:
        lines, label = self.files.lines(path), self.files.label(path)
        self._lines += len(lines)
        if self._lines > MOST_LINES:
            raise _GiveUpError(f"the model is longer than the limit of {MOST_LINES:,} lines.")
        self._reading.append(path.resolve())
        self.files.folder = path.parent
        comment_from = 0
        for number, line in enumerate(lines, 1):
            # A block comment opens only in the first column, and takes whole lines.
            if comment_from or line.startswith("/*"):
                comment_from = 0 if "*/" in line else comment_from or number
            elif line and not line.startswith(("!", "//")):
                self._try_line(line, f"{label}, line {number}")
        if comment_from:
            self.notes.add(Note.OPEN_COMMENT, f"{label}, line {comment_from}")
        self._reading.pop()

    def _try_line(self, line: str, where: str) -> None:
        self._where = where
        try:
            self._line(line)
        except InputError as error:
            self._faults.append(f"{where}: {error}")
            if len(self._faults) >= MOST_FAULTS:
                raise _GiveUpError(f"reading stopped here, after {MOST_FAULTS} faults.") from None

    def _line(self, line: str) -> None:
        parameters, ignored = split(line)
        if ignored:
            self.notes.add(Note.CUT_SHORT, f'"{ignored[:40]}" ({self._where})')
        if not parameters:
            return
        (name, first), *rest = parameters
        if name:  # Class.name.property=value, where the class and the name may be left out
            *target, name = name.split(".", 2)
            if target:
                self._select(".".join(target))
            self._more([(name, first), *rest])
        else:
            self._command(syntax.commands().expand(self._value(first)), rest)

    def _command(self, verb: str, parameters: list[Parameter]) -> None:
        match verb:
            case "new" | "edit" | "batchedit":
                self._element(verb, parameters)
            case "~" | "m" | "more":
                self._more(parameters)
            case "redirect" | "compile":
                self._redirect(parameters, returns=verb == "redirect")
            case "set" | "solve" | "solveall":
                self._set(parameters, solve=verb != "set")
            case "clear" | "clearall":
                self._clear()
            case "buscoords" | "latlongcoords":
                self._coordinates(verb, parameters)
            case "cd":
                self._change_folder(self._value(parameters[0][1]) if parameters else ".")
            case "var":
                self._define(parameters)
            case _:
                self._plain(verb, parameters)

    def _plain(self, verb: str, parameters: list[Parameter]) -> None:
        spelled = syntax.commands().spelled[verb]
        if verb in policy.SELECTING and parameters:
            self._select(".".join(self._value(parameters[0][1]).split(".")[:2]))
        if verb in policy.RUN:
            self._emit(verb, parameters)
        elif verb in policy.DROPPED:
            self.notes.add(Note.DROPPED, spelled)
        else:
            raise InputError(f"{spelled} {policy.REFUSED.get(verb, 'is not supported.')}")

    def _emit(self, head: str, parameters: list[Parameter]) -> None:
        self.commands.append(Command(join(head, parameters), self._where))

    def _value(self, written: str) -> str:
        """A value as the engine sees it: without quotes, and with a leading variable filled in."""
        text = unquote(written)
        if self._variables and (variable := _VARIABLE.match(text)):
            return self._variables.get(variable[0].lower(), variable[0]) + text[variable.end() :]
        return text

    def _define(self, parameters: list[Parameter]) -> None:
        for name, written in parameters:
            if name:
                self._variables[name.lower()] = self._value(written)
                self._emit("var", [(quote(name), written)])

    def _clear(self) -> None:
        self._variables.clear()
        self.spellings.clear()
        self._circuit_at, self._active = None, ("", "")
        self._emit("clear", [])

    def _redirect(self, parameters: list[Parameter], returns: bool) -> None:
        if not parameters:
            return
        path = self._find(parameters, "", ".dss")
        if path is None:
            raise self.files.missing(self._value(parameters[0][1]))
        if path.resolve() in self._reading:
            raise InputError(f"{self.files.label(path)} is already being read, so the redirects form a loop.")
        self._redirects += 1
        if len(self._reading) > MOST_DEPTH:
            raise _GiveUpError(f"redirects are nested deeper than the limit of {MOST_DEPTH}.")
        if self._redirects > MOST_REDIRECTS:
            raise _GiveUpError(f"the model has more than the limit of {MOST_REDIRECTS:,} redirects.")
        before = self.files.folder
        self._read(path)
        self.files.folder = before if returns else path.parent

    def _find(self, parameters: list[Parameter], *suffixes: str) -> Path | None:
        """The file that a command names, even if the name has spaces and no quotes."""
        words = [self._value(written) for _, written in parameters]
        names = [name + suffix for name in (" ".join(words), *words[:1]) for suffix in suffixes]
        found = (self.files.find(name, _is_not_folder) for name in names)
        return next(filter(None, found), None)

    def _change_folder(self, written: str) -> None:
        folder = self.files.find(written, os.path.isdir)
        if folder is None:
            self.notes.add(Note.NO_FOLDER, f'"{written}" ({self._where})')
        else:
            self.files.folder = folder

    def _coordinates(self, verb: str, parameters: list[Parameter]) -> None:
        path = self._find(parameters, "")
        if path is None:
            self.notes.add(Note.NO_COORDINATES, f'"{join("", parameters).strip()}" ({self._where})')
        else:
            self.files.read(path)
            self._emit(verb, [("", quote(str(path)))])

    def _set(self, parameters: list[Parameter], solve: bool) -> None:
        kept = []
        for name, written in syntax.options().name_all(parameters):
            if self._option(name, self._value(written)):
                kept.append((name, written))
        if kept:
            self._emit("set", kept)
        if solve:
            self._emit("solve", [])

    def _option(self, name: str, value: str) -> bool:
        """Follow one option, and say whether the engine is to have it."""
        if name == "datapath":
            self._change_folder(value)
            return False
        if name not in policy.OPTIONS:
            self.notes.add(Note.DROPPED, f"Set {syntax.options().spelled[name]}")
            return False
        if (name == "mode" and not "snapshot".startswith(value.lower())) or (
            name == "frequency" and _hertz(value) not in frequency.MAINS_HZ
        ):
            self.notes.add(Note.STUDY, f"{name}={value} ({self._where})")
            return False
        if name in frequency.OPTIONS:
            self._frequencies.set_option(name, frequency.Setting(_hertz(value), self._where))
        elif name in ("object", "element"):
            self._select(value)
        return True

    def _settle_frequency(self) -> None:
        if self._circuit_at is not None and (needed := self._frequencies.needed()):
            early = Command(f"set defaultbasefrequency={needed.hz!r}", needed.where)
            self.commands.insert(self._circuit_at, early)
            self.notes.add(Note.FREQUENCY, f"{needed.hz:g} Hz ({needed.where})")

    def _select(self, target: str) -> None:
        element_class, dot, name = target.partition(".")
        self._active = (element_class.lower(), name) if dot else (self._active[0], target)
        self._edited_at = -1

    def _element(self, verb: str, parameters: list[Parameter]) -> None:
        if not parameters or not "object".startswith(parameters[0][0].lower()):
            raise InputError(f"{verb.capitalize()} must be followed by Class.name.")
        self._select(self._value(parameters[0][1]))
        element_class, name = self._active
        key = f"{element_class}.{fold(name)}"
        if element_class == "circuit":
            if verb != "new":
                return  # as in the engine
            self._new_circuit()
        elif verb == "edit" and key not in self.spellings and not _is_built_in(key):
            self.notes.add(Note.NO_ELEMENT, f"{element_class}.{name} ({self._where})")
        if verb == "new":
            self.spellings.setdefault(key, name)
        self._edit(f"{verb} {quote(f'{element_class}.{name}')}", parameters[1:])

    def _new_circuit(self) -> None:
        if self._circuit_at is not None:
            raise InputError('a second circuit is defined. Put "Clear" before it, or remove one of them.')
        self._circuit_at, self._active = len(self.commands), ("vsource", "source")
        self._frequencies.new_circuit()

    def _more(self, parameters: list[Parameter]) -> None:
        if not self._active[0]:
            raise InputError("this line sets a property, but no element comes before it.")
        if self._edited_at == len(self.commands):
            self._edit("~", parameters)
        else:  # name the element, so that the engine cannot have another class in mind
            self._element("edit", [("", quote(".".join(self._active))), *parameters])

    def _edit(self, head: str, parameters: list[Parameter]) -> None:
        kept = []
        for name, written in syntax.properties(self._active[0]).name_all(parameters):
            if name in policy.BUSES:
                self._spell_buses(name, self._value(written))
            elif name in _SPECIAL:
                written = self._special(name, written)
            elif "=" in written or written[0] == "@":
                written = self._array(written)
            if written:
                kept.append((name, written))
        self._emit(head, kept)
        self._edited_at = len(self.commands)

    def _spell_buses(self, name: str, value: str) -> None:
        for bus in [self._value(each) for _, each in split(value)[0]] if name == "buses" else [value]:
            bus = bus.partition(".")[0]
            self.spellings.setdefault(fold(bus), bus)

    def _special(self, name: str, written: str) -> str:
        """The value to give a property that may touch a file or the frequency; empty to drop it."""
        (element_class, element), value = self._active, self._value(written)
        if name in policy.DATA_FILES:
            return self._data_file(value)
        if name in policy.LIBRARIES:
            if value.strip().lower() in ("", "none"):
                return ""
            raise InputError(
                f"{name}={value} on {element_class}.{element} loads a library, which a model may not do. "
                "Use one of OpenDSS's built-in models."
            )
        if policy.is_output(element_class, name, value):
            self.notes.add(Note.DROPPED, f"{name}={value}")
            return ""
        if name == "frequency" and (element_class, fold(element)) == ("vsource", "source"):
            self._frequencies.source = frequency.Setting(_hertz(value), self._where)
        return written

    def _array(self, written: str) -> str:
        """An array, with the full path of the file that it is read from, if there is one."""
        parameters = split(self._value(written))[0]
        kind = parameters[0][0].lower() if parameters else ""
        if kind == "file" or (kind and ("dblfile".startswith(kind[:7]) or "sngfile".startswith(kind[:7]))):
            path = self._data_file(self._value(parameters[0][1]))
            return quote(join(f"{kind}={path}", parameters[1:]))
        return written

    def _data_file(self, written: str) -> str:
        path = self.files.find(written)
        if path is None:
            raise self.files.missing(written)
        if path not in self.files.digests:
            self.files.read(path)
        return quote(str(path))


def _is_not_folder(path: Path) -> bool:
    return os.path.exists(path) and not path.is_dir()  # noqa: PTH110 (Path.exists raises on a long name)


def _is_built_in(key: str) -> bool:
    return key == "vsource.source" or key.endswith(".default") or key.startswith(("spectrum.", "tcc_curve."))


def _hertz(value: str) -> float:
    try:
        hz = float(value)
    except ValueError:
        hz = 0.0
    if not 0 < hz < float("inf"):
        raise InputError(f'the frequency must be a plain positive number, not "{value}".')
    return hz
