"""Marks in headers that have a meaning only as a set: B is phase 3 beside R and Y, and a dash a sign beside a plus."""

import re
from collections.abc import Sequence
from functools import lru_cache

from dssrecon.inputs.tables.headers import plain

_PHASES = ("l1", "l2", "l3")
_SETS = {
    _PHASES: ("r s t", "r y b", "r w b", "red yellow blue", "red white blue"),
    ("import", "export"): ("+ -", "+ \u2212", "in out", "del rec", "imp exp", "fwd rev", "ai ae", "e1 b1"),
    ("t1", "t2"): ("high low", "normal low", "hp hc"),
}
_BETWEEN_PHASES = ("12 23 31", "12 23 13", "l12 l23 l31", "ab bc ca", "ab bc ac", "a-b b-c c-a", "l1-l2 l2-l3 l3-l1")


@lru_cache(maxsize=64)
def spelt_out(headers: tuple[str, ...], *, line_to_line: bool) -> list[str]:
    """The headers, with each whole set of marks in words that need no others."""
    texts, spelt = [plain(header) for header in headers], list(headers)
    sets = [(words, marks) for words, spellings in _SETS.items() for marks in spellings]
    sets += [(_PHASES, marks) for marks in _BETWEEN_PHASES if line_to_line]
    # Q1 to Q3 are quadrants, unless P goes by the same numbers and there is no fourth.
    if _marked(texts, ("p1", "p2", "p3")) and not _marked(texts, ("q1", "q4")):
        sets.append((("q l1", "q l2", "q l3"), "q1 q2 q3"))
    for words, marks in sets:
        found = _marked(texts, marks.split())
        for at, text in enumerate(texts):
            if text in found:
                before, number, after = found[text]
                if before.endswith(("(", "[")) and after.startswith((")", "]")):
                    before, after = before[:-1], after[1:]
                whole = plain(f"{before} {words[number]} {after}")
                if "+" in marks:  # A+ is active power, and not phase A
                    whole = re.sub(r"\ba(?= ..port)|(?<=^..port )a\b", "p", whole)
                spelt[at] = texts[at] = whole
    return spelt


def _marked(texts: Sequence[str], marks: Sequence[str]) -> dict[str, tuple[str, int, str]]:
    """Those that differ only by these marks, each as what stands before, the mark's number, and what stands after."""
    first = re.escape(marks[0])
    if marks[0][0].isalnum():  # a word of its own, or joined to a symbol, as in VR
        first = rf"(?:(?<![^\W_])|(?<=^[uvip])){first}(?![^\W_])"
    present, found = set(texts), dict[str, tuple[str, int, str]]()
    for text in texts:
        for mark in re.finditer(first, text):
            before, after = text[: mark.start()], text[mark.end() :]
            if all(before + other + after in present for other in marks):
                found |= {before + other + after: (before, number, after) for number, other in enumerate(marks)}
    return found
