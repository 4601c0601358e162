"""The files of a model: found as Windows would find them, read within limits, and fingerprinted."""

import codecs
import hashlib
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from dssrecon.backends.opendss.text.notes import Note, Notes
from dssrecon.backends.opendss.text.syntax import COMMENT
from dssrecon.errors import InputError, listing

MOST_BYTES = 256 * 2**20
UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)

# Windows-1252 as Windows has it: its five unused bytes stay distinct, or two names could become one.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


class Files:
    """The files that one script names, and the folder that its relative paths start from."""

    def __init__(self, master: Path, notes: Notes, encoding: str | None = None) -> None:
        """`encoding` is that of any file that is not Unicode."""
        self.code_page = _code_page(encoding)
        self.has_legacy_names = False
        self.master = _tidy(master.absolute())
        self.folder = self.master.parent
        self.digests: dict[Path, str] = {}
        self._notes = notes
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def label(self, path: Path) -> str:
        """A path for messages: short, if it is under the master's folder."""
        home = self.master.parent
        return path.relative_to(home).as_posix() if path.is_relative_to(home) else str(path)

    def find(self, written: str, fits: Callable[[Path], bool] = os.path.exists) -> Path | None:
        text = written.strip().replace("\\", "/")
        exact = _tidy(self.folder / text)
        if fits(exact):
            return exact
        candidates = [exact]
        if _ABSOLUTE.match(text):  # a path on its author's computer: look here for its longest tail
            parts = text.strip("/").split("/")[-16:]
            candidates += [_tidy(self.folder.joinpath(*parts[start:])) for start in range(len(parts))]
        for candidate in candidates:
            found = self._respell(candidate)
            if found and fits(found):
                self._notes.add(Note.PATHS, f'"{written}" to "{self.label(found)}"')
                return found
        return None

    def find_named(self, words: list[str], suffix: str = "") -> Path | None:
        """The file that a command names, even if the name has spaces and no quotes, or lacks its suffix."""
        names = dict.fromkeys(name + end for name in (*words[:1], " ".join(words)) for end in ("", suffix))
        return next(filter(None, (self.find(name, _is_not_folder) for name in names)), None)

    def missing(self, written: str) -> InputError:
        return InputError(f'the file "{written}" was not found from {self.folder}.')

    def read(self, path: Path) -> bytes:
        try:
            status = path.stat()
            if not path.is_file():
                raise InputError(f"{self.label(path)} is a folder, device or pipe, not a file.")
            if status.st_size > MOST_BYTES:
                raise InputError(f"{self.label(path)} is larger than the limit of {MOST_BYTES >> 20} MiB.")
            with path.open("rb") as file:
                data = file.read(status.st_size)
        except OSError as error:
            raise InputError(f"{self.label(path)} cannot be read: {error.strerror}.") from error
        self.digests[path] = hashlib.sha256(data).hexdigest()
        return data

    def lines(self, path: Path) -> list[str]:
        data = self.read(path)
        text = decode(data, self.code_page)
        if "\0" in text:
            raise InputError(f"{self.label(path)} is not a text file.")
        lines = split_lines(text)
        if not is_unicode(data) and (accented := [line for line in lines if _has_accent(line)]):
            self.has_legacy_names = True
            if not self.code_page:
                self._notes.add(Note.ENCODING, self.label(path))
            elif any("\ufffd" in COMMENT.split(line)[0] for line in accented):
                raise InputError(
                    f"{self.label(path)} is not {self.code_page}. Name its code page, as in --encoding network=cp1252."
                )
        return lines

    def _respell(self, path: Path) -> Path | None:
        """The path on disk that differs from this one only in letter case or accents."""
        found = Path(path.anchor)
        for part in path.parts[1:]:
            if os.path.exists(found / part):  # noqa: PTH110 (Path.exists raises on an overlong name)
                found /= part
                continue
            alike = self._listing(found).get(_plain(part), [])
            matches = [match for match in alike if _caseless(match.name) == _caseless(part)] or alike
            if len(matches) > 1:
                raise InputError(f'"{part}" could be any of {listing(map(self.label, matches))}.')
            if not matches:
                return None
            found = matches[0]
        return found

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._listings:
            names = self._listings[folder] = {}
            try:
                for entry in sorted(folder.iterdir()):
                    names.setdefault(_plain(entry.name), []).append(entry)
            except OSError:
                pass  # not a folder that we may list, so nothing in it matches
        return self._listings[folder]


def _code_page(encoding: str | None) -> str | None:
    """A Unicode encoding is none, since such a file tells its own."""
    try:
        return (
            None if not encoding or "a".encode(encoding) != b"a" or "utf" in codecs.lookup(encoding).name else encoding
        )
    except LookupError:
        raise InputError(f'--encoding: "{encoding}" is not a text encoding.') from None


def is_unicode(data: bytes) -> bool:
    return data.isascii() or data.startswith(UTF16_MARKS) or data.decode(errors="ignore").encode() == data


def encode(text: str, code_page: str | None) -> bytes:
    """As `decode` read it from a file that is not Unicode."""
    if code_page:
        return text.encode(code_page, "replace")
    return codecs.charmap_encode(text, "replace", codecs.charmap_build(_WESTERN))[0]


def decode(data: bytes, code_page: str | None = None) -> str:
    if is_unicode(data):
        text = data.decode("utf-16" if data.startswith(UTF16_MARKS) else "utf-8", "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode(code_page, "replace") if code_page else data.decode("latin-1").translate(_WESTERN)
    # Files joined end to end keep their byte-order marks, and old editors end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def split_lines(text: str) -> list[str]:
    """Split at the line ends that the engine knows, which are fewer than `str.splitlines` does."""
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _has_accent(line: str) -> bool:
    return not COMMENT.split(line)[0].isascii()


def _is_not_folder(path: Path) -> bool:
    return os.path.exists(path) and not path.is_dir()  # noqa: PTH110 (Path.exists raises on a long name)


def _tidy(path: Path) -> Path:
    """Remove ".." without following links, as the engine does."""
    return Path(os.path.normpath(path))


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFD", name.casefold())


def _plain(name: str) -> str:
    return "".join(letter for letter in _caseless(name) if not unicodedata.combining(letter))
