"""The rows of a text file of any size, piece by piece, with only one of their cells looked at."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools
from dssrecon.errors import InputError
from dssrecon.inputs.tables.cells import Arrow
from dssrecon.inputs.tables.delimited import stated_encoding
from dssrecon.inputs.tables.settings import Settings

_PIECE_BYTES = 1 << 22
_MOST_LINES = 10  # of one cell. Past that, its quote was left open.


def pieces(file: IO[bytes], name: str, settings: Settings) -> Iterator[bytes]:
    """Each ends a line, with \\n. Text of a known encoding comes as UTF-8 with its mark, and any other as it is."""
    data = file.read(_PIECE_BYTES)
    encoding = stated_encoding(data, settings)
    try:
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    except LookupError:
        raise InputError(f'--encoding: "{encoding}" is not a text encoding.') from None
    rest = codecs.BOM_UTF8 if decoder else b""
    while data:
        following = file.read(_PIECE_BYTES)
        try:
            text = rest + (decoder.decode(data, not following).encode() if decoder else data)
        except UnicodeError:
            advice = f"Save it as UTF-8, or name its encoding, as in {settings.flag('encoding', 'cp1250')}."
            raise InputError(f"{name}: the text is not {encoding}. {advice}") from None
        # A last \r may be half of a line's end.
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1 if following else len(text)
        if not end and len(text) > 4 * _PIECE_BYTES:
            raise InputError(f"{name}: is not a table, since it has no lines.")
        text, rest, data = text[:end], text[end:], following
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if text:
            yield text if text.endswith(b"\n") else text + b"\n"


def rows_of(texts: Iterator[bytes], separator: str) -> Iterator[Arrow]:
    """For each piece, its rows with their line ends. A quoted cell may hold a line break."""
    opening = re.compile(rb'(?:^|[%b]) *"(?:[^"]|"")*$' % separator.encode())
    piece, rest = next(texts, None), b""
    while piece is not None:
        text, following = rest + piece, next(texts, None)
        characters = np.frombuffer(text, np.uint8)
        edges = np.r_[0, np.flatnonzero(characters == ord("\n")) + 1]
        kept, count = np.ones(len(edges), bool), len(edges) - 1
        if b'"' in text:
            quotes = np.diff(np.searchsorted(np.flatnonzero(characters == ord('"')), edges))
            odd, closed = np.flatnonzero(quotes % 2).tolist(), -1
            for line, closing in zip(odd, [*odd[1:], None], strict=False):
                if line == closed or not opening.search(text[edges[line] : edges[line + 1]]):
                    continue
                if closing is not None and closing - line < _MOST_LINES:
                    kept[line + 1 : closing + 1], closed = False, closing
                elif closing is None and following is not None and count - line < _MOST_LINES:
                    kept[line + 1 :] = False
        edges = edges[kept].astype(np.int64)
        yield pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, [None, pa.py_buffer(edges), pa.py_buffer(text)])
        rest = text[int(edges[-1]) :]
        piece = following


def cells_at(rows: Arrow, place: int, separator: str) -> Arrow:
    """As they are written, with any quotes and line end. Null in a row that is too short."""
    parts = pc.split_pattern(rows, separator, max_splits=place + 1)
    starts = parts.offsets.to_numpy()
    cells = parts.values.take(pa.array(starts[:-1] + place, mask=np.diff(starts) <= place))
    if (quoted := pc.match_substring(rows, '"')).true_count:
        cell = rf' *"(?:[^"]|"")*"[^{separator}]*|[^{separator}]*'
        found = pc.extract_regex(rows.filter(quoted), rf"^(?:(?:{cell})[{separator}]){{{place}}}(?P<cell>{cell})")
        cells = pc.replace_with_mask(cells, quoted, pc.struct_field(found, "cell"))
    return cells


def are_blank(rows: Arrow) -> Bools:
    return ~np.asarray(pc.match_substring_regex(rows, r'[^\s,;|"]'))


def text_of(cell: bytes | None) -> str:
    try:
        text = (cell or b"").decode().strip()
    except UnicodeError:
        text = (cell or b"").decode("cp1252", errors="replace").strip()
    return text[1:-1].replace('""', '"').strip() if len(text) > 1 and text[0] == text[-1] == '"' else text
