"""Read a run folder."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from dssrecon.errors import InputError
from dssrecon.results.finished import Finished
from dssrecon.results.text import read_csv

FORMAT_VERSION = 1
MARKER = "run.json"
SERIES = ("voltages", "customers", "branches", "injections")
RUN_FILES = (
    *(f"{name}.{ending}" for name in SERIES for ending in ("parquet", "csv")),
    *("snapshots.csv", "limits.csv", "bus_summary.csv", "branch_summary.csv", "feeder.json", "feeder.geojson"),
    *("generation.csv", "controls.csv", "report.html"),
)
TEXT_COLUMNS = (
    *("bus", "element", "id", "customer", "premises", "meter"),
    *("phases", "kind", "status", "verdict", "reason", "inverter", "control", "set_by", "likely_reason"),
)
CONTROL_COLUMNS = ["time", "control", "element", "position", "tap_ratio", "rated_kvar", "set_by"]


class Run(Finished):
    """A finished run. Its tables are read from its folder each time that they are asked for."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        super().__init__(folder, MARKER, FORMAT_VERSION, "a run folder")

    @property
    def ok(self) -> bool:
        """Whether every snapshot that has a head reading was solved."""
        return not self.summary["failed"]

    def voltages(self, buses: Sequence[str] | None = None) -> pd.DataFrame:
        return self._long("voltages", "bus", buses)

    def customers(self, ids: Sequence[str] | None = None) -> pd.DataFrame:
        """The voltage across each customer's own connection, and its net power."""
        return self._long("customers", "id", ids)

    def branches(self, elements: Sequence[str] | None = None) -> pd.DataFrame:
        return self._long("branches", "element", elements)

    def injections(self, buses: Sequence[str] | None = None) -> pd.DataFrame:
        return self._long("injections", "bus", buses)

    def snapshots(self) -> pd.DataFrame:
        return self._csv("snapshots")

    def bus_summary(self) -> pd.DataFrame:
        return self._csv("bus_summary")

    def branch_summary(self) -> pd.DataFrame:
        return self._csv("branch_summary")

    def limits(self) -> pd.DataFrame:
        """Voltage-limit statistics for each customer and week."""
        return self._csv("limits")

    def generation(self) -> pd.DataFrame:
        """The energy that each contract of PV, a generator or storage gave, and what was curtailed."""
        return self._csv("generation")

    def controls(self) -> pd.DataFrame:
        """The position of each tap changer and switched capacitor in each snapshot. Empty if none was followed."""
        followed = (self.folder / "controls.csv").is_file()
        return self._csv("controls") if followed else pd.DataFrame(columns=CONTROL_COLUMNS)

    def _long(self, name: str, key: str, wanted: Sequence[str] | None) -> pd.DataFrame:
        wanted = [wanted] if isinstance(wanted, str) else wanted
        if self.info["parameters"]["format"] == "csv":
            frame = self._csv(name)
            return frame if wanted is None else frame[frame[key].isin(wanted)].reset_index(drop=True)
        filters = None if wanted is None else [(key, "in", [*wanted, ""])]  # pyarrow refuses an empty list
        frame = pd.read_parquet(self._path(f"{name}.parquet"), filters=filters)
        return frame.astype(dict.fromkeys(frame.select_dtypes("float32"), float))

    def _csv(self, name: str) -> pd.DataFrame:
        return read_csv(self._path(f"{name}.csv"), TEXT_COLUMNS, self.info["time_zone"])

    def _path(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            keep = self.info["parameters"]["keep"]
            left_out = keep == "summaries" or (keep == "customers" and name.startswith("branches"))
            why = f": it was run with --keep {keep}." if left_out else ". Run the case again to get it."
            raise InputError(f"{self.folder} has no {name}{why}")
        return self.folder / name
