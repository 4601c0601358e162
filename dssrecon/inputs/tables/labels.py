"""Columns of names and of phases."""

import re
import unicodedata

import numpy as np

from dssrecon.core.arrays import Ints
from dssrecon.core.readings import PhaseB
from dssrecon.inputs.tables.cells import distinct, matches
from dssrecon.inputs.tables.headers import plain
from dssrecon.inputs.tables.numbers import MISSING
from dssrecon.inputs.tables.sheet import Sheet

_ALL = re.compile(r"all|total|(3|three)[ -]?(p|ph|phases?|~)([ +/]*n)?")
# These may mean all three phases, or else only those that they name.
_WITH_NEUTRAL = re.compile(r"3[ +/]*n")
_RANGE = re.compile(r"(l?1|a|r) ?(-|\.\.+) ?(l?3|c|t)")
_PAIR = re.compile(r"(l?[12]|[abrs]) ?- ?(l?[23]|[bcst])")
_LETTERS = ("123", "abc", "rst", "ryb", "rwb")


def read_names(sheet: Sheet, name: str, *, missing_is_empty: bool = False) -> tuple[list[str], Ints]:
    """The different names in a column, and which of them each row has. An absent column is empty."""
    if name not in sheet.columns:
        return [""], np.zeros(len(sheet.rows), dtype=np.int64)
    text, codes = distinct(sheet.columns[name].cells.text())
    # ="007" and '007 keep a spreadsheet from making a number of a name.
    names = [
        re.sub(r"""^(?:="(.*)"|['=](\d+))$""", r"\1\2", unicodedata.normalize("NFC", cell)) for cell in text.to_pylist()
    ]
    if missing_is_empty:
        names = ["" if missing else cell for cell, missing in zip(names, matches(text, MISSING), strict=True)]
    if all(re.fullmatch(r"(\d+\.0)?", cell) for cell in names):  # whole numbers that were saved as floats
        names = [cell.removesuffix(".0") for cell in names]
    return names, codes


def read_buses(sheet: Sheet) -> tuple[list[str], Ints]:
    names, codes = read_names(sheet, "bus")
    sheet.refuse(np.array([not name for name in names])[codes], lambda _: "the bus is empty.")
    return names, codes


def read_phases(sheet: Sheet, name: str) -> tuple[list[tuple[int, ...]], Ints, PhaseB]:
    """As `read_names`, for sets of phases, and what B means among them. An empty cell gives none."""
    cells, codes = read_names(sheet, name, missing_is_empty=True)
    letters = [_letters(cell) for cell in cells]
    sheet.refuse(
        np.array(_doubtful([plain(cell) for cell in cells]))[codes],
        lambda row: f"{sheet.cell(name, row)} may or may not mean all three phases. Write 123, or name each, as in 13.",
    )
    phase_b = _phase_b(letters)
    alphabets = [alphabet for alphabet in _LETTERS if not (phase_b == "blue" and alphabet == "abc")]
    phases = [_numbered(found, alphabets) for found in letters]
    if "3" in cells and any(cell.isalnum() and cell[0].isalpha() for cell in cells) and not {"1", "2"} & set(cells):
        sheet.warnings.append(f"{sheet.name}: a bare 3 among letters was read as phase 3. For three phases, write 123.")
    if sheet.settings.table == "sensors":
        if {"0", "1"} <= set(cells) and "3" not in cells:
            sheet.warnings.append(
                f"{sheet.name}: phase 0 was read as all of a bus's phases. If they are numbered from 0, add 1 to each."
            )
        phases = [(1, 2, 3) if cell == "0" else found for cell, found in zip(cells, phases, strict=True)]
    bad = [
        found is None or (bool(cell) and not found and cell != "0") for cell, found in zip(cells, phases, strict=True)
    ]
    sheet.refuse(
        np.array(bad)[codes], lambda row: f"{sheet.cell(name, row)} names no phases. Write 1, 123, A, ABC or L2."
    )
    return [found or () for found in phases], codes, phase_b


def _phase_b(cells: list[str]) -> PhaseB:
    """B is the second of A, B, C, but the third of red, yellow, blue. This is what the column's other cells show."""
    used = {letter for cell in cells if re.fullmatch("[abcrstyw]+", cell) for letter in cell}
    if used & set("yw") or ("r" in used and not used & set("acst")):
        return "blue"
    return "unknown" if used == {"b"} else "second"


def _doubtful(cells: list[str]) -> list[bool]:
    """Beside L1-L2 or L2-L3, L1-L3 is a pair too. Beside 2N, 3N is a phase."""
    pairs = any(_PAIR.fullmatch(cell) and not _RANGE.fullmatch(cell) for cell in cells)
    numbered = any(re.fullmatch("2[ +/]*n", cell) for cell in cells)
    doubts = [pattern for pattern, settled in ((_RANGE, pairs), (_WITH_NEUTRAL, numbered)) if not settled]
    return [any(pattern.fullmatch(cell) for pattern in doubts) for cell in cells]


def _letters(cell: str) -> str:
    """One character for each phase, without the neutral."""
    text = re.sub(r"\.0$", "", plain(cell))
    return "123" if _ALL.fullmatch(text) else re.sub(r"^phases?|l(?=\d)|[ ,;.+/&_-]|n$", "", text)


def _numbered(letters: str, alphabets: list[str]) -> tuple[int, ...] | None:
    for alphabet in alphabets:
        if set(letters) <= set(alphabet) and len(set(letters)) == len(letters):
            return tuple(sorted(alphabet.index(letter) + 1 for letter in letters))
    return None
