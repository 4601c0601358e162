"""Find where a meter repeats one value for longer than chance allows."""

import numpy as np

from dssrecon.arrays import Floats, Ints

_LEAST_S = 3 * 3600
_LEAST_READINGS = 4
_FALSE_ALARM_CHANCE = 1e-3


def repeated_runs(values: Floats, step_s: float, *, frozen_s: float = np.inf) -> list[Ints]:
    """The rows of each such run. A series that never moves counts only if it lasts `frozen_s`."""
    (rows,) = np.nonzero(np.isfinite(values))
    starts = np.flatnonzero(np.diff(values[rows], prepend=np.nan))
    lengths = np.diff(starts, append=len(rows))
    least = frozen_s / step_s
    if len(starts) > 1:
        # A coarse meter repeats itself often. The longest run is left out, so that it cannot excuse itself.
        repeats = max(1 - (len(starts) - 1) / (len(rows) - lengths.max() + 1), 0.01)
        least = max(np.log(_FALSE_ALARM_CHANCE / len(rows)) / np.log(repeats), _LEAST_S / step_s)
    long = lengths >= max(least, _LEAST_READINGS)
    return [rows[start : start + length] for start, length in zip(starts[long], lengths[long], strict=True)]
