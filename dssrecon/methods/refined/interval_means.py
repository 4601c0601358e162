"""Voltage sensors on a longer step than the head's."""

from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Ints
from dssrecon.core.measurement import Reading
from dssrecon.core.readings import reading_numbers
from dssrecon.methods.refined.posterior import Estimator


def disaggregate_means(estimator: Estimator, metered: Ints) -> dict[Reading, Reading]:
    """Give each mean the movement within it that the faster readings show. Held flat, it would deny that."""
    model = estimator.model
    slow = model.readings.is_voltage & (model.readings.span > 1)
    if not slow.any() or not metered.size:
        return {}
    size = model.system.block_size
    expected_volt = np.full((len(model.problem.hour), slow.sum()), np.nan)
    for rows in np.split(metered, range(size, len(metered), size)):
        expected_volt[rows] = model.h.read_or_extend(estimator.block(rows).without(slow).states())[:, slow]
    found = {}
    for k, volt in zip(np.flatnonzero(slow), expected_volt.T, strict=True):
        reading, known = model.readings[k], np.isfinite(volt)
        group = reading_numbers(reading.values, reading.span)
        mean_volt = np.bincount(group, np.nan_to_num(volt)) / np.maximum(np.bincount(group, known), 1)
        found[reading] = replace(reading, values=reading.values + np.nan_to_num(volt - mean_volt[group]))
    return found
