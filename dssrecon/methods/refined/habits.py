"""What is expected of each load: by its contract, or by the habits that a calibration learned."""

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.core.customer import tan_phi
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.generation import Generation

# How far the whole load strays from its mean day: by a share, and by an appliance or two for each kW.
_DAY_SD_SHARE, _DAY_APPLIANCE_KW = 0.25, 2.0
_LEAST_DARK_HOURS = 4


def load_shares(problem: Problem) -> Floats:
    """Each load's share: by its learned mean, or else its annual energy, or else its capacity, at the same rate."""
    size, customers = problem.loads.capacity_kw, problem.loads.customers
    annual_kwh = [np.nan if one.annual_kwh is None else one.annual_kwh for one in customers]
    learned_kw = [np.mean(one.hourly_kw) if one.hourly_kw else np.nan for one in customers]
    for better in np.array([annual_kwh, learned_kw]):
        known = np.isfinite(better)
        if better[known].sum() > 0 and size[known].sum() > 0:
            size = size * better[known].sum() / size[known].sum()
            # A home that stood empty last year may not now.
            size = np.where(known, np.maximum(better, 0.02 * size), size)
    return size / float(size.sum())


def reactive_ratios(problem: Problem) -> Floats:
    """Each load's Q over P."""
    pairs = zip(problem.loads.customers, tan_phi(problem.loads.power_factor), strict=True)
    return np.array([stated if one.q_over_p is None else one.q_over_p for one, stated in pairs], float)


def usual_day(problem: Problem, rest_kw: Floats, generation: Generation) -> tuple[Floats, Floats]:
    """By hour, the whole load and its variance, which is infinite where no calibration gives it.

    The season may be another than the calibration's, so the learned day is scaled to this period's nights.
    """
    day_kw = np.array([one.hourly_kw or (0.0,) * 24 for one in problem.loads.customers]).sum(axis=0)
    dark = problem.metered[problem.daylight.dark()[problem.metered]]
    if not day_kw.all() or len(dark) * problem.head.timeline.step_s < _LEAST_DARK_HOURS * 3600:
        return np.zeros(24), np.full(24, np.inf)
    dark = dark[:: len(dark) // 500 + 1]
    night_kw = rest_kw[dark] + generation.expected(dark, generation.recorded_yields).mean_kw.sum(axis=1)
    day_kw *= max(night_kw.mean(), 0) / day_kw[problem.hour[dark]].mean()
    return day_kw, np.where(day_kw > 0, (_DAY_SD_SHARE * day_kw) ** 2 + _DAY_APPLIANCE_KW * day_kw, np.inf)
