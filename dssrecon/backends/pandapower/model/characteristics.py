"""Impedances that follow the tap, as pandapower 2 stored them. Taps stand still, so each becomes one number."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.backends.pandapower.model.tables import labels
from dssrecon.core.model import Net
from dssrecon.errors import InputError

CLASSES = ("Characteristic", "SplineCharacteristic")
_FLAG, _SUFFIX = "tap_dependent_impedance", "_characteristic"


def curve(kind: str, stored: Mapping[str, Any]) -> Callable[[float], Any]:
    """From a stored object's plain data."""

    def value(at: float) -> Any:
        from scipy.interpolate import PchipInterpolator, interp1d

        x, y, options = stored["x_vals"], stored["y_vals"], {**stored, **stored.get("kwargs", {})}
        if kind == "Characteristic":
            return np.interp(at, x, y)
        if stored.get("interpolator_kind") == "Pchip":
            return PchipInterpolator(x, y, extrapolate=options.get("extrapolate"))(at)
        beyond = options.get("fill_value", "extrapolate")
        beyond = tuple(beyond) if isinstance(beyond, list) else beyond
        return interp1d(x, y, kind=options.get("kind", "quadratic"), bounds_error=False, fill_value=beyond)(at)

    return value


def fix_impedances(net: Net, where: str) -> None:
    """Change `net`. Raises `InputError` for a characteristic that gives no value."""
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        if _FLAG not in rows:
            continue
        columns = [column for column in rows if str(column).startswith("vk") and column.endswith(_SUFFIX)]
        for index in rows.index[rows[_FLAG].eq(True)]:
            for column in (column for column in columns if pd.notna(rows.at[index, column])):
                try:
                    follows = net.characteristic.object.at[int(rows.at[index, column])]
                    percent = float(np.asarray(follows(rows.at[index, "tap_pos"])).item())
                except (AttributeError, KeyError, TypeError, ValueError):
                    percent = np.nan
                if not np.isfinite(percent):
                    raise InputError(
                        f"{where}: the {column} of {labels(net, table, rows.loc[[index]])[0]} gives no value at its "
                        f"tap. Put that value in {column.removesuffix(_SUFFIX)}, and set {_FLAG} to False."
                    )
                rows.loc[index, column.removesuffix(_SUFFIX)] = percent
        net[table] = rows.drop(columns=[_FLAG, *columns])
    if "characteristic" in net:
        del net["characteristic"]
