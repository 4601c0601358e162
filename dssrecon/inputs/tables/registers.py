"""What the head meter and the customers' meters have in common: registers, signs and repeated rows."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.errors import listing
from dssrecon.inputs.tables.cells import matches
from dssrecon.inputs.tables.columns import PART
from dssrecon.inputs.tables.derived import with_powers
from dssrecon.inputs.tables.energy import is_cumulative, is_energy
from dssrecon.inputs.tables.headers import take_apart
from dssrecon.inputs.tables.missing import without_codes, without_marked
from dssrecon.inputs.tables.numbers import MISSING, read_numbers
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.units import fits, unit_in_name

# Each net power, and the sets of registers that give it, with their signs.
REGISTERS = {
    "p_kw": ({"p_import_kw": 1, "p_export_kw": -1},),
    "q_kvar": (
        {"q1_kvar": 1, "q2_kvar": 1, "q3_kvar": -1, "q4_kvar": -1},
        {"q_inductive_kvar": 1, "q_capacitive_kvar": -1},
    ),
}
REGISTERS |= {
    f"{total}_{n}": ({f"{name}_{n}": sign for name, sign in sets[-1].items()},)
    for total, sets in REGISTERS.items()
    for n in "123"
}
_SIGNS = {name: sign for sets in REGISTERS.values() for signs in sets for name, sign in signs.items()}


def read_readings(sheet: Sheet, names: Collection[str]) -> dict[str, Floats]:
    """The columns that hold a reading; registers as magnitudes, and no voltage of zero."""
    values = {}
    names = [name for name in sheet.columns if name.partition(PART)[0] in names]
    struck: dict[str, Bools] = {}
    for name, written in read_numbers(marked := without_marked(sheet, names), names).items():
        column = without_codes(sheet, name, written)
        if name.partition(PART)[0] in _SIGNS and (
            column is not written or marked.columns[name] is not sheet.columns[name]
        ):
            lost = np.isnan(column) & ~matches(sheet.columns[name].cells.text(), MISSING)
            struck[name[0]] = struck.get(name[0], False) | lost
        header = f'{sheet.name}: column "{sheet.columns[name].header}"'
        if name.startswith("vm") and (dead := column <= 0).any():
            sheet.warnings.append(f"{sheet.where_all(dead)}: a voltage of zero or less was taken as no reading.")
            column = np.where(dead, np.nan, column)
        if np.isnan(column).all():
            sheet.warnings.append(f"{header} holds no readings.")
        elif name.partition(PART)[0] in _SIGNS and (column < 0).any():
            values[name] = _magnitudes(sheet, name, column)
        else:
            values[name] = column
    # A register that is marked as unread is not idle, and leaves its opposite of no use.
    values = {
        name: np.where(struck[name[0]], np.nan, column) if name in _SIGNS and name[0] in struck else column
        for name, column in _summed(sheet, values).items()
    }
    _check_direction(sheet, values)
    if "p_import_kw" not in sheet.columns and values.keys() >= {"p_kw", "p_export_kw"}:
        if (values["p_kw"] < 0).any():  # it is net already
            del values["p_export_kw"]
        else:
            values["p_import_kw"], sheet.columns["p_import_kw"] = values.pop("p_kw"), sheet.columns["p_kw"]
    volts = {name: column for name, column in values.items() if name.startswith("vm")}
    needed = any(name.startswith("i_amp") for name in values)
    return with_powers(sheet, values, phase_volts(sheet, volts) if needed else {})


def _check_direction(sheet: Sheet, values: Mapping[str, Floats]) -> None:
    """Beside other readings, a column of directions does not say which of them it turns."""
    power = values.get("p_kw")
    if power is None or (power < 0).any():
        return
    for column in sheet.spare:
        if {word.lower() for word in column.cells.words()} == {"import", "export"}:
            sheet.faults.append(
                f'{sheet.name}: column "{column.header}" says import or export, but the power is never negative. '
                "Give export a minus sign, or a column p_export_kw beside p_import_kw."
            )


def _summed(sheet: Sheet, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Tariffs added up. An idle one may be blank, but a running total never is."""
    summed = {}
    for name in dict.fromkeys(name.partition(PART)[0] for name in values):
        parts = [part for part in values if part.partition(PART)[0] == name]
        if len({(is_energy(sheet, part), is_cumulative(sheet, part)) for part in parts}) > 1:
            sheet.faults.append(
                f"{sheet.name}: the columns of {name} are not all energy or all power, so do not add up."
            )
        total = values[parts[0]]
        if parts[1:]:
            each = np.array([values[part] for part in parts])
            unread = np.isnan(each).any(axis=0) if is_cumulative(sheet, name) else np.isnan(each).all(axis=0)
            total = np.where(unread, np.nan, np.nansum(each, axis=0))
        summed[name] = total
    return summed


def with_idle_registers(sheet: Sheet, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """One meter's readings, with zero for a register that is left blank while its opposite runs."""
    filled = dict(values)
    for signs in (signs for sets in REGISTERS.values() for signs in sets):
        present = [name for name in signs if name in values and not is_cumulative(sheet, name)]
        for name in present if len(present) > 1 else ():
            own, others = values[name], np.fmax.reduce([values[other] for other in present if other != name])
            runs = others > 0
            # One that mostly runs beside its opposite is not idle where it is blank: it was not read.
            if not runs.any() or (own[runs] > 0).mean() >= 2 / 3 or np.isnan(own).all():
                continue
            if (idle := np.isnan(own) & (runs if (own[runs] == 0).any() else others >= 0)).any():
                filled[name] = np.where(idle, 0.0, own)
                sheet.warnings.append(
                    f'{sheet.name}: "{sheet.columns[name].header}" was taken as zero where it is blank beside its '
                    "opposite register."
                )
    return filled


def _magnitudes(sheet: Sheet, name: str, column: Floats) -> Floats:
    if _SIGNS[name.partition(PART)[0]] < 0 and not (column > 0).any():
        header = sheet.columns[name].header
        sheet.warnings.append(f'{sheet.name}: column "{header}" is written with a minus sign, which was dropped.')
    else:
        sheet.refuse(column < 0, lambda row: f"{sheet.cell(name, row)} is negative, which a register cannot be.")
    return np.abs(column)


def net_powers(sheet: Sheet, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The readings with registers netted into p_kw and q_kvar, and with our signs."""
    net = {name: column for name, column in values.items() if name not in _SIGNS}
    for total, sets in REGISTERS.items():
        for signs in sets:
            if present := [name for name in signs if name in values]:
                summed = np.sum([signs[name] * values[name] for name in present], axis=0)
                net[total] = merged(sheet, net.get(total), summed, f"{total} and its registers")
    return {name: -column if name[0] in sheet.settings.reversed else column for name, column in net.items()}


def check_registers(sheet: Sheet, read: Collection[str], columns: Collection[str]) -> None:
    for signs in (signs for sets in REGISTERS.values() for signs in sets):
        absent = [name for name in signs if name not in read]
        if absent == ["q4_kvar"] and "q4_kvar" not in columns:
            sheet.faults.append(
                f"{sheet.name}: has Q1 to Q3 but no Q4, so they may be phases and not quadrants. Map phases "
                f"with --{sheet.settings.table}-columns q_kvar_1=HEADER and so on, or add a column q4_kvar."
            )
        elif 0 < len(absent) < len(signs):
            spare = [
                f' If "{column.header}" is that, give --{sheet.settings.table}-columns "{absent[0]}={column.header}".'
                for column in sheet.spare
                if any(fits(unit, absent[0]) for unit in take_apart(column.header).units)
            ]
            hint = spare[0] if len(spare) == len(absent) == 1 else ""
            sheet.warnings.append(f"{sheet.name}: has no readings of {', '.join(absent)}; zero was assumed.{hint}")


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
    if (at := np.flatnonzero(clash & again)).size:
        hint = _told_apart(sheet, int(first[at[0]]), int(rows[at[0]])) or hint
    sheet.refuse(rows[clash & again], lambda row: f"repeats the time of row {twin[row]} with other readings. {hint}")
    sheet.warnings.append(f"{sheet.where_all(rows[again])}: repeated, and counted once.")
    return single


def _told_apart(sheet: Sheet, first: int, second: int) -> str:
    """Advice from the columns that differ between two rows of one time."""
    table = sheet.settings.table
    labels = [
        column
        for column in sheet.labels
        if column.cells.at(first) != column.cells.at(second)
        and 2 * len(column.cells.values.unique()) <= len(sheet.rows)
    ]
    if not labels:
        return ""
    labels.sort(
        key=lambda column: (not re.search("(?i)id|meter|name", column.header), -len(column.cells.values.unique()))
    )
    header, cells = labels[0].header, [labels[0].cells.at(row) for row in (first, second)]
    meters = (
        f'keep one, as in --head-missing "{header}!={cells[0]}"'
        if table == "head"
        else f'give --sensors-columns "meter={header}"'
    )
    advice = f'Column "{header}" tells them apart ({listing(cells)}).'
    if len({column.header for name, column in sheet.columns.items() if unit_in_name(name)}) == 1:
        advice += (
            f' If those are registers, such as import and export, give --{table}-columns "register={header}", and '
            f'map each, as in --{table}-columns "p_import_kw={cells[0]}".'
        )
    return f'{advice} If they are meters, {meters}. If they are phases, give --{table}-columns "phase={header}".'


def phase_volts(sheet: Sheet, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The readings, with their voltages from phase to neutral."""
    if not sheet.settings.line_to_line:
        return dict(values)
    one, three = _to_neutral(values.get("vm_volt"), by_phase(values, "vm_volt"))
    rest = {name: column for name, column in values.items() if not name.startswith("vm")}
    rest |= {} if one is None else {"vm_volt": one}
    return rest | ({} if three is None else {f"vm_volt_{n + 1}": three[:, n] for n in range(3)})


def _to_neutral(one: Floats | None, three: Floats | None) -> tuple[Floats | None, Floats | None]:
    """Phase voltages from V12, V23 and V31, with the neutral at the centre of their triangle."""
    one = None if one is None else one / np.sqrt(3)
    if three is None:
        return one, None
    read = ~np.isnan(three).all(axis=0)
    if not read.all():
        return three[:, read].mean(axis=1) / np.sqrt(3) if one is None else one, None
    squares = three**2
    ninefold = 2 * squares.sum(axis=1, keepdims=True) - 3 * np.roll(squares, -1, axis=1)
    return one, np.sqrt(np.where(ninefold > 0, ninefold, np.nan)) / 3


def by_phase(values: Mapping[str, Floats], name: str) -> Floats | None:
    """The three phases side by side, if any was read."""
    found = [values.get(f"{name}_{n}") for n in "123"]
    some = next((column for column in found if column is not None), None)
    if some is None:
        return None
    return np.column_stack([np.full_like(some, np.nan) if column is None else column for column in found])
