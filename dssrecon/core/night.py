"""What the dark hours teach: with no PV, the head's P and Q are the load's own."""

from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.customer import CLASSES
from dssrecon.core.readings import Profiles

_DARK_SHARE = 0.02
_NOISE_KW = 0.02
# Before any data: the slope is the assumed one, and the offset (cables, electronics) is zero, give or take these.
_SLOPE_SD = 0.3
_OFFSET_SD_SHARE = 0.15
_SCATTER_SHARE = 0.03
# Readings follow on from each other, so this many count as one.
_READINGS_PER_FACT = 4
# By day, other appliances run: Q over P may differ from the night's by this much.
DAY_RATIO_SD = 0.03


@dataclass(frozen=True)
class ReactiveLine:
    """The load's Q is `slope` P + `offset_kvar`, with a variance of `scatter_kvar` times P."""

    slope: float
    offset_kvar: float
    scatter_kvar: float

    def implied_load(self, q_kvar: Floats, near_kw: Floats) -> tuple[Floats, Floats]:
        """The load in kW that Q implies, and its variance for a load near `near_kw`: infinite if Q says nothing."""
        slope = self.slope if abs(self.slope) > 1e-3 else np.nan
        load_kw = (q_kvar - self.offset_kvar) / slope
        variance = (self.scatter_kvar * near_kw + (DAY_RATIO_SD * near_kw) ** 2) / slope**2
        return np.nan_to_num(load_kw), np.where(np.isnan(load_kw), np.inf, variance)


def dark_hours(profiles: Profiles, pv_classes: tuple[str, ...] = ()) -> Bools:
    """For each of the 24, whether every class of PV is off."""
    shapes = np.array([profiles.shapes[name] for name in {*CLASSES["pv"], *pv_classes}])
    return np.asarray((shapes <= _DARK_SHARE * shapes.max(axis=1, keepdims=True)).all(axis=0))


def fit_reactive_line(p_kw: Floats, q_kvar: Floats, *, assumed_slope: float, usual_kw: float) -> ReactiveLine:
    """Bayesian regression on readings without PV. With few of them it stays near the assumed power factor."""
    known = np.isfinite(p_kw + q_kvar) & (p_kw > 0)
    p_kw, q_kvar = p_kw[known], q_kvar[known]
    prior = np.array([assumed_slope, 0.0])
    prior_precision = np.diag([_SLOPE_SD**-2, (_OFFSET_SD_SHARE * usual_kw) ** -2])
    design = np.column_stack([p_kw, np.ones_like(p_kw)])
    assumed_kvar = _SCATTER_SHARE**2 * usual_kw
    line, scatter_kvar = prior, assumed_kvar
    for _ in range(3):
        weighted = design.T / (scatter_kvar * np.maximum(p_kw, 0.1 * usual_kw) * _READINGS_PER_FACT)
        line = prior + np.linalg.solve(weighted @ design + prior_precision, weighted @ (q_kvar - design @ prior))
        squares = ((q_kvar - design @ line) ** 2).sum()
        scatter_kvar = (squares + 2 * assumed_kvar * usual_kw) / (p_kw.sum() + 2 * usual_kw)
    return ReactiveLine(float(line[0]), float(line[1]), float(scatter_kvar))


def usual_load_kw(p_kw: Floats) -> float:
    """A scale for the head's power that neither export nor a bad reading spoils."""
    return max(float(np.nanmedian(np.abs(p_kw))), 0.1)


def base_load_kw(night_kw: Floats) -> float:
    """The least that the feeder usually draws, or zero with no import to tell by."""
    return float(np.quantile(night_kw[night_kw > 0], 0.05)) if (night_kw > 0).any() else 0.0


def exports_at_night(p_kw: Floats, dark: Bools) -> bool:
    """Whether it mostly does, which PV cannot."""
    return bool((p_kw[dark] < -_NOISE_KW).sum() > (p_kw[dark] >= -_NOISE_KW).sum())
