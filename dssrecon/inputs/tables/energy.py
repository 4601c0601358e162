"""Energy registers as mean power. Times are in microseconds."""

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR
from dssrecon.inputs.tables.steps import spoken, step_changes_at


def is_energy(sheet: Sheet, name: str) -> bool:
    unit = sheet.columns[name].unit
    return unit is not None and unit.energy


def is_cumulative(sheet: Sheet, name: str) -> bool:
    unit = sheet.columns[name].unit
    return unit is not None and unit.cumulative


def as_power(
    sheet: Sheet, name: str, values: Floats, rows: Ints, times: Ints, step: int | None, *, at_end: bool
) -> Floats:
    """One meter's readings, in order of time, as mean power if they are energy."""
    column = sheet.columns[name]
    if column.unit is None or not column.unit.energy or np.isnan(values).all():
        return values
    where = f'{sheet.where(rows[0])}: column "{column.header}" holds energy'
    if step is None:
        sheet.faults.append(f"{where}, and one reading does not show over how long. Give it as power.")
        return values
    read = ~np.isnan(values)
    if (at := step_changes_at(times[read], step)) is not None:
        sheet.faults.append(
            f"{sheet.where(rows[read][at])}: the step is not {spoken(step)} from here on, so energy in "
            f'"{column.header}" cannot be turned into power. Split the table, or give it as power.'
        )
    if column.unit.cumulative:
        return _differenced(sheet, name, values, rows, times, step, at_end)
    known = values[read]
    # Beside running totals, a register that never moves is one too.
    alike = (
        any(is_cumulative(sheet, other) for other in sheet.columns) and known[-1] > 0 and (np.diff(known) >= 0).all()
    )
    if not column.unit.per_interval and (alike or _is_running_total(known, int(np.ptp(times)))):
        unit = {1e-3: "", 1.0: "k", 1e3: "M"}[column.unit.scale] + {"w": "Wh", "var": "varh"}[column.unit.kind]
        flag = f'--{sheet.settings.table}-units "{name}={unit}'
        sheet.faults.append(
            f'{where} that looks like a running total. If it is one, give {flag} cumulative". '
            f'If it is the energy of each interval, give {flag}/interval".'
        )
    return values * (HOUR / step)


def _is_running_total(values: Floats, span: int) -> bool:
    changes = np.diff(values)
    rises, falls = changes[changes > 0], int((changes < 0).sum())
    if len(changes) < 3 or not len(rises):
        return False
    # Far above its own steps, it is a register even over a short span, or with a dropout.
    high = np.median(values) > 50 * np.median(rises)
    if not falls:
        steady = len(rises) > 0.2 * len(changes)
        return bool(values[0] > 0 or len(rises) >= 3) if span >= DAY else bool(high and steady)
    if high and len(rises) >= 5 * falls and values.min() < np.median(values) / 2:
        return True
    return span >= DAY and len(rises) >= 10 * falls  # one that starts again each day or month


def _differenced(sheet: Sheet, name: str, totals: Floats, rows: Ints, times: Ints, step: int, at_end: bool) -> Floats:
    """The mean power between each two neighbours. What was used across a gap is not shared out."""
    lasted = np.diff(times)
    power = np.where(lasted < 1.5 * step, np.diff(totals) * HOUR / lasted, np.nan)
    read = np.flatnonzero(~np.isnan(totals))
    known = totals[read]
    doubtful = np.zeros(len(totals), dtype=bool)  # the interval that ends here
    moves = np.flatnonzero(np.diff(known))
    for fall in np.flatnonzero(known[moves + 1] < known[moves]).tolist():
        first = moves[fall]
        # A register that was reset counts on from there. One that dropped out jumps back at its next move.
        after = moves[min(fall + 1, len(moves) - 1)]
        last = after if known[after + 1] >= known[first] else first
        doubtful[read[first + 1 : last + 2]] = True
    if doubtful.any():
        sheet.warnings.append(
            f'{sheet.where_all(rows[doubtful])}: the running total in "{sheet.columns[name].header}" falls or '
            "jumps back, so the interval up to there is a gap."
        )
    return np.insert(np.where(doubtful[1:], np.nan, power), 0 if at_end else len(power), np.nan)
