"""The commands that define and edit elements, checked property by property."""

from itertools import count

from dssrecon.backends.opendss.text import policy, syntax, values
from dssrecon.backends.opendss.text.datafiles import DataFiles
from dssrecon.backends.opendss.text.draft import Draft
from dssrecon.backends.opendss.text.frequency import Setting, hertz
from dssrecon.backends.opendss.text.newer import is_yes, newer, too_new
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.backends.opendss.text.syntax import Parameter, fold, quote, split
from dssrecon.errors import InputError

_SPECIAL = policy.LIBRARIES | policy.DATA_FILES | {"action", "debugtrace", "frequency", "memorymapping", "npts"}
_SPECIAL |= {
    "basefreq",
    "conn",
    "conns",
    "reset",
    "geometry",
    "spacing",
    "reversible",
    "cogen",
    *values.OPTIONAL_OBJECTS,
}
_NEVER_AMP = "1e12"
_SOURCE = ("vsource", "source")


class Edits:
    def __init__(self, draft: Draft, data_files: DataFiles) -> None:
        self._draft = draft
        self._data_files = data_files
        self.forget()

    def forget(self) -> None:
        self._class = self._name = ""  # the element that "~" goes on with
        self._edited_at = -1  # the number of commands just after its last edit
        self._points = 0  # its length, if it is a shape or curve that was given one since it was selected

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
        if self._is_of_newer_class():
            return
        if verb == "batchedit" and any(not name and word.lower() == "where" for name, word in parameters):
            raise too_new("BatchEdit with a Where clause")
        if verb == "new" and self._class in ("regcontrol", "capcontrol"):
            draft.unsettled.append(target)
        if verb == "new" and draft.allows_duplicates:
            target = self._set_apart(target)
        key = f"{self._class}.{fold(self._name)}"
        if verb == "new":
            draft.names_are_unique &= key not in draft.spellings and not _is_built_in(key)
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
        if self._is_of_newer_class(first_line=False):
            return
        if self._edited_at == len(self._draft.commands):
            self._edit("~", parameters)
        else:  # name the element, so that the engine cannot have another class in mind
            self.element("edit", [("", quote(f"{self._class}.{self._name}")), *parameters])

    def _is_of_newer_class(self, *, first_line: bool = True) -> bool:
        classes = newer("classes")
        spelled = next((word for word in classes.words if word.lower() == self._class), None)
        if spelled and classes.matters(spelled) and first_line:
            raise too_new(f"The class {spelled}")
        if spelled:
            self._draft.notes.add(Note.NEWER, spelled)
        return bool(spelled)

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
        draft, words = self._draft, syntax.properties(self._class)
        kept: list[Parameter] = []
        last: dict[str, str] = {}
        for name, written in words.name_all(parameters):
            if name in words.too_new:
                self._drop_newer(words, name, draft.value(written))
                last |= dict.fromkeys(words.newer.disarm, _NEVER_AMP)
                continue
            if name == "points":
                kept += values.as_arrays(self._data_files.numbers(written), self._points)
                continue
            if name in policy.BUSES:
                self._spell_buses(name, written)
            elif name in _SPECIAL:
                name, written = self._special(name, written)
            elif "=" in written or "@" in written:
                written = self._data_files.array(written, self._points)
            if written:
                kept.append((name, written))
        if self._class in policy.SWITCHES:
            plain = [(name, quote(draft.value(written)) if "@" in written else written) for name, written in kept]
            kept = draft.switches.mend(self._class, self._name, plain, draft.where)
        draft.emit(head, [*kept, *last.items()])
        self._edited_at = len(draft.commands)

    def _drop_newer(self, words: syntax.Words, name: str, value: str) -> None:
        draft, spelled = self._draft, words.spelled[name]
        if words.newer.matters(spelled, value):
            fault = too_new(f"{spelled}={value}, as a {words.kind},")
            if spelled in words.newer.refused or not words.newer.only_with:
                raise fault
            draft.doubts.append(({(self._class, other) for other in words.newer.only_with}, f"{draft.where}: {fault}"))
        draft.notes.add(Note.NEWER, spelled)

    def _spell_buses(self, name: str, written: str) -> None:
        draft = self._draft
        for _, each in split(draft.value(written))[0] if name == "buses" else [(name, written)]:
            bus = draft.value(each).partition(".")[0]
            first = draft.spellings.setdefault(fold(bus), bus)
            guessed = first != bus and draft.files.has_legacy_names and not draft.files.code_page
            if guessed and first.encode().lower() != bus.encode().lower():  # in more than plain letters
                draft.notes.add(Note.MERGED, f"{first} and {bus}")

    def _special(self, name: str, written: str) -> Parameter:
        """A property that needs following or mending, as the engine is to have it. No value drops it."""
        draft = self._draft
        value = draft.value(written)
        if name in ("csvfile", "pqcsvfile"):
            column, path = self._data_files.column(value, self._points if name == "csvfile" else 0)
            return ("mult", column) if column else (name, path)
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
        if name in ("conn", "conns"):
            return name, values.connections(value)
        names_none = value.lower() == "none" and name in values.OPTIONAL_OBJECTS
        if (names_none and f"{values.OPTIONAL_OBJECTS[name]}.none" not in draft.spellings) or (
            (self._class, name) == ("recloser", "reset") and value.isalpha()  # a time here, a switch there
        ):
            draft.notes.add(Note.NEWER, f"{name}={value}")
            return name, ""
        self._follow(name, value)
        return name, quote(value)  # as it was judged, with no variable left to fill in

    def _follow(self, name: str, value: str) -> None:
        draft = self._draft
        if name in ("geometry", "spacing") or (name in ("reversible", "cogen") and is_yes(value)):
            draft.used.add((self._class, name))
        elif name == "basefreq" and value.partition(".")[0] == "50":
            draft.frequencies.fifty_at = draft.frequencies.fifty_at or draft.where
        elif name == "npts" and self._class in ("loadshape", "xycurve"):
            self._points = int(value) if value.isdecimal() and len(value) < 10 else 0
        elif name == "frequency" and (self._class, fold(self._name)) == _SOURCE:
            draft.frequencies.source = Setting(hertz(value), draft.where)


def _is_built_in(key: str) -> bool:
    return key == "vsource.source" or key.endswith(".default") or key.startswith(("spectrum.", "tcc_curve."))
