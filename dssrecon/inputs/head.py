"""The head meter's table."""

from collections.abc import Mapping

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Head, Table, Timeline
from dssrecon.errors import InputError
from dssrecon.inputs.tables.energy import as_power, is_cumulative
from dssrecon.inputs.tables.headers import PER_PHASE, READING_WORDS, TIME_WORDS, VAGUE_WORDS, Schema
from dssrecon.inputs.tables.periods import read_times
from dssrecon.inputs.tables.registers import (
    by_phase,
    check_registers,
    merged,
    net_powers,
    phase_volts,
    read_readings,
    with_idle_registers,
    without_repeats,
)
from dssrecon.inputs.tables.series import read_series
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import DAY, SECOND, Stamps
from dssrecon.inputs.tables.steps import average, spacings, spoken, step_changes_at, step_of
from dssrecon.inputs.tables.timeline import (
    check_span,
    hint_at_end_stamps,
    on_the_step,
    record_of,
    resampling_step,
    timeline_of,
)

_SCHEMA = Schema(
    words=TIME_WORDS | READING_WORDS | {f"q{n}_kvar": (f"q{n}", f"quadrant{n}") for n in "1234"},
    witnesses=("date", "time", "time_end"),
    per_phase=PER_PHASE,
    last_resort=VAGUE_WORDS,
)
_LONE_STEP = 900 * SECOND  # of a table with one row


def read_head(table: Table, options: TableOptions) -> Head:
    """The head meter's readings on an even timeline, with NaN in its gaps."""
    resample = resampling_step(options.resample)
    sheet = read_series(table, _SCHEMA, settings_for("head", options))
    powers = [name + phase for name in ("p_kw", "p_import_kw", "s_kva", "i_amp") for phase in ("", "_1")]
    sheet.require(list(TIME_WORDS), [*powers, "p_kw_2", "p_kw_3"])
    stamps = read_times(sheet)
    stamped = np.flatnonzero(~sheet.faulty)
    values = read_readings(sheet, [name for name in _SCHEMA.names if name not in TIME_WORDS])
    check_registers(sheet, values, sheet.columns)
    if sheet.faulty.any() and len(stamped) and values:
        with sheet.faults.gather():  # the faults of the timeline too, so that all are reported at once
            rest = {name: column[stamped] for name, column in values.items()}
            _on_timeline(sheet.only(stamped), stamps.only(stamped), rest, resample)
    sheet.faults.raise_if_any()
    if not values:
        raise InputError(f"{sheet.name}: has no complete reading of active power.")
    timeline, values = _on_timeline(sheet, stamps, values, resample)
    values = phase_volts(sheet, net_powers(sheet, values))
    p_kw, phase_p_kw = _power(sheet, values, "p_kw")
    q_kvar, phase_q_kvar = _power(sheet, values, "q_kvar")
    if p_kw is None or np.isnan(p_kw).all():
        raise InputError([*sheet.faults, f"{sheet.name}: has no complete reading of active power."])
    sheet.faults.raise_if_any()
    vm_volt, phase_vm_volt = values.get("vm_volt"), by_phase(values, "vm_volt")
    warnings = tuple(dict.fromkeys(sheet.warnings))
    return Head(timeline, p_kw, q_kvar, phase_p_kw, phase_q_kvar, vm_volt, phase_vm_volt, warnings, sheet.layout)


def _on_timeline(
    sheet: Sheet, stamps: Stamps, values: Mapping[str, Floats], resample: int | None
) -> tuple[Timeline, dict[str, Floats]]:
    record = record_of(sheet, stamps)
    rows = np.argsort(record.times, kind="stable")
    times = record.times[rows]
    found = step_of(times) or resample
    step = found or _LONE_STEP
    if found is None and stamps.at_end:
        raise InputError(f"{sheet.name}: one stamp does not show when its interval began. Give --resample.")
    if resample is not None and resample < step:
        raise InputError(
            f"{sheet.name}: its step is {spoken(step)}, so --resample {spoken(resample)} would invent readings."
        )
    check_span(sheet, times, rows, resample or step)
    if resample is None:
        times = on_the_step(sheet, times, rows, step)
    times, starts = np.unique(times, return_index=True)
    values = without_repeats(sheet, _without_dropouts(sheet, values), rows, starts, _advice_on_repeats(stamps))
    values = {
        name: as_power(sheet, name, column, rows[starts], times, found, at_end=stamps.at_end)
        for name, column in with_idle_registers(sheet, values).items()
    }
    sheet.faults.raise_if_any()
    _warn_of_zeros(sheet, values, rows[starts])
    if len(times) > 1 and any(is_cumulative(sheet, name) for name in values if name[0] == "p"):
        inner = slice(1, None) if stamps.at_end else slice(-1)  # running totals bound one interval fewer
        times, values = times[inner], {name: column[inner] for name, column in values.items()}
    hint_at_end_stamps(sheet, stamps, step)
    lengths = step if resample is None else _lengths(times, step, resample, stamps.at_end)
    times = times - lengths * stamps.at_end
    start, step = int(times[0]), resample or step
    if resample is not None:
        start -= int(start + record.clock.offsets_at(times[:1])[0]) % DAY % step
    count = int(times[-1] - start) // step + 1
    values = {name: _spread(times - start, lengths, column, step, count) for name, column in values.items()}
    return timeline_of(record, start, step, count), values


def _advice_on_repeats(stamps: Stamps) -> str:
    if (stamps.wall % DAY).any():
        return "If the clocks went back, give --timezone. Otherwise keep the one that is right."
    return "No stamp has a time of day: name its column with --head-columns time=HEADER."


def _lengths(times: Ints, step: int, resample: int, at_end: bool) -> Ints:
    """How long each reading holds: until its neighbour, unless there is a gap between them."""
    gaps = np.diff(times)
    # A meter that went over to the target step for a while has no gaps there.
    slower = (spacings(times) == resample) & (step_changes_at(times, step) is not None)
    lengths = np.minimum(np.where((gaps < 1.5 * step) | slower, gaps, step), resample)
    # The reading at the open end has no neighbour, and keeps the pace of the one beside it.
    edge = resample if len(gaps) and slower[0 if at_end else -1] else step
    return np.insert(lengths, 0 if at_end else len(lengths), edge)


def _spread(times: Ints, lengths: Ints | int, values: Floats, step: int, count: int) -> Floats:
    if not isinstance(lengths, int):
        return average(times, lengths, values, step, count)
    spread = np.full(count, np.nan)
    spread[times // step] = values
    return spread


def _without_dropouts(sheet: Sheet, values: Mapping[str, Floats]) -> Mapping[str, Floats]:
    """A logger that loses its meter writes zero everywhere. With no voltage, zero power is no reading."""
    volts = [column for name, column in values.items() if name.startswith("vm")]
    powers = [column for name, column in values.items() if not name.startswith("vm")]
    if not powers or not volts:
        return values
    dropped = np.isnan(volts).all(axis=0) & (np.array(powers) == 0).all(axis=0)
    if not dropped.any():
        return values
    sheet.warnings.append(f"{sheet.where_all(dropped)}: no voltage and all powers zero, so taken as a gap.")
    return {name: np.where(dropped, np.nan, column) for name, column in values.items()}


def _warn_of_zeros(sheet: Sheet, values: Mapping[str, Floats], rows: Ints) -> None:
    powers = {name: column for name, column in values.items() if not name.startswith("vm")}
    idle = (np.array(list(powers.values())) == 0).all(axis=0)
    if idle.sum() * len(powers) > 1 and not idle.all():
        name = next(iter(powers))
        remedy = f"If the logger writes zero for no reading, give --head-missing {name}=0."
        if is_cumulative(sheet, name):
            remedy = "If the logger repeats a total for no reading, empty those cells."
        sheet.warnings.append(f"{sheet.where_all(rows[idle])}: all powers are exactly zero, and were used so. {remedy}")


def _power(sheet: Sheet, values: Mapping[str, Floats], name: str) -> tuple[Floats | None, Floats | None]:
    """The total and the phases. The total is their sum wherever all three were read."""
    total, phases = values.get(name), by_phase(values, name)
    if phases is None:
        return total, None
    if total is not None:
        return merged(sheet, phases.sum(axis=1), total, f"the sums of the phases and {name}"), phases
    if absent := [f"{name}_{n}" for n in "123" if f"{name}_{n}" not in values]:
        sheet.faults.append(
            f"{sheet.name}: has no readings of {' or '.join(absent)}, so the total is unknown. "
            f"Give all three phases (zeros for one that is not there), or {name}."
        )
    return phases.sum(axis=1), phases
