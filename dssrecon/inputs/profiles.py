"""The daily shapes of each class of customer."""

import re

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import EV
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Profiles, Table
from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.tables.cells import matches
from dssrecon.inputs.tables.headers import Schema, take_apart
from dssrecon.inputs.tables.labels import read_names
from dssrecon.inputs.tables.numbers import read_numbers
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import Sheet, read_sheet

# A night trough, a breakfast rise, a lunch shoulder and an evening peak.
_RESIDENTIAL = (
    *(0.50, 0.42, 0.38, 0.36, 0.36, 0.39, 0.48, 0.62, 0.65, 0.61, 0.60, 0.63),
    *(0.68, 0.66, 0.61, 0.60, 0.65, 0.77, 0.92, 1.00, 0.97, 0.89, 0.77, 0.62),
)
# Stand-by load at night and a plateau through opening hours.
_COMMERCIAL = (
    *(0.33, 0.32, 0.31, 0.31, 0.32, 0.35, 0.43, 0.58, 0.79, 0.93, 0.99, 1.00),
    *(0.96, 0.93, 0.96, 0.95, 0.91, 0.83, 0.69, 0.56, 0.47, 0.41, 0.37, 0.35),
)
# Charging at home: cars plug in from the late afternoon, and a cheap night tariff holds the rest.
_EV = (
    *(0.72, 0.58, 0.42, 0.28, 0.18, 0.12, 0.10, 0.11, 0.13, 0.15, 0.17, 0.19),
    *(0.21, 0.22, 0.24, 0.29, 0.42, 0.63, 0.86, 1.00, 0.99, 0.92, 0.85, 0.80),
)


def _sun(sharpness: float) -> Floats:
    """A clear day of 14 hours, at the middle of each hour.

    It is centred on 12:30, between solar noon in winter time and in summer time.
    """
    from_noon_h = np.arange(24) + 0.5 - 12.5
    height = np.where(np.abs(from_noon_h) < 7, np.cos(np.pi * from_noon_h / 14), 0.0)
    return np.round(height**sharpness, 2)


def built_in_shapes() -> dict[str, Floats]:
    """The standard classes, each with a peak of 1. The paper prints none: these are ours, fitted to no data."""
    return {
        "residential": np.array(_RESIDENTIAL),
        "commercial": np.array(_COMMERCIAL),
        "pv_small": _sun(2.0),
        "pv_large": _sun(1.6),  # broader: less shading, and inverters that clip the peak
        EV: np.array(_EV),
    }


_SCHEMA = Schema(
    words={"hour": ("hour", "hourofday", "time")} | {name: (name.replace("_", ""),) for name in built_in_shapes()},
    witnesses=("hour",),
    open_ended=True,
)


def read_profiles(table: Table | None, options: TableOptions) -> Profiles:
    """The built-in shapes, overridden and extended by those of `table`."""
    shapes = built_in_shapes()
    if table is None:
        return Profiles(shapes)
    sheet = read_sheet(table, _SCHEMA, settings_for("profiles", options))
    sheet.require(["hour"])
    if zone := take_apart(sheet.columns["hour"].header).zone:
        sheet.warnings.append(f"{sheet.name}: mentions {zone.upper()}, but its hours were taken as local time.")
    hours = _hours(sheet)
    own = _shapes(sheet)
    sheet.faults.raise_if_any()
    if not own:
        raise InputError(f"{sheet.name}: has no column of a class, such as residential, beside the hour.")
    for name in own.keys() - shapes.keys():
        if hint := did_you_mean(name, shapes.keys() - own.keys()):
            sheet.warnings.append(f'{sheet.name}: "{name}" was taken as a class of your own.{hint}')
    order = np.argsort(hours)
    return Profiles(shapes | {name: values[order] for name, values in own.items()}, tuple(sheet.warnings))


def _hours(sheet: Sheet) -> Ints:
    cells, codes = read_names(sheet, "hour")
    found = [re.fullmatch(r"(\d{1,2})(?:[.,]0+|(?::00){1,2}| ?h)?", cell) for cell in cells]
    hours: Ints = np.array([int(match[1]) if match else -1 for match in found])[codes]
    if sorted(hours) == list(range(1, 25)):
        if sheet.settings.stamps is None:
            sheet.faults.append(
                f"{sheet.name}: the hours run from 1 to 24, not 0 to 23. Give --stamps profiles=end if hour 1 "
                "ends at 01:00, or --stamps profiles=start if it starts then."
            )
        return hours - 1 if sheet.settings.stamps == "end" else hours % 24
    bad = (hours < 0) | (hours > 23)
    sheet.refuse(bad, lambda row: f"{sheet.cell('hour', row)} should be a whole hour from 0 to 23.")
    again = ~bad
    again[np.unique(hours, return_index=True)[1]] = False
    sheet.refuse(again, lambda row: f"hour {hours[row]} is given twice.")
    if absent := [str(hour) for hour in range(24) if hour not in hours]:
        sheet.faults.append(f"{sheet.name}: has no row for hour {listing(absent)}.")
    # Only a day that closes with 00:00, since --stamps end may be meant for the meters alone.
    return (hours - 1) % 24 if sheet.settings.stamps == "end" and (hours[0], hours[-1]) == (1, 0) else hours


def _shapes(sheet: Sheet) -> dict[str, Floats]:
    names = []
    for name, column in sheet.columns.items():
        if matches(column.cells.text(), r"^[-+.,]?\d").any():
            names.append(name)
        elif name != "hour":
            sheet.warnings.append(f'{sheet.name}: column "{column.header}" holds no numbers, and was left out.')
    shapes = read_numbers(sheet, (name for name in names if name != "hour"))
    unreadable = sheet.faulty.copy()
    for name, values in shapes.items():
        _check(sheet, name, values, np.flatnonzero((np.isnan(values) & ~unreadable) | (values < 0)))
    return shapes


def _check(sheet: Sheet, name: str, values: Floats, bad: Ints) -> None:
    sheet.refuse(bad, lambda row: f"{sheet.cell(name, row)} should be a number, zero or more.")
    if (values == 0).all():
        sheet.faults.append(f'{sheet.name}: column "{sheet.columns[name].header}" is zero all day, so has no shape.')
