"""Read the folder that `headroom` writes."""

import math
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from typing import Any

import pandas as pd

from dssrecon.core.words import counted, volts
from dssrecon.errors import Faults
from dssrecon.results.finished import Finished
from dssrecon.results.text import read_csv

FORMAT_VERSION = 1
MARKER = "headroom.json"
FILES = ("headroom.csv", "hosting_curve.csv", "remedies.csv", "feeder.json", "feeder.geojson", "report.html")
SETTINGS = ("ignore_ratings", "pv_shaped", "pv_kw", "charger_kw", "remedies")
PV_KW, CHARGER_KW = 5.0, 7.4
_TEXT_COLUMNS = (
    *("id", "meter", "bus", "phases", "kind", "remedy", "options", "model_edits"),
    *(
        f"{way}_{name}"
        for way in ("export", "import")
        for name in ("limit", "where", "bus", "phase", "safe_limit", "safe_where")
    ),
)


class Headroom(Finished):
    """A finished headroom study. Its tables are read from its folder each time that they are asked for."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        super().__init__(folder, MARKER, FORMAT_VERSION, "a headroom study's folder")

    @property
    def ok(self) -> bool:
        """Whether every snapshot that has a head reading was solved."""
        return not self.summary["failed"]

    def customers(self) -> pd.DataFrame:
        """What each customer alone can add, and what stops more."""
        return self._csv("headroom")

    def curve(self) -> pd.DataFrame:
        """What fits when many customers add PV or a charger at once."""
        return self._csv("hosting_curve")

    def remedies(self) -> pd.DataFrame:
        """The best comes first."""
        return self._csv("remedies")

    def _csv(self, name: str) -> pd.DataFrame:
        return read_csv(self.folder / f"{name}.csv", _TEXT_COLUMNS, self.info["time_zone"])


def check_settings(settings: Mapping[str, Any]) -> None:
    faults = Faults()
    for name in ("pv_kw", "charger_kw"):
        if not (isinstance(kw := settings.get(name, 1.0), Real) and 0 < float(kw) < math.inf):
            faults.append(f"--{name.replace('_', '-')} must be a number above 0, not {kw!r}.")
    faults.raise_if_any()


def effect(remedy: Mapping[Any, Any]) -> str:
    """A row of remedies.csv in words."""
    was, now = remedy["customers_failing_before"], remedy["customers_failing_after"]
    failing = f"{counted(now, 'customer')} fail{'s' * (now == 1)}" if now else "no customer fails"
    failing += f", as against {was:,}" if was != now else ""
    span = f"{volts(remedy['vm_min_volt_after'])} and {volts(remedy['vm_max_volt_after'])}"
    export, draw, least_export, least_draw = (
        f"{remedy[f'{name}_kw_after']:.1f} kW (now {remedy[f'{name}_kw_before']:.1f})"
        for name in ("export", "import", "export_least", "import_least")
    )
    return (
        f"By the estimate, {failing}. Voltages lie between {span}. The median customer has room to export {export}, or "
        f"import {draw}. The tightest have {least_export} and {least_draw}."
    )
