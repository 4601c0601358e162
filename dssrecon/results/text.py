"""CSV that a spreadsheet can open without running a name as a formula."""

import re
from os import PathLike

import pandas as pd

# A quote that is already in front of such a start gets another, so that the guard can be taken off again.
_FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def guard(text: str) -> str:
    return _FORMULA.sub("'", text)


def unguard(text: str) -> str:
    return _GUARD.sub("", text)


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write UTF-8 with no index. Text that starts like a formula gets a leading quote."""
    texts = frame.select_dtypes(include=["object", "string", "category"]).columns
    guarded = {name: frame[name].map(lambda cell: guard(cell) if isinstance(cell, str) else cell) for name in texts}
    frame.assign(**guarded).to_csv(path, index=False, lineterminator="\n")
