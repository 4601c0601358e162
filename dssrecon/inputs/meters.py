"""The readings of customers' meters, brought onto the head's timeline. Times are in microseconds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Channel, PhaseB, Sensors, Tables, Timeline
from dssrecon.core.sources import tables_of
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.tables.clock import NEVER, clock_of, clock_through, real_times
from dssrecon.inputs.tables.files import Content, Source, contents
from dssrecon.inputs.tables.headers import (
    BUS_WORDS,
    METER_ID_WORDS,
    PER_PHASE,
    READING_WORDS,
    SUPPLY_POINT_WORDS,
    TIME_WORDS,
    VAGUE_WORDS,
    Schema,
)
from dssrecon.inputs.tables.labels import read_names, read_phases
from dssrecon.inputs.tables.periods import read_times
from dssrecon.inputs.tables.registers import (
    check_registers,
    net_powers,
    phase_volts,
    read_readings,
    without_repeats,
)
from dssrecon.inputs.tables.resampling import resample
from dssrecon.inputs.tables.series import read_series
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.stamps import SECOND, Stamps, as_index, as_times
from dssrecon.inputs.tables.timeline import hint_at_end_stamps

MAX_VALUES = 250_000_000  # meters x quantities x snapshots

_SCHEMA = Schema(
    words=TIME_WORDS | READING_WORDS | {"meter": METER_ID_WORDS, "bus": BUS_WORDS, "phase": ("phase", "phases")},
    witnesses=("date", "time", "time_end"),
    per_phase=PER_PHASE,
    last_resort=VAGUE_WORDS
    | {
        "meter": (
            *SUPPLY_POINT_WORDS,
            "id",
            "contractid",
            "customerid",
            "customer",
            "serial",
            "serialnumber",
            "deviceid",
        )
    },
)
_READINGS = [name for name in _SCHEMA.names if name not in (*TIME_WORDS, "meter", "bus", "phase")]
_QUANTITIES: tuple[Literal["vm_volt", "p_kw", "q_kvar"], ...] = ("vm_volt", "p_kw", "q_kvar")
_REPEATED = "If they are of several meters, name each in a column meter, here and in the contracts."
_ALL_PHASES = 4  # said outright, where 0 is an empty cell


class _Place(NamedTuple):
    meter: str
    bus: str
    phase: int

    def __str__(self) -> str:
        return f'meter "{self.meter}"' if self.meter else f'bus "{self.bus}"'


@dataclass
class _Series:
    """One meter's columns on the timeline, gathered from all the tables."""

    where: str
    values: dict[str, Floats] = field(default_factory=dict)
    spans: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, values: Floats, span: float, where: str) -> None:
        if (known := self.values.get(name)) is not None:
            # Where a table ends inside a snapshot, two may each have a part of it.
            if (clash := np.abs(known - values) > 1e-6 * np.abs(known)).sum() > 1:
                raise InputError(
                    f"{where}: {name} differs from that of the same meter in {self.where}, in {clash.sum():,} "
                    "snapshots. Leave out one of the two tables, or the rows that they share."
                )
            values = np.where(np.isnan(known), values, known)
        self.values[name], self.spans[name] = values, max(span, self.spans.get(name, 1))


def read_sensors(tables: Tables | None, options: TableOptions, timeline: Timeline | None) -> Sensors:
    """A channel for each meter or bus, phase and quantity that has a reading on the timeline, under the tables' names.

    With no timeline, as when the head is faulty, it only raises the faults of the tables' own cells.
    """
    settings = settings_for("sensors", options)
    found: dict[_Place, _Series] = {}
    faults, warnings, columns = Faults(), list[str](), set[str]()
    meanings: set[PhaseB] = set()
    conventions: set[tuple[str, bool]] = set()
    extent: list[int] = []
    sheet = None
    layouts: list[str] = []
    for source, among_several in _sources(tables, faults):
        with faults.gather():
            sheet = read_series(source, _SCHEMA, settings)
            # Among several files, one that names no meter is that of the meter it is named after.
            stem = sheet.name.rpartition("/")[2].partition(".")[0] if among_several else ""
            stamps, phase_b = _read_one(sheet, sheet.settings.meter or stem, timeline, found)
            layouts.append(sheet.layout)
            conventions.add((sheet.settings.reversed, sheet.settings.line_to_line))
            warnings += sheet.warnings
            columns |= sheet.columns.keys()
            meanings.add(phase_b)
            extent += [stamps.wall.min(), stamps.wall.max()]
    if len(conventions) > 1:
        faults.append(
            "The sensors' layouts differ in reverse_sign or line_to_line. Bring the tables to one convention."
        )
    faults.raise_if_any()
    if sheet is None or timeline is None:
        return Sensors()
    if len(extent) > 2:
        sheet = replace(sheet, name="the sensors")
    sheet = replace(sheet, warnings=warnings)
    check_registers(sheet, {name for series in found.values() for name in series.values}, columns)
    sheet.faults.raise_if_any()
    channels = {place: _channels(sheet, place, series) for place, series in found.items()}
    _warn_of_unused(sheet, extent, timeline, channels)
    phase_b = next((meaning for meaning in get_args(PhaseB)[::-1] if meaning in meanings), "second")
    return Sensors(
        tuple(chain.from_iterable(channels.values())),
        tuple(dict.fromkeys(warnings)),
        phase_b,
        ", ".join(dict.fromkeys(filter(None, layouts))),
    )


def _sources(tables: Tables | None, faults: Faults) -> Iterator[tuple[Source, bool]]:
    """Each table, and whether it is a file among several."""
    for table in tables_of(tables):
        with faults.gather():
            for source in contents(table):
                yield source, isinstance(source, Content) and (table is not tables or "/" in source.name)


def _read_one(
    sheet: Sheet, own_name: str, timeline: Timeline | None, found: dict[_Place, _Series]
) -> tuple[Stamps, PhaseB]:
    """Add one table's meters to those `found`."""
    sheet.require(
        list(TIME_WORDS),
        *([] if own_name else [["meter", "bus"]]),
        list(dict.fromkeys(["vm_volt", "p_import_kw", "p_export_kw", *_READINGS])),
    )
    stamps = read_times(sheet)
    places, meters, phase_b = _meters(sheet, own_name)
    placed = ~sheet.faulty
    values = read_readings(sheet, _READINGS)
    _check_phase_columns(sheet, values, places, meters)
    if timeline is not None and not sheet.faults:
        _on_timeline(sheet, stamps, places, meters, values, timeline, found)
    elif timeline is not None and len(rows := np.flatnonzero(placed)):
        with sheet.faults.gather():  # the faults of the series too, so that all are reported at once
            rest = {name: column[rows] for name, column in values.items()}
            _on_timeline(sheet.only(rows), stamps.only(rows), places, meters[rows], rest, timeline, {})
    sheet.faults.raise_if_any()
    return stamps, phase_b


def _on_timeline(
    sheet: Sheet,
    stamps: Stamps,
    places: list[_Place],
    meters: Ints,
    values: Mapping[str, Floats],
    timeline: Timeline,
    found: dict[_Place, _Series],
) -> None:
    if (count := len(found) + sum(place not in found for place in places)) * len(values) * len(timeline) > MAX_VALUES:
        raise InputError(
            f"{sheet.name}: {count:,} meters over {len(timeline):,} snapshots are over the limit of "
            f"{MAX_VALUES:,} values. Split the head by period."
        )
    times = elapsed_times(sheet, stamps, meters, timeline)
    rows = _by_meter_and_time(meters, times)
    meters, times = meters[rows], times[rows]
    starts = np.flatnonzero(np.r_[True, (np.diff(meters) != 0) | (np.diff(times) != 0)])
    values = without_repeats(sheet, values, rows, starts, _REPEATED)
    if len(starts) < len(rows):
        rows, meters, times = rows[starts], meters[starts], times[starts]
    edges = np.searchsorted(meters, np.arange(len(places) + 1))
    for place, part in zip(places, map(slice, edges[:-1], edges[1:]), strict=True):
        if part.start == part.stop:  # all its rows are faulty
            continue
        where = sheet.where(rows[part].min())
        series = found.setdefault(place, _Series(where))
        own = {name: column[part] for name, column in values.items()}
        for name, placed, span in resample(sheet, own, rows[part], times[part], stamps.at_end, timeline):
            series.add(name, placed, span, where)
    sheet.faults.raise_if_any()
    hint_at_end_stamps(sheet, stamps, round(timeline.step_s * SECOND))


def _channels(sheet: Sheet, place: _Place, series: _Series) -> list[Channel]:
    net = phase_volts(sheet, net_powers(sheet, series.values))
    net = {name: column for name, column in net.items() if not np.isnan(column).all()}
    channels = []
    for quantity in _QUANTITIES:
        names = {f"{quantity}_{n}": n for n in (1, 2, 3) if f"{quantity}_{n}" in net}
        if quantity in net and len(names) < 3:  # beside all three, the total would count the meter twice
            names[quantity] = place.phase
        for name, phase in names.items():
            span = series.spans.get(name) or max(span for own, span in series.spans.items() if own[0] == name[0])
            where, meter = series.where, place.meter or None
            channels.append(
                Channel(where, place.bus, phase % _ALL_PHASES, quantity, net[name], span, meter, phase_given=phase > 0)
            )
    return channels


def _check_phase_columns(sheet: Sheet, values: Mapping[str, Floats], places: list[_Place], meters: Ints) -> None:
    """A single-phase meter reports under L1, whichever phase it is on. Only its contract can settle that."""
    read = {n: [~np.isnan(column) for name, column in values.items() if name.endswith(n)] for n in "123"}
    if not any(read.values()):
        return
    by_bus = np.array([not place.meter for place in places])[meters]
    first, second, third = (np.any([by_bus & False, *found], axis=0) & by_bus for found in read.values())
    phase = np.array([place.phase % _ALL_PHASES for place in places])[meters]
    sheet.refuse(
        (phase > 0) & ((first & (phase != 1)) | (second & (phase != 2)) | (third & (phase != 3))),
        lambda row: (
            f"{sheet.cell('phase', row)} contradicts a reading in another phase's column. Put a single-phase "
            "meter's readings under vm_volt, p_kw and q_kvar, or leave its phase empty."
        ),
    )
    if lone := sorted(set(meters[first & (phase == 0)].tolist()) - set(meters[second | third].tolist())):
        sheet.warnings.append(
            f"{sheet.name}: bus {listing(places[meter].bus for meter in lone)} has readings of phase 1 alone. If that "
            "is a single-phase meter's own L1, give its readings under vm_volt, with the true phase."
        )


def _meters(sheet: Sheet, own_name: str) -> tuple[list[_Place], Ints, PhaseB]:
    """Each different meter, bus and phase, which of them each row reads, and what B means."""
    keyed = [name for name in ("meter", "bus") if name in sheet.columns]
    meters, meter_codes = read_names(sheet, "meter", missing_is_empty=True)
    buses, bus_codes = read_names(sheet, "bus")
    meters = meters if keyed else [own_name]
    unnamed = np.array([not name for name in meters])[meter_codes] & np.array([not name for name in buses])[bus_codes]
    sheet.refuse(unnamed, lambda _: f"the {' and the '.join(keyed)} {'are' if keyed[1:] else 'is'} empty.")
    phases, phase_codes, phase_b = read_phases(sheet, "phase")
    sheet.refuse(
        np.array([len(found) == 2 for found in phases])[phase_codes]
        & np.array([not name for name in meters])[meter_codes],
        lambda row: f"{sheet.cell('phase', row)} should be one phase, or all three.",
    )
    numbers = [found[0] if len(found) == 1 else _ALL_PHASES * bool(found) for found in phases]
    codes, keys = pd.factorize((bus_codes * len(meters) + meter_codes) * 5 + np.array(numbers)[phase_codes], sort=True)
    read = [_Place(meters[key // 5 % len(meters)], buses[key // 5 // len(meters)], key % 5) for key in keys.tolist()]
    number = {place: at for at, place in enumerate(dict.fromkeys(read))}  # two spellings may have become one name
    return list(number), np.array([number[place] for place in read])[codes], phase_b


def _by_meter_and_time(meters: Ints, times: Ints) -> Ints:
    rows = np.argsort(meters.astype(np.min_scalar_type(meters.max())), kind="stable")  # small keys sort fast
    in_order = ((np.diff(times[rows]) >= 0) | (np.diff(meters[rows]) > 0)).all()
    return rows if in_order else np.lexsort((times, meters))


def elapsed_times(sheet: Sheet, stamps: Stamps, meters: Ints, timeline: Timeline) -> Ints:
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


def _warn_of_unused(
    sheet: Sheet, extent: list[int], timeline: Timeline, channels: Mapping[_Place, list[Channel]]
) -> None:
    if not any(channels.values()):
        first, last = as_index(np.array([min(extent), max(extent)]))
        sheet.warnings.append(
            f"{sheet.name}: no reading falls on the snapshots, so none is used. Its stamps run from {first} to "
            f"{last}, and the snapshots from {timeline.time[0]} to {timeline.time[-1]}."
        )
    elif idle := dict.fromkeys(str(place) for place, own in channels.items() if not own):
        sheet.warnings.append(f"{sheet.name}: there is no usable reading during the snapshots at {listing(idle)}.")
