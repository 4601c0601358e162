"""What conducts in a pandapower network, and which buses that energises."""

from dataclasses import dataclass

from dssrecon.backends.pandapower.model.tables import TERMINALS, in_service
from dssrecon.core.graph import Graph
from dssrecon.core.model import Net

_SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True)
class Topology:
    live: frozenset[int]  # bus indices
    # By (table, index), for each element that joins live buses: its bus at each closed terminal's column.
    series: dict[tuple[str, int], dict[str, int]]


def survey(net: Net) -> Topology:
    usable = set(in_service(net, "bus").index)
    closed = net.switch.closed.astype(bool)
    opened = set(net.switch.loc[~closed, ["et", "element", "bus"]].itertuples(index=False, name=None))
    ends: dict[tuple[str, int], dict[str, int]] = {}
    for table, columns in TERMINALS.items():
        for index, *buses in in_service(net, table)[list(columns)].itertuples(name=None):
            ends[table, index] = {
                column: int(bus)
                for column, bus in zip(columns, buses, strict=True)
                if bus in usable and (_SWITCH_CODES.get(table), index, bus) not in opened
            }
    couplers = net.switch.loc[closed & (net.switch.et == "b"), ["bus", "element"]]
    for index, bus, other in couplers.itertuples(name=None):
        if usable.issuperset((bus, other)):
            ends["switch", index] = {"bus": int(bus), "element": int(other)}

    generators = in_service(net, "gen")
    sources = {*in_service(net, "ext_grid").bus, *generators.bus[generators.slack.astype(bool)]}
    live = Graph(list(buses.values()) for buses in ends.values()).reach(sources & usable)
    series = {key: buses for key, buses in ends.items() if len(buses) > 1 and live.issuperset(buses.values())}
    return Topology(frozenset(live), series)
