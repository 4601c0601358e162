"""Put measured meters where the run had them, from its folder alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dssrecon.core.customer import Customer
from dssrecon.core.feeder import Bus, Connection, Feeder, HeadPoint
from dssrecon.core.readings import Channel
from dssrecon.inputs.matching.meters import Matched, match_sensors


def place_meters(
    channels: Sequence[Channel], layout: Mapping[str, Any], *, line_to_line: bool, balanced: bool
) -> Matched:
    """`layout` is the run's feeder.json."""
    buses = tuple(Bus(bus["name"], np.nan, (1, 2, 3), True, alias=bus.get("alias")) for bus in layout["buses"])
    feeder = Feeder(buses, (), (), HeadPoint("", ""), "", np.nan)
    customers = [
        Customer(one["id"], one["bus"], one["kind"], one["capacity_kw"], _connections(one), meter=one.get("meter"))
        for one in layout["customers"]
    ]
    return match_sensors(channels, feeder, customers, line_to_line=line_to_line, balanced=balanced)


def _connections(customer: Mapping[str, Any]) -> tuple[Connection, ...]:
    pairs = customer.get("connections") or [(phase, 0) for phase in customer["phases"]]
    return tuple(Connection(*pair) for pair in pairs)
