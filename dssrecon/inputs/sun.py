"""The real sun: from the feeder's place on earth, and from a table of irradiance or a reference plant."""

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.case import Case
from dssrecon.core.daylight import PEAK_YIELD, Sun
from dssrecon.core.readings import Table, Timeline
from dssrecon.errors import InputError
from dssrecon.inputs.meters import elapsed_times
from dssrecon.inputs.tables.headers import READING_WORDS, TIME_WORDS, Schema
from dssrecon.inputs.tables.numbers import read_numbers
from dssrecon.inputs.tables.periods import read_times
from dssrecon.inputs.tables.resampling import resample
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import Sheet, read_sheet

_FULL_SUN = 1000.0  # W/m²
_BRIGHTEST = 1.6  # of full sun, at the edge of a cloud
_DIMMEST_PEAK, _POLAR_PEAK = 0.02, 0.1
# Under this, an instrument reads only its own offset.
_LEAST_SHARE = 0.002
# Roofs at a usual pitch: by the turn from the equator, their share.
_TILT_DEGREE = 25.0
_ROOFS = {0.0: 0.5, -90.0: 0.25, 90.0: 0.25}
_SAMPLE_S = 20 * 60
_TWILIGHT_DEGREE = -3.0
# With no time zone, clocks are taken to run this far ahead of the sun: in winter or summer time, or in a wide zone.
_CLOCK_LEADS_H = (-0.5, 0.5, 1.5)
_NOON_H, _MOST_FROM_NOON_H = 12.5, 3.0
_PEAK_QUANTILE = 0.995
_MOST_IN_THE_DARK = 0.02  # of the light that is read


def _spellings(*words: str) -> tuple[str, ...]:
    return tuple(word + unit for word in words for unit in ("", "m2", "wm2", "perm2"))


_SCHEMA = Schema(
    words=TIME_WORDS
    | {
        "ghi": _spellings("ghi", "irradiance", "globalirradiance", "globalhorizontalirradiance", "globalradiation"),
        "poa": _spellings("poa", "poaglobal", "gti", "globaltiltedirradiance"),
        "p_kw": (*READING_WORDS["p_kw"], "pv", "generation"),
        "capacity_kw": ("capacity",),
    },
    witnesses=("date", "time", "time_end"),
)


def read_sun(case: Case, timeline: Timeline, warnings: list[str]) -> Sun | None:
    """None if the case says nothing of it."""
    if case.latitude is None and case.irradiance is None:
        return None
    unknown = np.full(len(timeline), np.nan)
    clear, level, up = unknown, unknown, np.ones(len(timeline), bool)
    if case.latitude is not None and case.longitude is not None:
        clear, level, up = _clear_sky(_starts(case, case.longitude, timeline, warnings), timeline.step_s, case)
    seen = unknown if case.irradiance is None else _seen(case.irradiance, case, timeline, clear, level, warnings)
    if np.nansum(seen[~up]) > _MOST_IN_THE_DARK * np.nansum(seen):
        raise InputError(
            "The irradiance table has light while the sun is down. Check the signs of --latitude and --longitude "
            "(north and east are positive), and --timezone. If its stamps are in UTC, say so in the header: time (UTC)."
        )
    if case.latitude is None:
        warnings += _far_from_noon(seen, timeline)
    return Sun(clear, up, seen)


def _far_from_noon(seen: Floats, timeline: Timeline) -> list[str]:
    """With no place to tell when the sun is up, a table on another clock shows only by its hours."""
    read, local = np.isfinite(seen), timeline.local
    hour = np.asarray(local.hour + local.minute / 60) + timeline.step_s / 7200
    middle_h = np.angle(seen[read] @ np.exp(2j * np.pi * hour[read] / 24)) * 12 / np.pi % 24
    whole_days = read.sum() * timeline.step_s >= 24 * 3600
    if not whole_days or not seen[read].any() or abs(middle_h - _NOON_H) < _MOST_FROM_NOON_H:
        return []
    return [
        f"The irradiance table is brightest at about {round(middle_h) % 24:02d}:00 by the snapshots' clock, and is "
        "used so. If its stamps are in UTC, say so in the header: time (UTC). Give --timezone too."
    ]


def _starts(case: Case, longitude: float, timeline: Timeline, warnings: list[str]) -> list[pd.DatetimeIndex]:
    """The snapshots' starts in UTC: several guesses, if the zone is unknown."""
    if timeline.time.tz is not None:
        return [timeline.time.tz_convert("UTC")]
    if zone := settings_for("head", case).zone:
        known = timeline.local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert("UTC")
        sure = int(known.notna().argmax())
        offset_h = (timeline.local[sure] - known[sure].tz_localize(None)).total_seconds() / 3600
        if abs((offset_h - longitude / 15 + 12) % 24 - 12) > 4:
            raise InputError(f"--longitude {longitude:g} is far from the time zone {zone}. East is positive.")
        return [known[sure] + pd.to_timedelta(timeline.elapsed_s - timeline.elapsed_s[sure], "s")]
    warnings.append("With no time zone, the sun's times are only good to an hour or so. Give --timezone.")
    return [timeline.local.tz_localize("UTC") - pd.Timedelta(hours=longitude / 15 + lead) for lead in _CLOCK_LEADS_H]


def _clear_sky(guesses: list[pd.DatetimeIndex], step_s: float, case: Case) -> tuple[Floats, Floats, Bools]:
    """Each snapshot's mean irradiance on the roofs and on level ground, as shares of full sun; and twilight or day."""
    from pvlib import clearsky, irradiance, solarposition

    count = int(np.ceil(step_s / _SAMPLE_S))
    within = pd.to_timedelta((np.arange(count) + 0.5) * step_s / count, "s")
    first, *others = (starts + offset for starts in guesses for offset in within)
    place = solarposition.ephemeris(first.append(others), case.latitude, case.longitude)
    elevation, azimuth = place.apparent_elevation.to_numpy(), place.azimuth.to_numpy()
    sky = clearsky.simplified_solis(elevation)
    equator = 180.0 if (case.latitude or 0) >= 0 else 0.0
    beams = (90 - elevation, azimuth, sky["dni"], sky["ghi"], sky["dhi"])
    roofs = sum(
        share * irradiance.get_total_irradiance(_TILT_DEGREE, equator + turn, *beams)["poa_global"]
        for turn, share in _ROOFS.items()
    )
    shape = (len(others) + 1, len(first))
    clear, level = (np.reshape(one * (elevation > 0), shape).mean(axis=0) / _FULL_SUN for one in (roofs, sky["ghi"]))
    return clear, level, np.asarray((elevation > _TWILIGHT_DEGREE).reshape(shape).any(axis=0))


def _seen(table: Table, case: Case, timeline: Timeline, clear: Floats, level: Floats, warnings: list[str]) -> Floats:
    sheet = read_sheet(table, _SCHEMA, settings_for("irradiance", case))
    sheet.require(list(TIME_WORDS), ["ghi", "poa", "p_kw"])
    name = next(name for name in ("poa", "ghi", "p_kw") if name in sheet.columns)
    stamps, values = read_times(sheet), read_numbers(sheet, [name, "capacity_kw"])
    sheet.faults.raise_if_any()
    times = elapsed_times(sheet, stamps, np.zeros(len(values[name]), int), timeline)
    times, rows = np.unique(times, return_index=True)
    if len(rows) < 0.9 * len(values[name]):
        sheet.faults.append(f"{sheet.name}: has several rows for each time. Give one instrument or plant.")
    placed = [one for _, one, _ in resample(sheet, {name: values[name][rows]}, rows, times, stamps.at_end, timeline)]
    sheet.faults.raise_if_any()
    if not placed or np.isnan(placed[0]).all():
        raise InputError(f"{sheet.name}: no reading falls on the snapshots, which start at {timeline.time[0]}.")
    if name == "p_kw":
        seen = _of_plant(sheet, placed[0], values, clear)
    else:
        seen = placed[0] / _FULL_SUN
        peak = np.nanmax(values[name]) / _FULL_SUN
        # In a northern winter the sun may hardly rise.
        if peak >= _BRIGHTEST or (peak <= _DIMMEST_PEAK and not level.max() < _POLAR_PEAK):
            raise InputError(f"{sheet.name}: the irradiance peaks at {peak * _FULL_SUN:.4g}. It must be in W/m².")
    if name == "ghi":
        # Only the sun's own beam gains from a roof's tilt, and the duller the sky, the less there is of it.
        level = np.maximum(level, _DIMMEST_PEAK)
        seen = seen * (1 + np.nan_to_num((clear / level - 1).clip(0, 1) * (seen / level).clip(0, 1) ** 2))
    warnings += sheet.warnings
    return np.where(seen < _LEAST_SHARE, 0.0, seen)


def _of_plant(sheet: Sheet, p_kw: Floats, values: dict[str, Floats], clear: Floats) -> Floats:
    sign = np.sign(np.nansum(values["p_kw"]))  # meters differ in which way is positive
    peak_kw = float(np.nanquantile(sign * values["p_kw"], _PEAK_QUANTILE))
    if peak_kw <= 0:
        raise InputError(f"{sheet.name}: the reference plant gives no power.")
    if capacity_kw := float(np.nanmax(values.get("capacity_kw", 0.0), initial=0.0)):
        if not _DIMMEST_PEAK < peak_kw / capacity_kw < _BRIGHTEST:
            raise InputError(f"{sheet.name}: a plant of {capacity_kw:g} kW cannot peak at {peak_kw:.4g}. Check units.")
        return np.asarray(sign * p_kw / (PEAK_YIELD * capacity_kw))
    best = 1.0 if np.isnan(clear).any() else float(clear.max())
    sheet.warnings.append(
        f"{sheet.name}: has no column capacity_kw, so the plant's peak of {peak_kw:.4g} kW is taken as a clear sky's."
    )
    return np.asarray(sign * p_kw * best / peak_kw)
