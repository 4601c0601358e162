"""Which of three options each item takes, given Gaussian evidence on sums of their sizes: expectation propagation.

In each feature an item has an unknown size, which counts toward the option that it takes and toward no other.
Each item in turn is weighed exactly, against a Gaussian that stands for what all the others may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from dssrecon.core.arrays import Floats

_PASSES, _AVERAGED = 24, 8
_DAMPING = 0.5
# In units of an item's usual size.
_LEAST_VARIANCE, _LEAST_PRECISION = 1e-4, 0.1


@dataclass(frozen=True)
class Feature:
    """The log-likelihood of the sizes x, by item and then option, is pull' x - x' normal x / 2."""

    normal: Floats
    pull: Floats
    # Items x parts: the prior of a size, as a mixture of normals.
    weights: Floats
    means: Floats
    sds: Floats


def propagate(features: Sequence[Feature], prior: Floats) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """From items x options of chances to the same given the evidence; and by feature, each part's chance and size."""
    states = [_Gaussians(feature, prior) for feature in features]
    found = []
    with np.errstate(divide="ignore"):
        for _ in range(_PASSES):
            fits = [state.weigh() for state in states]
            chances = softmax(np.log(prior) + sum(logsumexp(fit, axis=2) for fit in fits), axis=1)
            parts = [
                state.match(chances[..., None] * softmax(fit, axis=2)) for state, fit in zip(states, fits, strict=True)
            ]
            found.append(chances)
    return np.mean(found[-_AVERAGED:], axis=0), parts


class _Gaussians:
    """One feature's stand-in for each item's prior, as a precision and a pull on its three sizes."""

    def __init__(self, feature: Feature, prior: Floats) -> None:
        self._unit = unit = np.sqrt((feature.weights * (feature.means**2 + feature.sds**2)).sum(axis=1, keepdims=True))
        each = unit.repeat(3)
        self._normal, self._pull = feature.normal * np.outer(each, each), feature.pull * each
        self._weights, self._means, self._variances = (
            one[:, None] for one in (feature.weights, feature.means / unit, (feature.sds / unit) ** 2)
        )
        mean, covariance = _moments(prior[..., None] * self._weights, self._means, self._variances)
        self._precision: Floats = np.asarray(np.linalg.inv(covariance))
        self._shift = _times(self._precision, mean)

    def weigh(self) -> Floats:
        """Items x options x parts: the log of each one's weight and likelihood, given all other items."""
        count = len(self._shift)
        whole = np.linalg.inv(self._normal + block_diag(*self._precision))
        self._mean = (whole @ (self._pull + self._shift.ravel())).reshape(count, 3)
        self._covariance = whole.reshape(count, 3, count, 3)[range(count), :, range(count)]
        inverse = np.linalg.inv(self._covariance)
        self._others, self._others_pull = inverse - self._precision, _times(inverse, self._mean) - self._shift
        normal, pull = np.maximum(np.einsum("ioo->io", self._others), 0)[..., None], self._others_pull[..., None]
        means, variances = self._means, self._variances
        shrink = 1 / (1 + normal * variances)
        self._sizes = (means + variances * pull) * shrink, variances * shrink
        fit = (2 * pull * means - normal * means**2 + variances * pull**2) * shrink + np.log(shrink)
        return np.asarray(np.log(self._weights) + fit / 2)

    def match(self, chances: Floats) -> tuple[Floats, Floats]:
        """Move toward the moments that these chances give. Returns each part's chance and mean size."""
        mean, covariance = _moments(chances, *self._sizes)
        mean += _DAMPING * (self._mean - mean)
        covariance += _DAMPING * (self._covariance - covariance)
        values, vectors = np.linalg.eigh(np.linalg.inv(covariance) - self._others)
        self._precision = (vectors * np.maximum(values, _LEAST_PRECISION)[:, None]) @ vectors.mT
        self._shift = _times(self._others + self._precision, mean) - self._others_pull
        of_parts = chances.sum(axis=1)
        return of_parts, self._unit * (chances * self._sizes[0]).sum(axis=1) / np.maximum(of_parts, 1e-300)


def _moments(chances: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    mean, square = (chances * means).sum(axis=2), (chances * (means**2 + variances)).sum(axis=2)
    return mean, (square + _LEAST_VARIANCE)[..., None] * np.eye(3) - mean[..., None] * mean[:, None]


def _times(matrices: Floats, vectors: Floats) -> Any:
    return np.einsum("iab,ib->ia", matrices, vectors)
