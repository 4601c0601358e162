"""What may be on other phases than recorded: a spur with its customers and their meters, or a sensor by itself."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.measurement import Reading
from dssrecon.core.spurs import Spur, find_spurs
from dssrecon.studies.calibrate.history import History

Order = tuple[int, ...]  # the phases that 1, 2 and 3 are really on
ORDERS: tuple[Order, ...] = tuple(permutations((1, 2, 3)))
TURNS: tuple[Order, ...] = ((1, 2, 3), (2, 3, 1), (3, 1, 2))


@dataclass(frozen=True)
class Mover:
    root: str
    orders: tuple[Order, ...]  # its options, the one on record first
    sites: Sequence[int]
    readings: Sequence[int]  # voltages, among `History.readings`
    places: Sequence[str]  # of its sensors
    spur: Spur | None = None

    def prior(self, wrong_share: float) -> Floats:
        return np.array([1 - wrong_share, *[wrong_share / (len(self.orders) - 1)] * (len(self.orders) - 1)])


class Movers(tuple[Mover, ...]):
    """An array of options holds the place of one order for each."""

    history: History

    def turns(self, options: Ints) -> tuple[Ints, Ints]:
        """By site, and by reading."""
        history = self.history
        of_sites, of_readings = np.zeros(len(history.sites), int), np.zeros(len(history.readings), int)
        for mover, option in zip(self, options, strict=True):
            of_sites[list(mover.sites)], of_readings[list(mover.readings)] = self.turns_of(mover, option)
        return of_sites, of_readings

    def turns_of(self, mover: Mover, option: int) -> tuple[list[int], list[int]]:
        order, history = mover.orders[option], self.history
        sites = [history.sites[k].connection.phase for k in mover.sites]
        readings = [history.readings[k].across[0].phase for k in mover.readings]
        return [(order[p - 1] - p) % 3 for p in sites], [(order[p - 1] - p) % 3 for p in readings]

    def phases_of(self, mover: Mover) -> list[int]:
        """Those that its readings and sites have on record."""
        history = self.history
        connections = [history.readings[k].across[0] for k in mover.readings]
        return sorted({one.phase for one in (*connections, *(history.sites[k].connection for k in mover.sites))})

    def site_chances(self, chances: Sequence[Floats]) -> Floats:
        """Sites x turns, from each mover's by option."""
        found = np.tile([1.0, 0.0, 0.0], (len(self.history.sites), 1))
        for mover, own in zip(self, chances, strict=True):
            found[list(mover.sites)] = 0
            for option, chance in enumerate(own):
                found[list(mover.sites), self.turns_of(mover, option)[0]] += chance
        return found


def find_movers(history: History) -> Movers:
    problem, contracts = history.problem, history.contracts
    spurs = [] if problem.circuit.balanced else find_spurs(problem.feeder, contracts)
    spur_of = {k: spur for spur in spurs for k in spur.contracts}
    at_site = [spur_of.get(site.contracts[0]) for site in history.sites]
    sensors: dict[str, list[Reading]] = defaultdict(list)
    for one in (*history.readings, *history.powers):
        sensors[one.place] += [] if one.at_head or problem.circuit.balanced else [one]
    covered: dict[str, set[int]] = defaultdict(set)
    for one, row in zip(history.powers, np.split(history.covers.indices, history.covers.indptr[1:-1]), strict=False):
        covered[one.place].update(row.tolist())

    home = _homes(history, spurs, at_site)
    places: dict[Spur | None, list[str]] = defaultdict(list)
    for place, own in sensors.items():
        if own:
            spur = home.get(("meter", own[0].meter) if own[0].meter else ("bus", own[0].bus))
            on_it = spur and all(one.phase in spur.connection for one in own if one.phase or not spur.buses)
            places[spur if on_it else None].append(place)
    # A sensor that reads several customers together cannot follow one of them to another phase.
    tied = {at_site[k] for place in places[None] for k in covered[place]}
    voltages: dict[str, list[int]] = defaultdict(list)
    for k, one in enumerate(history.readings):
        voltages[one.place].append(k)

    found = []
    for spur in (one for one in spurs if one not in tied):
        sites = [k for k, own in enumerate(at_site) if own is spur]
        readings = [k for place in places[spur] for k in voltages[place]]
        found.append(Mover(spur.root, tuple(TURNS[turn] for turn in spur.turns), sites, readings, places[spur], spur))
    for place in places[None]:
        own, sites = sensors[place], sorted(covered[place])
        readings = [k for k in voltages[place] if history.readings[k].phase]
        plain = not any(one.other for one in own) and not any(at_site[k] or history.sites[k][1].other for k in sites)
        if plain and len(orders := _orders(history, own)) > 1:
            found.append(Mover(own[0].bus, orders, sites, readings, [place]))
    movers = Movers(found)
    movers.history = history
    return movers


def _homes(history: History, spurs: Sequence[Spur], at_site: Sequence[Spur | None]) -> dict[object, Spur | None]:
    """The spur of each meter, and of each bus that is on a spur or has a single customer."""
    counts = Counter(site.bus for site in history.sites)
    home: dict[object, Spur | None] = {
        ("bus", site.bus): spur for site, spur in zip(history.sites, at_site, strict=True) if counts[site.bus] == 1
    }
    home |= {("bus", bus): spur for spur in spurs for bus in spur.buses}
    return home | {("meter", history.contracts[k].meter): spur for spur in spurs for k in spur.contracts}


def _orders(history: History, readings: Sequence[Reading]) -> tuple[Order, ...]:
    """Those that differ for this sensor. One that is tied to contracts can only change its phases round."""
    bus = history.problem.feeder.bus[readings[0].bus]
    phases = sorted({one.phase for one in readings} - {0})
    free = all(one.quantity == "vm_volt" and not one.meter for one in readings)
    distinct = {tuple(order[phase - 1] for phase in phases): order for order in reversed(ORDERS)}
    return tuple(sorted(order for own, order in distinct.items() if {*own} <= {*(bus.phases if free else phases)}))
