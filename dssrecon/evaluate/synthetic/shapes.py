"""The truth's daily shapes. The paper prints none: these are our own, and are not those of the estimator."""

import numpy as np
import pandas as pd

from dssrecon.arrays import Floats

# By class, a weekday and a weekend day, at the middle of each hour.
_LOAD = {
    "residential": (
        (
            *(0.40, 0.33, 0.30, 0.29, 0.29, 0.32, 0.45, 0.66, 0.60, 0.47, 0.44, 0.48),
            *(0.56, 0.54, 0.46, 0.45, 0.51, 0.64, 0.82, 0.96, 1.00, 0.91, 0.73, 0.53),
        ),
        (
            *(0.47, 0.38, 0.33, 0.30, 0.29, 0.30, 0.33, 0.41, 0.54, 0.66, 0.72, 0.79),
            *(0.84, 0.76, 0.65, 0.61, 0.62, 0.70, 0.83, 0.94, 0.95, 0.86, 0.73, 0.58),
        ),
    ),
    "commercial": (
        (
            *(0.27, 0.26, 0.26, 0.26, 0.27, 0.29, 0.36, 0.52, 0.80, 0.96, 1.00, 0.98),
            *(0.84, 0.80, 0.93, 0.97, 0.95, 0.90, 0.76, 0.57, 0.43, 0.36, 0.31, 0.28),
        ),
        (
            *(0.27, 0.26, 0.26, 0.25, 0.25, 0.26, 0.29, 0.35, 0.47, 0.60, 0.67, 0.68),
            *(0.63, 0.54, 0.50, 0.49, 0.48, 0.47, 0.45, 0.42, 0.38, 0.34, 0.30, 0.28),
        ),
    ),
}
_SUN_SHARPNESS = {"pv_small": 1.5, "pv_large": 1.2}
# The paper shifts no PV in time, so noon is where the estimator has it. The day is October's.
_NOON_H = 12.5
_DAYLIGHT_H = 12.0

CLASS_NAMES = (*_LOAD, *_SUN_SHARPNESS)


def shape(name: str, middle: pd.DatetimeIndex) -> Floats:
    """A class's power at these times, as a share of its weekly peak."""
    hour = np.asarray(middle.hour + middle.minute / 60 + middle.second / 3600)
    if name in _SUN_SHARPNESS:
        height = np.cos(np.pi * np.clip((hour - _NOON_H) / _DAYLIGHT_H, -0.5, 0.5)).round(12)
        return np.asarray(height ** _SUN_SHARPNESS[name])
    weekday, weekend = (np.interp(hour, np.arange(24) + 0.5, day, period=24) for day in _LOAD[name])
    return np.asarray(np.where(middle.dayofweek < 5, weekday, weekend))
