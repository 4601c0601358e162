"""What the head meter and the customers' meters have in common: registers, signs and repeated rows."""

from collections.abc import Iterable, Mapping

import numpy as np

from dssrecon.arrays import Floats, Ints
from dssrecon.inputs.numbers import read_numbers
from dssrecon.inputs.sheet import Sheet
from dssrecon.inputs.stamps import DAY, HOUR
from dssrecon.inputs.steps import spoken, step_changes_at

# Each net power, and the sets of registers that give it, with their signs.
REGISTERS = {
    "p_kw": ({"p_import_kw": 1, "p_export_kw": -1},),
    "q_kvar": (
        {"q1_kvar": 1, "q2_kvar": 1, "q3_kvar": -1, "q4_kvar": -1},
        {"q_inductive_kvar": 1, "q_capacitive_kvar": -1},
    ),
}
_SIGNS = {name: sign for sets in REGISTERS.values() for signs in sets for name, sign in signs.items()}


def read_readings(sheet: Sheet, names: Iterable[str]) -> dict[str, Floats]:
    """The columns that hold a reading; registers as magnitudes, and no voltage of zero."""
    values = {}
    for name, column in read_numbers(sheet, names).items():
        header = f'{sheet.name}: column "{sheet.columns[name].header}"'
        if name.startswith("vm") and (dead := column <= 0).any():
            sheet.warnings.append(f"{sheet.where_all(dead)}: a voltage of zero or less was taken as no reading.")
            column = np.where(dead, np.nan, column)
        if np.isnan(column).all():
            sheet.warnings.append(f"{header} holds no readings.")
        elif name in _SIGNS and (column < 0).any():
            values[name] = _magnitudes(sheet, name, column)
        else:
            values[name] = column
    return values


def _magnitudes(sheet: Sheet, name: str, column: Floats) -> Floats:
    if _SIGNS[name] < 0 and not (column > 0).any():
        header = sheet.columns[name].header
        sheet.warnings.append(f'{sheet.name}: column "{header}" is written with a minus sign, which was dropped.')
    else:
        sheet.refuse(column < 0, lambda row: f"{sheet.cell(name, row)} is negative, which a register cannot be.")
    return np.abs(column)


def is_energy(sheet: Sheet, name: str) -> bool:
    unit = sheet.columns[name].unit
    return unit is not None and unit.energy


def as_power(sheet: Sheet, name: str, values: Floats, rows: Ints, times: Ints, step: int | None) -> Floats:
    """One meter's readings, in order of time, as mean power if they are energy per interval."""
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
            f"{sheet.where(rows[read][at])}: the step is no longer {spoken(step)} from here on, so energy in "
            f'"{column.header}" cannot be turned into power. Split the table, or give it as power.'
        )
    known = values[read]
    rises = np.diff(known)
    rising = len(rises) >= 3 and rises.min() >= 0 and (rises > 0).mean() > 0.2
    if rising and not column.unit.per_interval and (np.ptp(times) >= DAY or known[0] > 50 * rises.max()):
        sheet.faults.append(
            f"{where} that only ever rises, as a running total does. Give the energy of each interval. "
            f'If it is that already, state the unit as in --{sheet.settings.table}-units "kWh/interval".'
        )
    return values * (HOUR / step)


def net_powers(sheet: Sheet, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The readings with registers netted into p_kw and q_kvar, and with our signs."""
    net = {name: column for name, column in values.items() if name not in _SIGNS}
    for total, sets in REGISTERS.items():
        for signs in sets:
            if present := [name for name in signs if name in values]:
                summed = np.sum([signs[name] * values[name] for name in present], axis=0)
                net[total] = merged(sheet, net.get(total), summed, f"{total} and its registers")
    return {name: -column if name[0] in sheet.settings.reversed else column for name, column in net.items()}


def check_registers(sheet: Sheet, values: Mapping[str, Floats]) -> None:
    for signs in (signs for sets in REGISTERS.values() for signs in sets):
        absent = [name for name in signs if name not in values]
        if absent == ["q4_kvar"] and "q4_kvar" not in sheet.columns:
            sheet.faults.append(
                f"{sheet.name}: has Q1 to Q3 but no Q4, so they may be phases and not quadrants. Map phases "
                f"with --{sheet.settings.table}-columns q_kvar_1=HEADER and so on, or add a column q4_kvar."
            )
        elif 0 < len(absent) < len(signs):
            sheet.warnings.append(f"{sheet.name}: has no readings of {', '.join(absent)}; zero was assumed.")


def merged(sheet: Sheet, first: Floats | None, second: Floats, what: str) -> Floats:
    """Two accounts of one power: the first, with the second in its gaps."""
    if first is None:
        return second
    apart = np.abs(first - second) > 0.5 + 0.05 * np.abs(first)
    if apart.sum() > 0.05 * len(first):
        sheet.warnings.append(
            f"{sheet.name}: {what} differ by over 5 % in {apart.sum():,} of {len(first):,} readings. The former "
            "were used. Check their units and signs."
        )
    return np.where(np.isnan(first), second, first)


def without_repeats(
    sheet: Sheet, values: Mapping[str, Floats], rows: Ints, starts: Ints, hint: str
) -> dict[str, Floats]:
    """One value for each run of `rows` that begins at one of `starts`. Rows of a run must agree."""
    if len(starts) == len(rows):
        return {name: column[rows] for name, column in values.items()}
    sizes = np.diff(starts, append=len(rows))
    first = np.repeat(rows[starts], sizes)
    single, clash = {}, np.zeros(len(rows), dtype=bool)
    for name, column in values.items():
        single[name] = np.fmax.reduceat(column[rows], starts)
        clash |= np.repeat(single[name] > np.fmin.reduceat(column[rows], starts), sizes)
    again = first != rows
    twin = dict(zip(rows[clash].tolist(), sheet.rows[first[clash]].tolist(), strict=True))
    sheet.refuse(rows[clash & again], lambda row: f"repeats the time of row {twin[row]} with other readings. {hint}")
    sheet.warnings.append(f"{sheet.where_all(rows[again])}: repeated, and counted once.")
    return single
