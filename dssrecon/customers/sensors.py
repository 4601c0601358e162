"""Put each sensor on its bus."""

from dataclasses import replace

from dssrecon.customers.buses import BusFinder
from dssrecon.customers.match import SKIP_ADVICE
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.data import Channel, Sensors
from dssrecon.network.feeder import Feeder


def match_sensors(sensors: Sensors, feeder: Feeder, *, skip_unmatched: bool) -> tuple[list[Channel], list[str]]:
    """The channels under the feeder's own bus names, and warnings."""
    finder = BusFinder(feeder)
    channels = []
    unmatched = Faults()
    for channel in sensors.channels:
        with unmatched.gather():
            bus = finder.find(channel.bus, channel.where)
            if channel.phase and channel.phase not in bus.phases:
                raise InputError(
                    f'{channel.where}: bus "{bus.name}" has no live phase {channel.phase}. '
                    f"Its phases are {listing(map(str, bus.phases))}."
                )
            channels.append(replace(channel, bus=bus.name))
    reasons = list(dict.fromkeys(unmatched))
    if reasons and not skip_unmatched:
        raise InputError([*reasons, SKIP_ADVICE])
    return channels, [f"Skipped the sensor of {reason}" for reason in reasons]
