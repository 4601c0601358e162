"""Random homes, for any period."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from dssrecon.core.arrays import Complexes, Floats

ROOF_KW = 5.0


def persistent(random: np.random.Generator, memory: float, *shape: int) -> Floats:
    """Normal, with a variance of 1, and this correlation from one snapshot to the next."""
    return np.asarray(lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.standard_normal(shape), axis=0))


def draw_homes(time: pd.DatetimeIndex, mean_kw: Floats, random: np.random.Generator) -> tuple[Complexes, Floats]:
    """Each home's log-normal demand, and the output of a roof."""
    hour = (time.hour + time.minute / 60).to_numpy()
    day = 1 + 0.45 * np.cos(2 * np.pi * (hour[:, None] - random.normal(18, 2, len(mean_kw))) / 24)
    p_kw = mean_kw * day * np.exp(0.75 * persistent(random, 0.7, *day.shape) - 0.75**2 / 2)
    sky = (0.6 + 0.2 * persistent(random, 0.97, len(time))).clip(0.1, 1)
    sun = np.cos(np.pi * (hour - 12.5) / 13).clip(0) ** 2 * sky
    return p_kw * (1 + 1j * random.normal(0.3, 0.07, day.shape)), ROOF_KW * sun
