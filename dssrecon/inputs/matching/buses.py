"""Find the bus that a row of a table names."""

from collections import defaultdict

from dssrecon.core.feeder import Bus, Feeder
from dssrecon.errors import InputError, did_you_mean, listing

# Looking for near matches is slow, and after this many the cause is seldom a typing slip.
_MOST_SUGGESTIONS = 50


class BusFinder:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._folded: dict[str, list[Bus]] = defaultdict(list)
        for bus in feeder.buses:
            self._folded[bus.name.casefold()].append(bus)
        self._aliases = {bus.alias: bus for bus in feeder.buses}
        self._dead = {name.casefold() for name in feeder.dead_buses}
        self._misses = 0

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self._folded or name.casefold() in self._dead or name in self._aliases

    def find(self, name: str, where: str) -> Bus:
        """The bus, which must be fed through the head. Raises `InputError` with the reason if not."""
        bus = self._feeder.bus.get(name) or self._inexact(name, where)
        if not bus.fed:
            raise InputError(f'{where}: bus "{name}" is not behind the head meter, at {self._feeder.head.label}.')
        return bus

    def _inexact(self, name: str, where: str) -> Bus:
        matches = self._folded.get(name.casefold(), [])
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f'{where}: bus "{name}" could be any of {listing(bus.name for bus in matches)}.')
        if name.casefold() in self._dead:
            raise InputError(f'{where}: bus "{name}" is dead: it has no path to a source.')
        if name in self._aliases:
            return self._aliases[name]
        raise InputError(f'{where}: bus "{name}" is not in the network.{self._hint(name)}')

    def _hint(self, name: str) -> str:
        self._misses += 1
        stem, _, nodes = name.partition(".")
        if nodes and stem.casefold() in self._folded:
            return f' Write it as "{stem}", and give the phases in their own column.'
        return did_you_mean(name, self._feeder.bus) if self._misses <= _MOST_SUGGESTIONS else ""
