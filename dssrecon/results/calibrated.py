"""Read a calibration's folder."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.core.calibration import FORMAT_VERSION, MARKER
from dssrecon.errors import InputError
from dssrecon.results.folder import is_ours
from dssrecon.results.text import read_csv

_TEXT_COLUMNS = ("kind", "name", "recorded", "found", "bus", "evidence", "note", "id", "meter", "phases", "class")


class Calibrated:
    """A finished calibration. Give it, or its folder, as a case's `calibration`."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        if not is_ours(self.folder, MARKER):
            raise InputError(f"{folder} is not a calibration: it has no {MARKER} that dssrecon wrote.")
        self.info: dict[str, Any] = json.loads((self.folder / MARKER).read_text(encoding="utf-8"))
        if self.info["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a later dssrecon, in a newer format. Upgrade to open it.")

    def __repr__(self) -> str:
        return f"Calibrated({str(self.folder)!r})"

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def summary(self) -> dict[str, Any]:
        return dict(self.info["summary"])

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.info["warnings"])

    @property
    def network(self) -> Path:
        """The corrected model."""
        return self.folder / str(self.info["model"])

    def changes(self) -> pd.DataFrame:
        return self._table("changes")

    def doubts(self) -> pd.DataFrame:
        return self._table("doubts")

    def contracts(self) -> pd.DataFrame:
        return self._table("contracts")

    def meters(self) -> pd.DataFrame:
        return self._table("meters")

    def _table(self, name: str) -> pd.DataFrame:
        return read_csv(self.folder / f"{name}.csv", _TEXT_COLUMNS, None)
