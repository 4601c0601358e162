"""Check each kind of change on the steps that the fit did not see."""

from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.studies.calibrate.response import Response

# A change that the voltages may be blind to moves their error by chance.
_SLACK = 1.005
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Errors:
    """Root mean squares, NaN where there is nothing to judge by."""

    volt: float  # of the meters' voltages, from the head's readings and the meters' power
    moving_volt: float  # the same about each one's own mean
    head_kw: float  # of the head's power, from the meters', about its mean
    by_reading: dict[tuple[str, int], float]  # by its place and its own label

    def no_worse_than(self, other: "Errors", *, blind: bool) -> bool:
        """A right change may uncover a lasting error that a later one mends, so either voltage error will do."""
        pairs = [(self.volt, other.volt), (self.moving_volt, other.moving_volt)]
        slack = _SLACK if blind else 1 - _ROUNDING
        return any(now <= slack * before for now, before in pairs if np.isfinite(now)) or not (
            np.isfinite(self.volt) or self.head_kw > slack * other.head_kw
        )


def held_out_errors(response: Response, gains: Floats | None = None) -> Errors:
    history = response.history
    count, is_volt, rows = len(history.readings), history.readings.is_voltage, history.held_out
    volt = (history.values - response.estimated[:, :count])[rows]
    if gains is not None:
        of_head = gains[is_volt & history.at_head]
        volt = volt - (gains - (of_head.mean() if of_head.size else 0.0)) * response.level[:count]
    volt[:, history.at_head] = np.nan
    is_p = history.at_head & (history.readings.of("quantity", object) == "p_kw")
    power = (history.values - response.expected[:, :count])[rows][:, is_p]
    moving = (float(_root_mean_square(one - _mean(one, 0), None)) for one in (volt, power))
    each = {(one.place, one.phase): own for one, own in zip(history.readings, _root_mean_square(volt, 0), strict=True)}
    return Errors(float(_root_mean_square(volt, None)), next(moving), next(moving), each)


def _mean(values: Floats, axis: int | None) -> Floats:
    count = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(count, count, np.nan))


def _root_mean_square(values: Floats, axis: int | None) -> Floats:
    return np.sqrt(_mean(values**2, axis))
