"""Voltage sensors on a longer step than the head's."""

from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.core.measurement import Reading
from dssrecon.methods.refined.band import Bands
from dssrecon.methods.refined.posterior import Estimator, Posterior
from dssrecon.methods.refined.prior import Prior
from dssrecon.methods.refined.sensitivity import Sensitivities

# A mean of n snapshots tells 1/n of what a snapshot's own reading would, and this share of the rest, as loads persist.
_PERSISTENCE = 0.5
# The source drifts slowly: within one mean it moves by this share of its spread.
_SOURCE_SWING_SHARE = 0.25


def disaggregate_means(prior: Prior, network: Sensitivities, readings: list[Reading]) -> list[Reading]:
    """Give each mean the swings within it that the faster readings show. Held flat, it would deny them."""
    slow = [k for k, reading in enumerate(readings) if reading.span > 1 and reading.quantity == "vm_volt"]
    if not slow:
        return readings
    estimator, metered = Estimator(prior, network, readings), prior.problem.metered
    expected_volt = np.full((len(prior.problem.hour), len(slow)), np.nan)
    for start in range(0, len(metered), estimator.block_size):
        rows = metered[start : start + estimator.block_size]
        block = estimator.block(rows)
        block.values[:, slow] = np.nan
        expected_volt[rows] = estimator.h.read_or_extend(block.states())[:, slow]
    readings = list(readings)
    for k, volt in zip(slow, expected_volt.T, strict=True):
        values, known = readings[k].values, np.isfinite(volt)
        # One mean's snapshots are a run of one value, at most its span in length.
        rows = np.arange(len(values))
        began = np.maximum.accumulate(np.where(np.diff(values, prepend=np.nan) != 0, rows, 0))
        group = np.cumsum((rows - began) % readings[k].span == 0) - 1
        mean_volt = np.bincount(group, np.nan_to_num(volt)) / np.maximum(np.bincount(group, known), 1)
        readings[k] = replace(readings[k], values=values + np.nan_to_num(volt - mean_volt[group]))
    return readings


def band_within_means(bands: Bands, block: Posterior) -> Floats:
    """Half the band's width, allowing for the swings that no reading shows. It keeps no matrices in `block`."""
    half_volt = bands.half_width_volt(replace(block))
    spans = np.array([reading.span for reading in block.estimator.readings]) * block.estimator.is_voltage
    if spans.max() <= 1:
        return half_volt
    told = _PERSISTENCE + (1 - _PERSISTENCE) / spans.max()
    factors = block.moments.factors.copy()
    factors[:, -1] *= _SOURCE_SWING_SHARE
    unread = replace(
        block, moments=replace(block.moments, factors=factors), values=np.where(spans > 1, np.nan, block.values)
    )
    return np.asarray(np.sqrt(told * half_volt**2 + (1 - told) * bands.half_width_volt(unread) ** 2))
