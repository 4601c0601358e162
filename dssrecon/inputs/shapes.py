"""The built-in daily shapes. The paper prints none: these are our own, and are not fitted to any data."""

import numpy as np

from dssrecon.arrays import Floats

# A night trough, a breakfast rise, a lunch shoulder and an evening peak.
_RESIDENTIAL = (
    *(0.50, 0.42, 0.38, 0.36, 0.36, 0.39, 0.48, 0.62, 0.65, 0.61, 0.60, 0.63),
    *(0.68, 0.66, 0.61, 0.60, 0.65, 0.77, 0.92, 1.00, 0.97, 0.89, 0.77, 0.62),
)
# Stand-by load at night and a plateau through opening hours.
_COMMERCIAL = (
    *(0.33, 0.32, 0.31, 0.31, 0.32, 0.35, 0.43, 0.58, 0.79, 0.93, 0.99, 1.00),
    *(0.96, 0.93, 0.96, 0.95, 0.91, 0.83, 0.69, 0.56, 0.47, 0.41, 0.37, 0.35),
)


def _sun(sharpness: float) -> Floats:
    """A clear day of 14 hours, at the middle of each hour.

    It is centred on 12:30, between solar noon in winter time and in summer time.
    """
    from_noon_h = np.arange(24) + 0.5 - 12.5
    height = np.where(np.abs(from_noon_h) < 7, np.cos(np.pi * from_noon_h / 14), 0.0)
    return np.round(height**sharpness, 2)


def built_in_shapes() -> dict[str, Floats]:
    """The four standard classes, each with a peak of 1."""
    return {
        "residential": np.array(_RESIDENTIAL),
        "commercial": np.array(_COMMERCIAL),
        "pv_small": _sun(2.0),
        "pv_large": _sun(1.6),  # broader: less shading, and inverters that clip the peak
    }
