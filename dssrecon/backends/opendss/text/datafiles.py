"""The data files that commands name: shapes, curves, lists and coordinates."""

import codecs
import re
from pathlib import Path

from dssrecon.backends.opendss.text.draft import Draft
from dssrecon.backends.opendss.text.files import UTF16_MARKS, decode, split_lines
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.backends.opendss.text.syntax import Parameter, fold, items, join, quote, split, unquote
from dssrecon.errors import InputError

# The engine reads numbers three times as fast from a command as from a file. Past this, memory counts more.
_MOST_INLINE_BYTES = 64 * 2**20
_NUMBERS = re.compile(r"[-+.0-9eE \t\r\n]+")


class DataFiles:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._inline_bytes = 0

    def array(self, written: str, points: int = 0) -> str:
        """An array that may be read from a file: with its full path, or as the file's first `points` values."""
        parameters = split(self._draft.value(written))[0]
        kind = parameters[0][0].lower() if parameters else ""
        if not (kind == "file" or (kind and ("dblfile".startswith(kind[:7]) or "sngfile".startswith(kind[:7])))):
            return written
        name, options = self._draft.value(parameters[0][1]), parameters[1:]
        if kind == "file" and not options:
            values, path = self.column(name, points)
            return values or quote(f"file={path}")
        return quote(join(f"{kind}={self.path(name)}", options))

    def numbers(self, written: str) -> list[str]:
        """All the values of an array, which may be in a text file."""
        value = self._draft.value(written)
        (kind, name), *_ = split(value)[0] or [("", "")]
        if kind.lower() == "file":
            value = " ".join(split_lines(decode(self._draft.files.read(self._find(self._draft.value(name))))))
        elif kind:
            raise InputError(f"{value} cannot be read here. Give the values in XArray and YArray.")
        return items(quote(re.sub(r"[][()|]", " ", value)))

    def path(self, name: str) -> str:
        path = self._find(name)
        if path not in self._draft.files.digests:  # one wide file may serve a thousand shapes
            self._draft.files.read(path)
        return quote(str(path))

    def column(self, name: str, points: int) -> tuple[str, str]:
        """A text file's first values as an array, if it is one plain column that long; and its path."""
        path = self._find(name)
        data = self._draft.files.read(path)
        if points and self._inline_bytes + len(data) <= _MOST_INLINE_BYTES:
            text = decode(data).rstrip()
            values = text.split()
            if _NUMBERS.fullmatch(text) and _one_to_a_line(text, values) and len(values) >= points:
                self._inline_bytes += len(data)
                return f"({' '.join(values[:points])})", quote(str(path))
        if data.startswith((codecs.BOM_UTF8, *UTF16_MARKS)):
            raise InputError(f'OpenDSS cannot read "{name}" with its byte-order mark. Save it as plain CSV.')
        return "", quote(str(path))

    def coordinates(self, verb: str, parameters: list[Parameter]) -> None:
        draft = self._draft
        words = [draft.value(written) for _, written in parameters]
        path = draft.files.find_named(words)
        if path is None:
            draft.note_here(Note.NO_COORDINATES, f'"{" ".join(words)}"')
        elif (data := draft.files.read(path)).isascii():
            draft.emit(verb, [("", quote(str(path)))])
        else:  # the engine would miss the buses that a mark or an encoding disguises
            draft.emit("makebuslist", [])
            for line in split_lines(decode(data, draft.files.code_page)):
                cells = [cell for _, cell in split(line)[0]]
                if len(cells) >= 3 and fold(unquote(cells[0])) in draft.spellings:
                    names = ("bus", "x", "y") if verb == "buscoords" else ("bus", "y", "x")
                    draft.emit("setbusxy", list(zip(names, cells, strict=False)))

    def _find(self, name: str) -> Path:
        files = self._draft.files
        path = files.find(name)
        if path is None:
            raise files.missing(name)
        return path


def _one_to_a_line(text: str, values: list[str]) -> bool:
    packed = text.replace(" ", "").replace("\t", "").replace("\r\n", "\n")
    return packed == "\n".join(values)
