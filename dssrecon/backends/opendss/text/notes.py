"""What was mended or left out on opening a model: one warning for each kind."""

from enum import Enum

from dssrecon.errors import listing


class Note(Enum):
    FREQUENCY = (
        "The model's frequency, {}, is not set before New Circuit, so OpenDSS would give 0 V everywhere. "
        "It was set there, in memory."
    )
    PATHS = "Paths that do not exist as written were matched to the model's files: {}."
    ENCODING = "Text that is not UTF-8 was read as Windows-1252, so check the accents in names: {}."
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
    BAD_COORDINATES = "OpenDSS could not place every bus, so some have no coordinates: {}."


class Notes:
    def __init__(self) -> None:
        self._details: dict[Note, dict[str, None]] = {}

    def add(self, note: Note, detail: str) -> None:
        self._details.setdefault(note, {})[detail] = None

    def warnings(self) -> tuple[str, ...]:
        return tuple(note.value.format(listing(self._details[note])) for note in Note if note in self._details)
