"""How many of the phases on record are wrong, as all customers' evidence together has it."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc, softmax

from dssrecon.core.arrays import Floats

# The assumed share of wrong records weighs as much as this many meters.
_ASSUMED_WEIGHT = 2.5
# The chance that the records come from a survey, and that none is wrong.
_SURVEYED = 0.3
_SHARE_EDGES = np.r_[0, np.geomspace(2e-6, 0.04, 30), np.linspace(0.05, 1, 96)]


def wrong_shares(likelihoods: Sequence[Floats], assumed_share: float) -> tuple[float, Floats]:
    """From each mover's likelihood by option: the share, and by mover what the others alone make of it."""
    right, wrong = np.array([(own[0], own[1:].mean()) for own in likelihoods]).reshape(-1, 2).T
    mean = min(assumed_share / (1 - _SURVEYED), 0.9)
    prior = (1 - _SURVEYED) * np.diff(betainc(_ASSUMED_WEIGHT * mean, _ASSUMED_WEIGHT * (1 - mean), _SHARE_EDGES))
    prior[0] += _SURVEYED
    shares = (_SHARE_EDGES[1:] + _SHARE_EDGES[:-1]) / 2
    fits = np.log(np.outer(shares, wrong) + np.outer(1 - shares, right))
    whole = np.log(prior + 1e-300) + fits.sum(axis=1)
    return float(shares @ softmax(whole)), shares @ softmax(whole[:, None] - fits, axis=0)
