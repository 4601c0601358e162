"""Cut a long run down to what a page can hold, and lose no extreme."""

from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.reporting.source import Source
from dssrecon.reporting.stream import VoltageStream

_MOST_SNAPSHOTS = 6000  # on one chart, which gets slow beyond
_ROWS_PER_STRETCH = 4  # two snapshots, and each point's lowest and highest
_ROUND_HOURS = (0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24, 48, 72, 168)


@dataclass(frozen=True)
class Voltages:
    """With `stretch` above 1, `vm_volt` goes on after the snapshots: each stretch's lowest, then each one's highest."""

    points: Ints  # rows of `Source.points`
    rows: Ints  # the snapshots that are kept
    stretch: int  # snapshots
    vm_volt: Floats  # rows x points
    band_volt: Floats  # from `vm_volt` to the edge of the band
    # For every snapshot, as shares of nominal: the customers' lowest and highest, and the same for their bands' edges.
    extremes: Floats


def thin_voltages(source: Source, most_values: int) -> Voltages:
    stream = VoltageStream(source)
    count, width = len(source.snapshots), len(stream.points)
    most_rows = min(most_values // (width * (2 if source.banded else 1)), _MOST_SNAPSHOTS)
    stretch = _stretch(count, most_rows, source.summary["step_s"])
    kept = _Everything(count, width) if stretch == 1 else _Stretches(count, width, stretch)
    (customers,) = np.nonzero(source.at_customer[stream.points])
    nominal_volt = source.points.nominal_volt.to_numpy()[stream.points[customers]]
    extremes = np.full((count, 4), np.nan)
    for first, vm_volt, band_volt in stream:
        share, band = vm_volt[:, customers] / nominal_volt, band_volt[:, customers] / nominal_volt
        own = np.column_stack([share.min(1), share.max(1), (share - band).min(1), (share + band).max(1)])
        extremes[first : first + len(own)] = own
        kept.add(first, np.stack([vm_volt, band_volt]), own)
    rows, values = kept.result()
    return Voltages(stream.points, rows, stretch, values[0], values[1], extremes)


def peak_rows(values: Floats, most: int = _MOST_SNAPSHOTS // 2) -> Ints:
    """The places of each stretch's lowest and highest value. A stretch with no value keeps its gap."""
    if len(values) <= most:
        return np.arange(len(values))
    stretch = -(-2 * len(values) // most)
    grid = np.append(values, np.full(-len(values) % stretch, np.nan)).reshape(-1, stretch)
    peaks = [np.nan_to_num(grid, nan=np.inf).argmin(axis=1), np.nan_to_num(grid, nan=-np.inf).argmax(axis=1)]
    return np.unique(np.arange(0, len(values), stretch) + np.array(peaks))


def _stretch(count: int, most_rows: int, step_s: float) -> int:
    """Snapshots in a stretch: a round length of time, where one is near."""
    if count <= max(most_rows, _ROWS_PER_STRETCH):
        return 1
    least = -(-count // max(most_rows // _ROWS_PER_STRETCH, 1))
    rounds = (hours * 3600 / step_s for hours in _ROUND_HOURS)
    return next((int(size) for size in rounds if least <= size <= 2 * least and size % 1 == 0), least)


class _Everything:
    def __init__(self, count: int, width: int) -> None:
        self._values = np.empty((2, count, width))

    def add(self, first: int, values: Floats, extremes: Floats) -> None:
        self._values[:, first : first + len(extremes)] = values

    def result(self) -> tuple[Ints, Floats]:
        return np.arange(self._values.shape[1]), self._values


class _Stretches:
    """Of each stretch, the snapshots of the lowest and the highest customer, and every point's own extremes.

    The highest is kept as the lowest of the negated values, so that one piece of code serves both.
    """

    def __init__(self, count: int, width: int, stretch: int) -> None:
        self._stretch, stretches = stretch, -(-count // stretch)
        self._record, self._rows = np.full((2, stretches), np.inf), np.full((2, stretches), -1)
        self._snapshots = np.empty((2, 2 * stretches, width))
        self._least, self._edge = np.full((2, 2, stretches, width), np.nan)

    def add(self, first: int, values: Floats, extremes: Floats) -> None:
        (solved,) = np.nonzero(np.isfinite(extremes[:, 0]))
        stretches = (first + solved) // self._stretch
        for place in np.unique(stretches):
            own = solved[stretches == place]
            vm_volt, band_volt = values[:, own]
            for side, sign in enumerate((1, -1)):
                best = own[(sign * extremes[own, side]).argmin()]
                if sign * extremes[best, side] < self._record[side, place]:
                    self._record[side, place], self._rows[side, place] = sign * extremes[best, side], first + best
                    self._snapshots[:, side * self._rows.shape[1] + place] = values[:, best]
                signed = sign * vm_volt
                self._least[side, place] = np.fmin(self._least[side, place], signed.min(axis=0))
                self._edge[side, place] = np.fmin(self._edge[side, place], (signed - band_volt).min(axis=0))

    def result(self) -> tuple[Ints, Floats]:
        rows, places = np.unique(self._rows, return_index=True)
        snapshots = self._snapshots[:, places[rows >= 0]]
        band = self._least - self._edge
        ranges = [np.stack([sign * self._least[side], band[side]]) for side, sign in enumerate((1, -1))]
        return rows[rows >= 0], np.concatenate([snapshots, *ranges], axis=1)
