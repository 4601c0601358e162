"""Put each meter on its bus and conductors."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dssrecon.core.case import Case
from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Bus, Connection, Feeder
from dssrecon.core.readings import Channel, Head
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.matching.buses import BusFinder
from dssrecon.inputs.matching.homes import MeterFinder, with_meters
from dssrecon.inputs.tables.settings import settings_for

_GIVE_PHASE = "Give the phase in the sensors' phase column, or 123 there for a mean of all three."
_NOTES = {
    "named as buses": "No contract has {}, but a bus has each such name, so each was taken to read that whole bus.",
    "no meter": "No contract has the meter of the sensors at {}, so each was taken to read its whole bus.",
    "other bus": "The sensors and the contracts disagree on the bus of {}. Each was taken to read the sensors' bus.",
    "buses": "The loads of {} are on several buses. The voltage was taken as that of the first.",
    "other phase": "The sensors and the contracts disagree on the phase of {}. The contracts' was used.",
    "more phases": "There are readings of more phases than the contracts give for {}. Correct the contracts' phases.",
    "no phase": "The voltage of {} is set aside: it has no phase, and the contracts name several there. " + _GIVE_PHASE,
    "mean": "The voltage of {} has no phase, and no contract settles it, so it was taken as the mean of the bus's "
    "phases. " + _GIVE_PHASE,
}


class Matched(NamedTuple):
    channels: list[Channel]  # on the feeder's own buses and phases
    customers: list[Customer]  # with their meters
    warnings: list[str]
    unmatched: list[str]  # why each other meter has no place


def match_sensors(
    channels: Sequence[Channel],
    feeder: Feeder,
    customers: Sequence[Customer],
    *,
    line_to_line: bool,
    balanced: bool = False,
) -> Matched:
    notes: dict[str, list[str]] = defaultdict(list)
    found, unmatched = _identified(channels, feeder, customers, notes)
    customers, warnings = with_meters(customers, {channel.meter for channel in found if channel.meter})
    behind: dict[tuple[str | None, str], list[Customer]] = defaultdict(list)
    for customer in sorted(customers, key=lambda customer: customer.kind != "load"):
        behind[None, customer.bus].append(customer)
        behind[customer.meter or "", ""].append(customer)
    series: dict[tuple[str | None, str, str], list[Channel]] = defaultdict(list)
    for channel in found:
        series[channel.meter, channel.bus, channel.quantity].append(channel)

    matched = []
    for (meter, name, _), own in series.items():
        rows = behind[meter, name]
        bus = feeder.bus[name or rows[0].bus]
        own = [replace(channel, bus=bus.name) for channel in own]
        if meter is None:
            _refuse_twins(own)
        else:
            own = _on_its_connection(own, rows, notes)
        for channel in own:
            if channel.phase not in (0, *bus.phases):
                warnings.append(
                    f"The sensor at {channel.place}, phase {channel.phase} is set aside: it is on the wrong phase, "
                    f"since that bus has only {listing(map(str, bus.phases))} ({channel.where})."
                )
            elif channel.quantity != "vm_volt":
                matched.append(channel)
            elif line_to_line:
                factor = 3**0.5 if channel.other else _split_phase_factor(bus)
                matched.append(channel if factor == 1 else replace(channel, values=channel.values * factor))
            elif channel.phase or channel.phase_given or balanced:
                matched.append(channel)
            else:
                matched += _with_phase(channel, rows, bus, feeder, notes)
    warnings += [_NOTES[key].format(listing(dict.fromkeys(places))) for key, places in notes.items()]
    return Matched(matched, customers, warnings, unmatched)


def _identified(
    channels: Sequence[Channel], feeder: Feeder, customers: Sequence[Customer], notes: dict[str, list[str]]
) -> tuple[list[Channel], list[str]]:
    """Each channel with either its meter or its bus, as the case names them; and why the others have neither."""
    buses, meters = BusFinder(feeder), MeterFinder(customers)
    homes = {(name, customer.bus) for customer in customers for name in (customer.meter, customer.id)}
    named = {channel.bus for channel in channels if not channel.meter}
    # A column of meters may have been given as the bus, and some of its names may be those of buses too.
    all_meters = sum(name in meters for name in named) > sum(name in buses for name in named)

    unplaced = {channel.meter for channel in channels if channel.meter and not channel.bus}
    all_buses = all(name in buses and name not in meters for name in unplaced)

    def identify(one: Channel) -> tuple[str | None, str]:
        if one.meter and not one.bus and all_buses:
            notes["named as buses"].append(one.place)
            return None, buses.find(one.meter, one.where).name
        if not one.meter and (all_meters or (one.bus in meters and one.bus not in buses)):
            return meters.find(one.bus, one.where), ""
        if one.meter and (not one.bus or (one.meter in meters and one.bus not in buses)):
            return meters.find(one.meter, one.where), ""
        bus = buses.find(one.bus, one.where).name
        if one.meter and one.meter not in meters:
            notes["no meter"].append(f'bus "{bus}"')
        elif one.meter and (meter := meters.find(one.meter, one.where), bus) in homes:
            return meter, ""
        elif one.meter:
            notes["other bus"].append(one.place)
        return None, bus

    places: dict[tuple[str | None, str], tuple[str | None, str] | None] = {}
    found, unmatched = [], Faults()
    for channel in channels:
        if (key := (channel.meter, channel.bus)) not in places:
            places[key] = None
            with unmatched.gather():
                places[key] = identify(channel)
        if place := places[key]:
            found.append(replace(channel, meter=place[0], bus=place[1]))
    return found, unmatched


def _refuse_twins(channels: Sequence[Channel]) -> None:
    """Two powers at once cannot both be that of a whole bus."""
    for at, one in enumerate(channels):
        for twin in channels[:at]:
            if one.quantity != "vm_volt" and twin.phase == one.phase and np.isfinite(one.values + twin.values).any():
                raise InputError(
                    f"{one.where}: another meter reads the power at {one.place} too ({twin.where}). "
                    "Put each meter in the meter column of its contract, and key the sensors by meter."
                )


def _connections(rows: Sequence[Customer]) -> list[Connection]:
    return list(dict.fromkeys(connection for row in rows for connection in row.connections))


def _on_its_connection(channels: list[Channel], rows: Sequence[Customer], notes: dict[str, list[str]]) -> list[Channel]:
    """One quantity of one meter. A meter with one connection numbers it as it likes, so its contract decides."""
    first, connections = channels[0], _connections(rows)
    if len({row.bus for row in rows if row.kind == "load"}) > 1:
        notes["buses"].append(first.place)
    # A one-phase meter may fill its other phases' columns with zeros.
    live = [one for one in channels if one.phase and np.nan_to_num(one.values).any()] or channels[:1]
    labels = {one.phase for one in live} - {0}
    if len(connections) > 1:
        phases = sorted({phase for row in rows for phase in row.phases})
        if len(phases) == 2 and labels == {1, 2}:  # its own L1 and L2
            return [replace(one, phase=phases[one.phase - 1]) for one in live]
        return channels
    phase, other = connections[0]
    if len(labels) > 1:
        if labels != {phase, other}:
            notes["more phases"].append(first.place)
        if first.quantity == "vm_volt":
            return live
        first = replace(first, values=np.sum([one.values for one in live], axis=0))
    else:
        if labels - {1, phase, other}:
            notes["other phase"].append(first.place)
        first = live[0]
        for one in channels:
            if one is not live[0] and one.phase in (0, *labels):
                first = replace(first, values=np.where(np.isnan(first.values), one.values, first.values))
    return [replace(first, phase=phase, other=other)]


def _with_phase(
    channel: Channel, rows: Sequence[Customer], bus: Bus, feeder: Feeder, notes: dict[str, list[str]]
) -> Iterator[Channel]:
    """A voltage that names no phase, if the contracts behind it settle what it is."""
    phases = {row.phases for row in rows}
    if len(bus.phases) == 1:
        yield channel
    elif len(phases) == 1 and len(only := min(phases)) == 1:
        yield replace(channel, phase=only[0])
    elif channel.meter is None and any(len(some) == 1 for some in phases):
        notes["no phase"].append(channel.place)
    else:
        if not feeder.symmetric and not (rows and all(row.phases_known for row in rows)):
            notes["mean"].append(channel.place)
        yield channel


def _split_phase_factor(bus: Bus) -> float:
    """The readers take line-to-line volts over root three. Across the halves of one winding, it is over two."""
    return 3**0.5 / 2 if bus.split_phase else 1.0


def across_split_phases(case: Case, feeder: Feeder, head: Head) -> Head:
    if head.vm_volt is None or not settings_for("head", case).line_to_line:
        return head
    return replace(head, vm_volt=head.vm_volt * _split_phase_factor(feeder.bus[feeder.head.bus]))
