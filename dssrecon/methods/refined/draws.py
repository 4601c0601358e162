"""Plausible histories of the causes: heavy-tailed as real loads are, persistent in time, and the same in every run.

Each cause in each draw follows its own stretch of one long series. So a snapshot's value depends only on its time,
and costs no more than a look-up.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaincinv, ndtr

from dssrecon.core.arrays import Floats, Ints
from dssrecon.methods.refined.fit import Fit
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.posterior import Posterior

DRAWS = 32
_LENGTH, _MOST_SPAN = 2**16, 2**13
# A load is gamma-distributed, with the shape that its mean and variance give. The nearest of these stands in.
_SHAPES = np.array([0.4, 1.0, 3.0, 10.0])
_NORMAL, _DRIFT, _WHITE = len(_SHAPES) + np.arange(3)
# An appliance runs for some tens of minutes, and the supply and the weather drift over hours.
_LOAD_MEMORY_S, _DRIFT_MEMORY_S = 45 * 60, 3 * 3600
# The share of the source's variance that is a lasting error in its mean, where no voltage is read.
_LASTING_SOURCE = 0.5
_BUSY = (0.25, 4.0)


@cache
def _series(step_s: float) -> Any:
    """Kinds x time. Each has a mean of 0 and a variance of 1, and after `_LENGTH` it starts again."""
    random = np.random.default_rng(0)

    def normal(memory_s: float) -> Any:
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(_LENGTH))
        values = np.fft.irfft(np.fft.rfft(random.standard_normal(_LENGTH)) / (1 - np.exp(-step_s / memory_s) * turn))
        return (values - values.mean()) / values.std()

    loads, knots = normal(_LOAD_MEMORY_S), np.linspace(-5, 5, 201)
    skewed = [np.interp(loads, knots, gammaincinv(shape, ndtr(knots))) for shape in _SHAPES]
    kinds = np.array([*skewed, loads, normal(_DRIFT_MEMORY_S), random.standard_normal(_LENGTH)])
    kinds = (kinds - kinds.mean(axis=1, keepdims=True)) / kinds.std(axis=1, keepdims=True)
    return np.hstack([kinds, kinds[:, :_MOST_SPAN]], dtype=np.float32)


class Draws:
    def __init__(self, fit: Fit, sizes: tuple[int, int, int]) -> None:
        """`sizes` count the independent causes, the common ones and the readings."""
        model, random = fit.estimator.model, np.random.default_rng(1)
        meters, usual = model.meters, fit.estimator.block(sample(fit.sample, 0)).moments
        self._series, self._splits = _series(model.problem.head.timeline.step_s), np.cumsum(sizes)[:2]
        self._lasting_sd = np.r_[model.prior.lasting_sd[meters.kept], np.zeros(len(meters.readings))]
        passing = np.maximum(usual.variance - (usual.size_kw * self._lasting_sd) ** 2, 1e-12).mean(axis=0)
        shapes = np.maximum(usual.size_kw.mean(axis=0) ** 2 / passing, 1e-6)
        nearest = np.abs(np.log(shapes[:, None] / _SHAPES)).argmin(axis=1)
        self._is_load = is_load = np.isin(
            np.r_[model.prior.kinds[meters.kept], [""] * len(meters.readings)], ("load", "swap")
        )
        self._layout, self._contracts = (
            model.prior.layout,
            model.prior.contract[meters.kept][is_load[: len(meters.kept)]],
        )
        kinds = np.r_[np.where(is_load, nearest, _NORMAL), np.full(sizes[1], _DRIFT), np.full(sizes[2], _WHITE)]
        self._kinds = kinds[:, None]
        self._starts = random.integers(_LENGTH, size=(DRAWS, sum(sizes)), dtype=np.int32).T
        # In opposite pairs, so that so few have no bias.
        lasting = random.standard_normal((DRAWS // 2, sizes[0] + 3), np.float32)
        lasting = np.vstack([lasting, -lasting]) / np.sqrt((lasting**2).mean(axis=0))
        self._lasting, self._lasting_source = lasting[:, :-3], lasting[:, -3:]
        self._source_share = 0.0 if model.readings.is_voltage.any() else _LASTING_SOURCE

    def causes(self, block: Posterior, rows: Ints, states: Floats) -> list[Any]:
        """For each of `sizes`: snapshots x draws x that many, of unit variance."""
        causes, common, noise = np.split(self._at(rows), self._splits)
        moments = block.moments
        share = np.minimum((moments.size_kw * self._lasting_sd) ** 2 / (moments.variance + 1e-12), 1, dtype=np.float32)
        # A load that is estimated high has more switched on, and so varies more, as a gamma-distributed one does.
        busy = np.ones_like(share)
        load_kw, size_kw = self._layout.contract_kw(states)[:, self._contracts], moments.size_kw[:, self._is_load]
        busy[:, self._is_load] = (load_kw / np.maximum(size_kw, 1e-9)).clip(*_BUSY)
        # Causes x snapshots x draws, as `Errors` wants them in memory.
        causes = np.multiply(causes.mT, np.sqrt((1 - share) * busy).T[..., None], order="C")
        causes += np.matmul(np.sqrt(share).T[..., None], self._lasting.T[:, None])
        causes, common, noise = causes.transpose(1, 2, 0), common.T.copy(), noise.T
        common[:, :, 3:] *= (1 - self._source_share) ** 0.5
        common[:, :, 3:] += self._source_share**0.5 * self._lasting_source
        return [causes, common, noise]

    def _at(self, rows: Ints) -> Any:
        """Sizes x draws x snapshots. Those that are close in time are copied as one stretch."""
        if not len(rows) or (span := int(np.ptp(rows)) + 1) > min(2 * len(rows), _MOST_SPAN):
            return self._series[self._kinds[..., None], (self._starts[..., None] + rows) % _LENGTH]
        stretches = sliding_window_view(self._series, span, axis=1)[self._kinds, (self._starts + rows.min()) % _LENGTH]
        return stretches if np.array_equal(rows - rows[0], range(span)) else stretches.take(rows - rows.min(), axis=2)
