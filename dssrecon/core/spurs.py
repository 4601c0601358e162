"""The parts of a feeder that could be on another phase than the records say."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dssrecon.core.customer import Customer, PhaseDoubt, premises_of
from dssrecon.core.feeder import Bus, Connection, Feeder
from dssrecon.core.tree import Tree


@dataclass(frozen=True)
class Spur:
    """A service line or lateral with all its contracts, or one customer on a bus that has other phases too."""

    root: str  # the bus with more phases that it hangs from
    buses: tuple[str, ...]  # its own: none for a customer on the root
    connection: Connection
    contracts: tuple[int, ...]  # places among those given
    turns: tuple[int, ...]  # those that the root has the phases for, with 0 first

    def chances(self, wrong_share: float) -> tuple[float, ...]:
        """By turn, if this share of the records is wrong."""
        other = wrong_share / (len(self.turns) - 1)
        return (1 - wrong_share, *(other * (turn in self.turns) for turn in (1, 2)))


def possible_turns(root: Bus, connection: Connection) -> tuple[int, ...]:
    fits = (turn for turn in range(3) if {*connection.turned(turn)} - {0} <= {*root.phases})
    return (0,) if root.split_phase else tuple(fits)


def find_spurs(feeder: Feeder, contracts: Sequence[Customer]) -> list[Spur]:
    order = sorted(range(len(contracts)), key=lambda k: contracts[k].kind != "load")
    home = dict(zip(order, premises_of([contracts[k] for k in order]).tolist(), strict=True))
    laterals = list(_laterals(feeder))
    lateral_of = {bus: number for number, (_, buses) in enumerate(laterals) for bus in buses}
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for k, one in enumerate(contracts):
        whole = one.bus in lateral_of and one.phases == feeder.bus[one.bus].phases
        groups[(lateral_of[one.bus], -1) if whole else (-1, home[k])].append(k)
    on_bus, of_home = Counter(one.bus for one in contracts), Counter(home.values())

    spurs = []
    for (lateral, _), members in groups.items():
        own = [contracts[k] for k in members]
        root, buses = laterals[lateral] if lateral >= 0 else (own[0].bus, ())
        together = sum(on_bus[bus] for bus in buses) == len(own) if buses else all(c.bus == root for c in own)
        whole_homes = sum(of_home[one] for one in {home[k] for k in members}) == len(own)
        single = len({frozenset(one) for c in own for one in c.connections}) == 1
        turns = possible_turns(feeder.bus[root], own[0].connections[0])
        if together and whole_homes and single and len(turns) > 1:
            spurs.append(Spur(root, buses, own[0].connections[0], tuple(members), turns))
    return spurs


def with_stated_doubt(
    feeder: Feeder, contracts: Sequence[Customer], wrong_share: float, by_meter: Mapping[Any, float] | None = None
) -> list[Customer]:
    """Each contract that could be on another phase is so with this chance, or with that of a meter on its spur."""
    by_meter = by_meter or {}
    doubted = list(contracts)
    for number, spur in enumerate(find_spurs(feeder, contracts)):
        meters = {contracts[k].meter for k in spur.contracts} & by_meter.keys()
        chances = spur.chances(max((by_meter[one] for one in meters), default=wrong_share))
        for k in spur.contracts:
            doubted[k] = replace(contracts[k], doubt=PhaseDoubt(number, spur.root, chances))
    return doubted


def _laterals(feeder: Feeder) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each root, and the buses beyond it that share fewer phases and are joined by nothing but a tree of lines."""
    tree = Tree(feeder)
    joins = [*(branch.buses for branch in feeder.branches), *feeder.links]
    degree = Counter(bus for buses in joins for bus in set(buses))
    first: dict[str, str] = {}
    members: dict[str, list[str]] = defaultdict(list)
    for name in tree.order[1:]:
        above, branch = tree.parent[name]
        bus, parent = feeder.bus[name], feeder.bus[above]
        if not branch or branch.kind == "transformer" or 0 < bus.neutral <= 3 or not _keeps_its_phases(bus, parent):
            continue
        if len(bus.phases) < len(parent.phases) or above in first:
            first[name] = name if len(bus.phases) < len(parent.phases) else first[above]
            members[first[name]].append(name)
    for start, buses in members.items():
        if sum(degree[bus] for bus in buses) == 2 * len(buses) - 1:
            yield tree.parent[start][0], tuple(buses)


def _keeps_its_phases(bus: Bus, parent: Bus) -> bool:
    """Some models number every one-phase bus 1, whatever it is joined to."""
    above = dict(zip(parent.phases, parent.no_load_volt, strict=False))
    return {*bus.phases} <= {*parent.phases} and all(
        abs(volt - above[phase]) < abs(volt) / 2 for phase, volt in zip(bus.phases, bus.no_load_volt, strict=False)
    )
