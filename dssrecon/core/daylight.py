"""When each class of generation runs: by its daily profile, or for the built-in PV by the real sun."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.customer import CLASSES
from dssrecon.core.readings import Profiles, Timeline

_DARK_SHARE = 0.02
# Dawn and dusk move with the seasons, so a profile's day may be this many hours short at each end.
_SEASON_HOURS = 2
# PV's output as a share of what full sun would give, over all weathers.
_SKY_MEAN, _SKY_SD = 0.5, 0.3
# In full sun an array gives about this share of its capacity.
PEAK_YIELD = 0.85
# How far a feeder's roofs stray from one instrument: as a share of its reading, and of the clear sky's.
_SEEN_SD, _SEEN_SD_OF_CLEAR = 0.15, 0.05
_TWILIGHT_SD = 0.01


@dataclass(frozen=True)
class Sun:
    """By snapshot, as shares of 1,000 W/m² on the roofs. What is not known is NaN."""

    clear: Floats
    up: Bools  # where `clear` is known: whether the sun may be up
    seen: Floats


class Light(NamedTuple):
    """By snapshot. All are shares of the capacity."""

    full: Floats  # at best
    mean: Floats
    sd: Floats
    reach: Bools  # whether it may give anything
    dark: Bools  # whether it most likely gives nothing


class Daylight:
    def __init__(self, profiles: Profiles, timeline: Timeline, sun: Sun | None = None) -> None:
        self._shapes, self._hour, self._sun = profiles.shapes, np.asarray(timeline.local.hour), sun
        self._lights: dict[str, Light] = {}

    def of(self, name: str) -> Light:
        """A class with no profile may run at any hour."""
        if name not in self._lights:
            light = self._by_profile(self._shapes.get(name, np.ones(24)))
            self._lights[name] = _by_sun(light, self._sun) if self._sun and name in CLASSES["pv"] else light
        return self._lights[name]

    def dark(self, classes: Iterable[str] = ()) -> Bools:
        """The snapshots in which these classes are off, and the built-in PV too."""
        return np.asarray(np.all([self.of(name).dark for name in {*CLASSES["pv"], *classes}], axis=0))

    def _by_profile(self, shape: Floats) -> Light:
        full = shape / max(shape.max(), 1e-12)
        reach = np.any([np.roll(full > 0, hours) for hours in range(-_SEASON_HOURS, _SEASON_HOURS + 1)], axis=0)
        # The seasons make the spread fall off more slowly than the mean.
        hourly = (full, _SKY_MEAN * full, _SKY_SD * np.sqrt(full), reach, full <= _DARK_SHARE)
        return Light(*(values[self._hour] for values in hourly))


def _by_sun(light: Light, sun: Sun) -> Light:
    if np.isfinite(sun.clear).all():
        clear = sun.clear
        light = Light(clear, _SKY_MEAN * clear, _SKY_SD * clear + _TWILIGHT_SD * sun.up, sun.up, clear <= 0)
    read, seen = np.isfinite(sun.seen), np.nan_to_num(sun.seen)
    lit = seen > 0
    sd = np.hypot(_SEEN_SD * seen, _SEEN_SD_OF_CLEAR * light.full * lit) + _TWILIGHT_SD * lit
    measured = Light(np.maximum(light.full * lit, seen), PEAK_YIELD * seen, sd, lit | light.reach, ~lit)
    return Light(*(np.where(read, own, other) for own, other in zip(measured, light, strict=True)))
