"""What was mended or left out on opening a model: one warning for each kind."""

from collections.abc import Iterable
from enum import Enum

from dssrecon.errors import listing


class Note(Enum):
    FREQUENCY = (
        "The model's frequency, {}, is not set before New Circuit, so OpenDSS would give 0 V everywhere. "
        "It was set there, in memory."
    )
    PATHS = "Paths that do not exist as written were matched to the model's files: {}."
    ENCODING = (
        "Text that is not UTF-8 was read as Windows-1252, so check the accents in names: {}. "
        "For another code page, use --encoding, as in --encoding cp1250."
    )
    MERGED = "Read as Windows-1252, these bus names differ only in case, so each pair is one bus: {}."
    NO_FOLDER = "A folder that the script moves to does not exist, so it stayed where it was: {}."
    NO_COORDINATES = "A coordinates file is missing, and was skipped: {}."
    STUDY = "The script's solve mode was left out, and each Solve ran as one snapshot: {}."
    DROPPED = "Commands and options that only report, plot or save were not run: {}."
    CUT_SHORT = "OpenDSS stops reading a line at an empty value or a stray comma, so it ignores {}."
    DECIMAL_COMMA = "OpenDSS reads a decimal comma as two values, and gives the second to the next property: {}."
    OPEN_COMMENT = "A /* comment is never closed, so OpenDSS ignores the rest of the file: {}."
    NO_ELEMENT = "OpenDSS ignores the edit of an element that is not defined: {}."
    RENAMED = "Elements that share a name were numbered to tell them apart: {}."
    UNSOLVED = "A Solve in the script did not settle, so its controls stay where they had got to: {}."
    NEWER = "Words that are newer than the bundled engine, and do not touch the power flow, were dropped: {}."
    SIXTY_HERTZ = (
        "The model states no frequency, so it is solved at 60 Hz, but {}. If the network runs at 50 Hz, those "
        'reactances are 20 % too high: put "Set DefaultBaseFrequency=50" before New Circuit.'
    )
    SETTLED = (
        "The script has no Solve after it defines {}. One was added, so that any tap or capacitor that a run "
        "does not move settles under the model's own loads. To keep them as written, end the script with "
        '"Set ControlMode=Off".'
    )
    TRIPPED = (
        "Under the model's own loads, {}. The metered load is another, so the circuit was closed again. If it "
        "is open in the field, give the device State=Open, or a fuse Action=Open."
    )
    CLEARED = "With a fault of the model switched on, {}. It stays open."
    BY_NORMAL = (
        "Normal decides the state of a switch here, but not in EPRI's OpenDSS, which has it the other way: {}. "
        "To settle it, end that line with State=Open or State=Closed."
    )
    BAD_COORDINATES = "OpenDSS could not place every bus, so some have no coordinates: {}."


# These may be why a bus is not found, or has no supply.
CAUSES = (Note.ENCODING, Note.MERGED, Note.CLEARED, Note.BY_NORMAL, Note.OPEN_COMMENT)


class Notes:
    def __init__(self) -> None:
        self._details: dict[Note, dict[str, None]] = {}

    def add(self, note: Note, detail: str) -> None:
        self._details.setdefault(note, {})[detail] = None

    def warnings(self, among: Iterable[Note] = Note) -> tuple[str, ...]:
        return tuple(note.value.format(listing(self._details[note])) for note in among if note in self._details)
