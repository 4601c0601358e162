"""Read a calibration's folder."""

from os import PathLike
from pathlib import Path

import pandas as pd

from dssrecon.core.calibration import FORMAT_VERSION, MARKER
from dssrecon.results.finished import Finished
from dssrecon.results.text import read_csv

_TEXT_COLUMNS = ("kind", "name", "recorded", "found", "bus", "evidence", "note", "id", "meter", "phases", "class")


class Calibrated(Finished):
    """A finished calibration. Give it, or its folder, as a case's `calibration`."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        super().__init__(folder, MARKER, FORMAT_VERSION, "a calibration")

    def __fspath__(self) -> str:
        return str(self.folder)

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
