"""The commands that define and edit elements, checked property by property."""

from itertools import count

from dssrecon.backends.opendss.text import policy, syntax
from dssrecon.backends.opendss.text.datafiles import DataFiles
from dssrecon.backends.opendss.text.draft import Draft
from dssrecon.backends.opendss.text.frequency import Setting, hertz
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.backends.opendss.text.syntax import Parameter, fold, quote, split
from dssrecon.errors import InputError

_SPECIAL = policy.LIBRARIES | policy.DATA_FILES | {"action", "debugtrace", "frequency", "memorymapping", "npts"}
_FUSE_PHASES = 6  # the most that a fuse has
_SOURCE = ("vsource", "source")


class Edits:
    def __init__(self, draft: Draft, data_files: DataFiles) -> None:
        self._draft = draft
        self._data_files = data_files
        self.forget()

    def forget(self) -> None:
        self._class = self._name = ""  # the element that "~" goes on with
        self._edited_at = -1  # the number of commands just after its last edit
        self._points = 0  # its length, if it is a load shape that was given one since it was selected

    def select(self, target: str) -> None:
        """Follow the engine to "Class.name", or to a name in the same class."""
        element_class, dot, name = target.partition(".")
        previous = self._class
        self.forget()
        self._class, self._name = (element_class.lower(), name) if dot else (previous, target)

    def element(self, verb: str, parameters: list[Parameter]) -> None:
        """New, Edit or BatchEdit."""
        draft = self._draft
        named = parameters and "object".startswith(parameters[0][0].lower())
        target = draft.value(parameters[0][1]) if named else ""
        if "." not in target:
            raise InputError(f"{syntax.commands().spelled[verb]} must be followed by Class.name.")
        self.select(target)
        if verb == "new" and draft.allows_duplicates:
            target = self._set_apart(target)
        key = f"{self._class}.{fold(self._name)}"
        if verb == "new":
            draft.spellings.setdefault(key, self._name)
        if self._class == "circuit":
            if verb != "new":
                return  # as in the engine
            self._new_circuit()
        elif verb == "edit" and key not in draft.spellings and not _is_built_in(key):
            draft.note_here(Note.NO_ELEMENT, target)
        self._edit(f"{verb} {quote(target)}", parameters[1:])

    def more(self, parameters: list[Parameter]) -> None:
        if not self._class:
            raise InputError("this line sets a property, but no element comes before it.")
        if self._edited_at == len(self._draft.commands):
            self._edit("~", parameters)
        else:  # name the element, so that the engine cannot have another class in mind
            self.element("edit", [("", quote(f"{self._class}.{self._name}")), *parameters])

    def _set_apart(self, target: str) -> str:
        """Give a circuit element's namesake a name of its own, since all that follows goes by name."""
        draft = self._draft
        if fold(target) not in draft.spellings or "enabled" not in syntax.properties(self._class).spelled:
            return target
        names = (f"{target}#{number}" for number in count(2))
        unique = next(name for name in names if fold(name) not in draft.spellings)
        draft.note_here(Note.RENAMED, unique)
        self.select(unique)
        return unique

    def _new_circuit(self) -> None:
        draft = self._draft
        self._class, self._name = _SOURCE
        if draft.circuit_at is not None:
            raise InputError('a second circuit is defined. Put "Clear" before it, or remove one of them.')
        draft.circuit_at, draft.allows_duplicates = len(draft.commands), False
        draft.frequencies.new_circuit()

    def _edit(self, head: str, parameters: list[Parameter]) -> None:
        kept = []
        for name, written in syntax.properties(self._class).name_all(parameters):
            if name in policy.BUSES:
                self._spell_buses(name, written)
            elif name in _SPECIAL:
                name, written = self._special(name, written)
            elif "=" in written or "@" in written:
                written = self._data_files.array(written, self._points)
            if written:
                kept.append((name, written))
        self._draft.emit(head, kept)
        self._edited_at = len(self._draft.commands)

    def _spell_buses(self, name: str, written: str) -> None:
        draft = self._draft
        for _, each in split(draft.value(written))[0] if name == "buses" else [(name, written)]:
            bus = draft.value(each).partition(".")[0]
            draft.spellings.setdefault(fold(bus), bus)

    def _special(self, name: str, written: str) -> Parameter:
        """A property that may touch a file or the frequency, as the engine is to have it. No value drops it."""
        draft = self._draft
        value = draft.value(written)
        if name in ("csvfile", "pqcsvfile"):
            values, path = self._data_files.column(value, self._points if name == "csvfile" else 0)
            return ("mult", values) if values else (name, path)
        if name in policy.DATA_FILES:
            return name, self._data_files.path(value)
        if name in policy.LIBRARIES and value.strip().lower() not in ("", "none"):
            raise InputError(
                f"{name}={value} on {self._class}.{self._name} loads a library, which a model may not do. "
                "Use one of OpenDSS's built-in models."
            )
        if name in policy.LIBRARIES or name == "memorymapping":  # a shape is the same unmapped
            return name, ""
        if policy.is_output(self._class, name, value):
            draft.notes.add(Note.DROPPED, f"{name}={value}")
            return name, ""
        if name == "action" and self._class == "fuse":  # the older spelling corrupts the engine's memory
            return "state", quote(" ".join([value] * _FUSE_PHASES))
        if name == "npts" and self._class == "loadshape":
            self._points = int(value) if value.isdecimal() and len(value) < 10 else 0
        elif name == "frequency" and (self._class, fold(self._name)) == _SOURCE:
            draft.frequencies.source = Setting(hertz(value), draft.where)
        return name, quote(value)  # as it was judged, with no variable left to fill in


def _is_built_in(key: str) -> bool:
    return key == "vsource.source" or key.endswith(".default") or key.startswith(("spectrum.", "tcc_curve."))
