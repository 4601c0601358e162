"""Bands and probabilities from a few draws, which are the first axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.results.judge import Values

# Each draw's margin is blurred by this share of their spread, so that a few give a probability without steps.
_BLUR_SHARE = 0.5


def band_of(drawn: Values) -> Floats:
    """The 5 % point, the median and the 95 % point."""
    return np.asarray(np.quantile(drawn, (0.05, 0.5, 0.95), axis=0, method="weibull"), float)


def fail_probability(margins: Iterable[Values]) -> Floats:
    """That any of these margins is negative."""
    passing: Any = 1.0
    for margin in margins:
        blur = np.maximum(_BLUR_SHARE * margin.std(axis=0), 1e-6)
        # The logistic distribution, with that standard deviation. Its tails allow for what no draw has shown.
        passing = passing * np.nan_to_num(0.5 + 0.5 * np.tanh(margin / blur * (np.pi / 12**0.5)), nan=1.0)
    return np.asarray(1 - passing.mean(axis=0), float)
