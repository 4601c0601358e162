"""What the dark hours teach: with no PV, the head's P and Q are the load's own."""

from dataclasses import dataclass, replace

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.customer import tan_phi

_NOISE_KW = 0.02
# Before any data: the slope is the assumed one, and the offset (cables, electronics) is zero, give or take these.
_SLOPE_SD = 0.3
_OFFSET_SD_SHARE = 0.15
_SCATTER_SHARE = 0.03
# Readings follow on from each other, so this many count as one.
_READINGS_PER_FACT = 4
# By day, other appliances run: Q over P may differ from the night's by this much.
DAY_RATIO_SD = 0.03
# And by this much, where plants with no meter run through the night.
_HIDDEN_RATIO_SD = 0.06
_LOAD_PER_KVAR_SD = 0.4  # as a share of the assumed one
_LEAST_READINGS = 8


@dataclass(frozen=True)
class ReactiveLine:
    """The load's Q is `slope` P + `offset_kvar`, with a variance of `scatter_kvar` times P."""

    slope: float
    offset_kvar: float
    scatter_kvar: float
    ratio_sd: float = DAY_RATIO_SD  # how far Q over P may be off for hours on end

    def implied_load(self, q_kvar: Floats, near_kw: Floats) -> tuple[Floats, Floats]:
        """The load in kW that Q implies, and its variance for a load near `near_kw`: infinite if Q says nothing."""
        slope = self.slope if abs(self.slope) > 1e-3 else np.nan
        load_kw = (q_kvar - self.offset_kvar) / slope
        variance = (self.scatter_kvar * near_kw + (self.ratio_sd * near_kw) ** 2) / slope**2
        return np.nan_to_num(load_kw), np.where(np.isnan(load_kw), np.inf, variance)


@dataclass(frozen=True)
class Hidden:
    """What generators and storage with no meter give together, in kW."""

    mean_kw: float
    mean_sd_kw: float
    sd_kw: float  # from one snapshot to the next
    least_kw: float
    most_kw: float


def night_line(p_kw: Floats, q_kvar: Floats, power_factor: float) -> ReactiveLine:
    """From the head's readings in the dark."""
    assumed_slope = float(tan_phi(np.array(power_factor)))
    usual_kw = usual_load_kw(p_kw[p_kw > 0]) if (p_kw > 0).any() else 1.0
    return fit_reactive_line(p_kw, q_kvar, assumed_slope=assumed_slope, usual_kw=usual_kw)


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


def fit_behind_plants(
    p_kw: Floats, q_kvar: Floats, hidden: Hidden, *, assumed_slope: float, usual_kw: float
) -> tuple[ReactiveLine, float]:
    """The same line where plants blur P, and their mean power. They leave Q alone, so P is regressed on it."""
    known = np.isfinite(p_kw + q_kvar)
    p_kw, q_kvar, mean_kw = p_kw[known], q_kvar[known], hidden.mean_kw
    given_kw, share = np.zeros_like(p_kw), 1.0
    if len(p_kw) >= _LEAST_READINGS and assumed_slope > _SCATTER_SHARE:
        p, q = p_kw - p_kw.mean(), q_kvar - q_kvar.mean()
        unexplained = max(p @ p - (p @ q) ** 2 / max(q @ q, 1e-12), 1e-12) / len(p)
        weight = 2 * _READINGS_PER_FACT * unexplained * (assumed_slope / _LOAD_PER_KVAR_SD) ** 2
        kw_per_kvar = (p @ q + weight / assumed_slope) / (q @ q + weight)
        share = hidden.sd_kw**2 / (hidden.sd_kw**2 + (_SCATTER_SHARE * usual_kw / assumed_slope) ** 2)
        given_kw = share * (kw_per_kvar * q - p)
        # The load's line passes near the origin, and the plants keep within their capacity.
        trust = hidden.mean_sd_kw**2 / (hidden.mean_sd_kw**2 + (_OFFSET_SD_SHARE * usual_kw / assumed_slope) ** 2)
        mean_kw += trust * (kw_per_kvar * q_kvar.mean() - p_kw.mean() - mean_kw)
        low_kw, high_kw = np.array([hidden.least_kw, hidden.most_kw]) - np.quantile(given_kw, [0.05, 0.95])
        mean_kw = float(np.median([low_kw, mean_kw, high_kw]).clip(hidden.least_kw, hidden.most_kw))
    line = fit_reactive_line(p_kw + mean_kw + given_kw, q_kvar, assumed_slope=assumed_slope, usual_kw=usual_kw)
    scatter_kvar = max(line.scatter_kvar, share * _SCATTER_SHARE**2 * usual_kw)
    return replace(line, scatter_kvar=scatter_kvar, ratio_sd=max(DAY_RATIO_SD, share * _HIDDEN_RATIO_SD)), mean_kw


def usual_load_kw(p_kw: Floats) -> float:
    """A scale for the head's power that neither export nor a bad reading spoils."""
    return max(float(np.nanmedian(np.abs(p_kw))), 0.1)


def base_load_kw(night_kw: Floats) -> float:
    """The least that the feeder usually draws, or zero with no import to tell by."""
    return float(np.quantile(night_kw[night_kw > 0], 0.05)) if (night_kw > 0).any() else 0.0


def exports_at_night(p_kw: Floats, dark: Bools) -> bool:
    """Whether it mostly does, which PV cannot."""
    return bool((p_kw[dark] < -_NOISE_KW).sum() > (p_kw[dark] >= -_NOISE_KW).sum())
