"""Every point's voltages, thinned and packed for voltages.js."""

from typing import Any

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.reporting.columns import numbers
from dssrecon.reporting.page import packed
from dssrecon.reporting.source import Source
from dssrecon.reporting.thinning import Voltages, thin_voltages
from dssrecon.reporting.words import axis_times, moments

MOST_VALUES = 8_000_000
# With the 5 MB of the plotting library and the tables, this holds the page under 15 MB.
MOST_BYTES = 7_000_000


def packed_voltages(source: Source) -> tuple[Voltages, dict[str, Any]]:
    most_values = MOST_VALUES
    while True:
        voltages = thin_voltages(source, most_values)
        data = _data(source, voltages)
        size = len(data["vm"]) + len(data["band"] or "")
        if size <= MOST_BYTES or voltages.stretch >= len(source.snapshots) or not most_values:
            return voltages, data
        most_values = int(0.8 * min(most_values, voltages.vm_volt.size * (1 + source.banded)) * MOST_BYTES / size)


def _data(source: Source, voltages: Voltages) -> dict[str, Any]:
    points, snapshots = source.points.iloc[voltages.points], source.snapshots.iloc[voltages.rows]
    # Neighbours on the same phase differ little, and small differences compress well.
    order = np.argsort(points.phase.to_numpy(), kind="stable")
    # Four figures: 0.1 V at low voltage. The page shows just these, so nothing is rounded twice.
    step_volt = 10.0 ** (np.floor(np.log10(points.nominal_volt.to_numpy())) - 3).clip(min=-1)
    stress = source.stress(voltages.extremes[voltages.rows, :2]).max(axis=1)
    return {
        "points": voltages.points[order].tolist(),
        "stepVolt": step_volt[order].tolist(),
        "vm": _differences(voltages.vm_volt, step_volt, order),
        "band": _differences(voltages.band_volt, step_volt, order) if source.banded else None,
        "times": axis_times(snapshots.time),
        "labels": moments(snapshots.time),
        "status": snapshots.status.tolist(),
        "outside": numbers(snapshots.customers_outside, 0),
        "headKw": numbers(snapshots.p_measured_kw, 1),
        "worst": int(np.nanargmax(stress)),
        "stretches": _stretch_edges(source, voltages.stretch) if voltages.stretch > 1 else None,
    }


def _stretch_edges(source: Source, stretch: int) -> list[str]:
    time = source.snapshots.time
    return axis_times(time.iloc[[*range(0, len(time), stretch), -1]])


def _differences(volt: Floats, step_volt: Floats, order: Ints) -> str:
    """Sixteen-bit steps plus one, so that zero is a missing value: all the low bytes, then all the high."""
    steps = np.array([np.nan_to_num(np.rint(row / step_volt) + 1).clip(0, 0xFFFF).astype("<u2")[order] for row in volt])
    change = np.diff(steps.ravel(), prepend=np.uint16(0)).astype("<u2")
    return packed(change.view(np.uint8).reshape(-1, 2).T.tobytes())
