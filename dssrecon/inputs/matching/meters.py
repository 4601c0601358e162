"""Put each meter on its bus."""

from dataclasses import replace

from dssrecon.core.case import Case
from dssrecon.core.feeder import Feeder
from dssrecon.core.readings import Channel, Head, Sensors
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.matching.buses import BusFinder
from dssrecon.inputs.matching.contracts import SKIP_ADVICE
from dssrecon.inputs.tables.settings import settings_for


def match_sensors(sensors: Sensors, feeder: Feeder, *, skip_unmatched: bool) -> tuple[list[Channel], list[str]]:
    """The channels under the feeder's own bus names, and warnings."""
    finder = BusFinder(feeder)
    channels, warnings = [], []
    unmatched = Faults()
    for channel in sensors.channels:
        with unmatched.gather():
            bus = finder.find(channel.bus, channel.where)
            if channel.phase in (0, *bus.phases):
                channels.append(replace(channel, bus=bus.name))
            else:
                warnings.append(
                    f'The sensor at bus "{bus.name}", phase {channel.phase} is set aside: it is on the wrong phase, '
                    f"since that bus has only {listing(map(str, bus.phases))} ({channel.where})."
                )
    reasons = list(dict.fromkeys(unmatched))
    if reasons and not skip_unmatched:
        raise InputError([*reasons, SKIP_ADVICE])
    return channels, warnings + [f"Skipped the sensor of {reason}" for reason in reasons]


def across_split_phases(case: Case, feeder: Feeder, head: Head, channels: list[Channel]) -> tuple[Head, list[Channel]]:
    """The readers take line-to-line volts over root three. Across the halves of one winding, it is over two."""

    def factor(table: str, bus: str) -> float:
        return 3**0.5 / 2 if feeder.bus[bus].split_phase and settings_for(table, case).line_to_line else 1.0

    if head.vm_volt is not None:
        head = replace(head, vm_volt=head.vm_volt * factor("head", feeder.head.bus))
    return head, [
        replace(one, values=one.values * factor("sensors", one.bus)) if one.quantity == "vm_volt" else one
        for one in channels
    ]
