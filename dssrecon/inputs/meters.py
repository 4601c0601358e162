"""The readings of customers' meters, brought onto the head's timeline. Times are in microseconds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Channel, PhaseB, Sensors, Table, Timeline
from dssrecon.errors import InputError, listing
from dssrecon.inputs.tables.clock import NEVER, clock_of, clock_through, real_times
from dssrecon.inputs.tables.energy import as_power, is_energy
from dssrecon.inputs.tables.headers import BUS_WORDS, METER_WORDS, TIME_WORDS, Layout
from dssrecon.inputs.tables.labels import read_buses, read_phases
from dssrecon.inputs.tables.registers import (
    by_phase,
    check_registers,
    net_powers,
    read_readings,
    to_neutral,
    without_repeats,
)
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import Sheet, read_sheet
from dssrecon.inputs.tables.stamps import DAY, HOUR, SECOND, Stamps, as_index, as_times, read_stamps
from dssrecon.inputs.tables.steps import JITTER, average, is_usual, step_of
from dssrecon.inputs.tables.timeline import hint_at_end_stamps

MAX_VALUES = 250_000_000  # meters x quantities x snapshots

_LAYOUT = Layout(
    words=TIME_WORDS | METER_WORDS | {"bus": BUS_WORDS, "phase": ("phase", "phases")},
    witnesses=("date", "time", "time_end"),
    per_phase=("p_kw", "q_kvar", "vm_volt"),
)
_READINGS = [name for name in _LAYOUT.names if name not in (*TIME_WORDS, "bus", "phase")]
_QUANTITIES: tuple[Literal["vm_volt", "p_kw", "q_kvar"], ...] = ("vm_volt", "p_kw", "q_kvar")
_REPEATED = "Give one reading for each time, bus and phase: add up the powers of meters that share them."


def read_sensors(table: Table, options: TableOptions, timeline: Timeline | None) -> Sensors:
    """A channel for each bus, phase and quantity that has a reading on the timeline.

    With no timeline, as when the head is faulty, it only raises the faults of the table's own cells.
    """
    sheet = read_sheet(table, _LAYOUT, settings_for("sensors", options))
    sheet.require(list(TIME_WORDS), ["bus"], ["vm_volt", *_READINGS])
    stamps = read_stamps(sheet)
    places, meters, phase_b = _meters(sheet)
    placed = ~sheet.faulty
    values = read_readings(sheet, _READINGS)
    check_registers(sheet, values)
    _check_phase_columns(sheet, values, places, meters)
    if timeline is None or not sheet.faults:
        sheet.faults.raise_if_any()
        if timeline is None:
            return Sensors()
        return replace(_on_timeline(sheet, stamps, places, meters, values, timeline), phase_b=phase_b)
    if len(rows := np.flatnonzero(placed)):
        with sheet.faults.gather():  # the faults of the series too, so that all are reported at once
            rest = {name: column[rows] for name, column in values.items()}
            _on_timeline(sheet.only(rows), stamps.only(rows), places, meters[rows], rest, timeline)
    raise InputError(sheet.faults)


def _on_timeline(
    sheet: Sheet,
    stamps: Stamps,
    places: list[tuple[str, int]],
    meters: Ints,
    values: Mapping[str, Floats],
    timeline: Timeline,
) -> Sensors:
    if len(places) * len(values) * len(timeline) > MAX_VALUES:
        raise InputError(
            f"{sheet.name}: {len(places):,} meters over {len(timeline):,} snapshots are over the limit of "
            f"{MAX_VALUES:,} values. Split the head by period."
        )
    times = _elapsed(sheet, stamps, meters, timeline)
    rows = _by_meter_and_time(meters, times)
    meters, times = meters[rows], times[rows]
    starts = np.flatnonzero(np.r_[True, (np.diff(meters) != 0) | (np.diff(times) != 0)])
    values = without_repeats(sheet, values, rows, starts, _REPEATED)
    if len(starts) < len(rows):
        rows, meters, times = rows[starts], meters[starts], times[starts]
    edges = np.searchsorted(meters, np.arange(len(places) + 1))
    channels, outside = [], []
    for (bus, phase), part in zip(places, map(slice, edges[:-1], edges[1:]), strict=True):
        if part.start == part.stop:  # all its rows are faulty
            continue
        own = {name: column[part] for name, column in values.items()}
        found = _resample(sheet, own, rows[part], times[part], stamps.at_end, timeline)
        channels += _channels(sheet.where(rows[part].min()), bus, phase, found)
        outside += [] if found else [bus]
    sheet.faults.raise_if_any()
    hint_at_end_stamps(sheet, stamps, round(timeline.step_s * SECOND))
    _warn_of_unused(sheet, stamps, timeline, outside, any_used=bool(channels))
    return Sensors(tuple(channels), tuple(dict.fromkeys(sheet.warnings)))


def _channels(where: str, bus: str, phase: int, found: Mapping[str, tuple[Floats, int]]) -> list[Channel]:
    channels = []
    for name in _QUANTITIES:
        phases = [n for n in (1, 2, 3) if f"{name}_{n}" in found]
        channels += [Channel(where, bus, n, name, *found[f"{name}_{n}"]) for n in phases]
        if name in found and len(phases) < 3:  # beside all three, the total would count the meter twice
            channels.append(Channel(where, bus, phase, name, *found[name]))
    return channels


def _check_phase_columns(
    sheet: Sheet, values: Mapping[str, Floats], places: list[tuple[str, int]], meters: Ints
) -> None:
    """A single-phase meter reports under L1, whichever phase it is on."""
    read = {n: [~np.isnan(column) for name, column in values.items() if name.endswith(n)] for n in "123"}
    if not any(read.values()):
        return
    first, second, third = (np.any([np.zeros(len(meters), dtype=bool), *found], axis=0) for found in read.values())
    phase = np.array([phase for _, phase in places])[meters]
    sheet.refuse(
        (phase > 0) & ((first & (phase != 1)) | (second & (phase != 2)) | (third & (phase != 3))),
        lambda row: (
            f"{sheet.cell('phase', row)} contradicts a reading in another phase's column. Put a single-phase "
            "meter's readings under vm_volt, p_kw and q_kvar, or leave its phase empty."
        ),
    )
    if lone := sorted(set(meters[first & (phase == 0)].tolist()) - set(meters[second | third].tolist())):
        sheet.warnings.append(
            f"{sheet.name}: bus {listing(places[meter][0] for meter in lone)} has readings of phase 1 alone. If that "
            "is a single-phase meter's own L1, give its readings under vm_volt, with the true phase."
        )


def _meters(sheet: Sheet) -> tuple[list[tuple[str, int]], Ints, PhaseB]:
    """Each different bus and phase, which of them each row reads, and what B means."""
    buses, bus_codes = read_buses(sheet)
    phases, phase_codes, phase_b = read_phases(sheet, "phase")
    sheet.refuse(
        np.array([len(found) == 2 for found in phases])[phase_codes],
        lambda row: f"{sheet.cell('phase', row)} should be one phase, or all three.",
    )
    number = {bus: at for at, bus in enumerate(buses)}  # two spellings may have become one name
    keys = np.array([4 * number[bus] for bus in buses])[bus_codes]
    keys += np.array([found[0] if len(found) == 1 else 0 for found in phases])[phase_codes]
    used = np.bincount(keys) > 0
    return [(buses[key // 4], key % 4) for key in np.flatnonzero(used).tolist()], (np.cumsum(used) - 1)[keys], phase_b


def _by_meter_and_time(meters: Ints, times: Ints) -> Ints:
    rows = np.argsort(meters.astype(np.min_scalar_type(meters.max())), kind="stable")  # small keys sort fast
    in_order = ((np.diff(times[rows]) >= 0) | (np.diff(meters[rows]) > 0)).all()
    return rows if in_order else np.lexsort((times, meters))


def _elapsed(sheet: Sheet, stamps: Stamps, meters: Ints, timeline: Timeline) -> Ints:
    """Each stamp as real time since the timeline's start."""
    elapsed, local = np.round(timeline.elapsed_s * SECOND).astype(np.int64), as_times(timeline.local)
    if stamps.offset is not None:
        instants = stamps.wall - stamps.offset
    elif stamps.zone is not None:
        instants = real_times(sheet, stamps, clock_of(stamps.zone, stamps.wall), meters)
    else:
        return real_times(sheet, stamps, clock_through(elapsed, local - elapsed), meters)
    if timeline.time.tz is not None:
        return instants - int(as_times(timeline.time[:1])[0])
    if sheet.settings.zone is None:
        raise InputError(
            f"{sheet.where(0)}: these stamps have an offset or a zone and the head's have none, so they cannot "
            "be lined up. Give the feeder's zone, as in --timezone Europe/Lisbon."
        )
    first, last = clock_of(sheet.settings.zone, local).instants(local)
    sure = int(((first == last) & (first != NEVER)).argmax())
    return instants - int(first[sure] - elapsed[sure])


def _resample(
    sheet: Sheet, values: Mapping[str, Floats], rows: Ints, times: Ints, at_end: bool, timeline: Timeline
) -> dict[str, tuple[Floats, int]]:
    """One meter's quantities that have a reading on the timeline, each with its span."""
    step = round(timeline.step_s * SECOND)
    placed, spans = {}, {}
    starts = times - step * at_end
    # The usual case: a row for each snapshot, which needs no search.
    in_step = len(times) == len(timeline) > 3 and starts[0] == 0 and bool((np.diff(times) == step).all())
    for name, column in values.items():
        read = ~np.isnan(column)
        if in_step and read.all() and not is_energy(sheet, name):
            placed[name], spans[name] = column, 1
            continue
        if not read.any():
            continue
        # A quantity may be read less often than its neighbours, but a few readings do not show that.
        own = step_of(times[read] if read.sum() > 3 else times)
        column = as_power(sheet, name, column[read], rows[read], times[read], own, at_end=at_end)
        length = _length(sheet, name, own, int(read.sum()), step)
        placed[name] = _place(times[read] - length * at_end, length, column, step, len(timeline))
        spans[name] = max(1, round(length / step))
    net = net_powers(sheet, placed)
    if sheet.settings.line_to_line:
        one, three = to_neutral(net.get("vm_volt"), by_phase(net, "vm_volt"))
        net = {name: column for name, column in net.items() if not name.startswith("vm")}
        net |= {} if one is None else {"vm_volt": one}
        net |= {} if three is None else {f"vm_volt_{n + 1}": three[:, n] for n in range(3)}
    longest = {name[0]: span for name, span in sorted(spans.items(), key=lambda item: item[1])}  # for a net of several
    return {
        name: (column, spans.get(name, longest[name[0]])) for name, column in net.items() if not np.isnan(column).all()
    }


def _length(sheet: Sheet, name: str, own: int | None, count: int, step: int) -> int:
    """How long one reading holds. Rare or irregular readings are spot values, not long averages."""
    if own is None:
        return step
    longest = DAY if not name.startswith("vm") and count > 2 else HOUR
    if own <= step or is_energy(sheet, name) or (is_usual(own) and own <= longest):
        return own
    sheet.warnings.append(
        f'{sheet.name}: some readings of "{sheet.columns[name].header}" are too rare or uneven to be averages '
        "over the time between them. Each was used for one snapshot only."
    )
    return step


def _place(starts: Ints, length: int, values: Floats, step: int, count: int) -> Floats:
    if length < step:
        return average(starts, np.minimum(np.diff(starts, append=starts[-1] + length), length), values, step, count)
    if length == step:
        nearest = (starts + step // 2) // step * step
        if (np.abs(starts - nearest) > JITTER * step).any() or not np.diff(nearest).all():
            return average(starts, length, values, step, count)
    # Each snapshot takes the reading that covers its middle.
    middles = np.arange(count) * step + step // 2
    latest = np.maximum(np.searchsorted(starts, middles, "right") - 1, 0)
    age = middles - starts[latest]
    return np.where((age >= 0) & (age < length), values[latest], np.nan)


def _warn_of_unused(sheet: Sheet, stamps: Stamps, timeline: Timeline, buses: list[str], *, any_used: bool) -> None:
    if not any_used:
        first, last = as_index(np.array([stamps.wall.min(), stamps.wall.max()]))
        sheet.warnings.append(
            f"{sheet.name}: no reading falls on the snapshots, so none is used. Its stamps run from {first} to "
            f"{last}, and the snapshots from {timeline.time[0]} to {timeline.time[-1]}."
        )
    elif buses:
        sheet.warnings.append(
            f"{sheet.name}: a meter has no usable reading during the snapshots at bus {listing(dict.fromkeys(buses))}."
        )
