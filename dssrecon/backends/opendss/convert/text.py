"""DSS text in the making: safe names, numbers, and what each key became."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from dssrecon.core.grid import Grid, Notes, Part

_LONGEST_NAME = 60


class Names:
    """Names that OpenDSS reads whole and tells apart. It ignores case, and many signs end a name."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        # A name that is already safe keeps it, wherever in the table an awkward one comes.
        self._reserved = set(map(str.lower, reserved))
        self._taken: set[str] = set()

    def give(self, wanted: str) -> str:
        plain = "".join(c for c in unicodedata.normalize("NFKD", wanted) if not unicodedata.combining(c))
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", plain)[:_LONGEST_NAME].lstrip("-")
        stem = (stem if stem == wanted else stem.strip("_-")) or "unnamed"
        name, count = stem, 1
        while name.lower() in self._taken or (name != wanted and name.lower() in self._reserved):
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name.lower())
        return name


def number(value: float) -> str:
    return f"{value + 0.0:.10g}"


def pair(value: complex) -> str:
    return f"[{number(value.real)} {number(value.imag)}]"


class Text:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.notes = Notes()
        self.lines: list[str] = []
        self.elements: dict[str, list[str]] = defaultdict(list)
        self.used: set[str] = set()  # the buses that exist, because an enabled element is on them
        names = Names(bus.name for bus in grid.buses.values())
        self.bus = {key: names.give(bus.name) for key, bus in grid.buses.items()}
        self._names: dict[str, Names] = defaultdict(Names)

    def heading(self, title: str) -> None:
        if self.lines[-1].startswith("! "):  # the section before is empty
            del self.lines[-2:]
        self.lines += ["", f"! {title}"]

    def name(self, kind: str, wanted: str) -> str:
        return f"{kind}.{self._names[kind].give(wanted)}"

    def new(self, kind: str, part: Part, suffix: str, properties: str, *, on: Iterable[str]) -> str:
        """Add an element for `part`. It is enabled if it is in service and `on` holds a live bus."""
        name = self.name(kind, part.name + suffix)
        buses = [bus for bus in on if self.grid.buses[bus].live]
        enabled = part.in_service and bool(buses)
        if enabled:
            self.used.update(buses)
        elif part.in_service:
            # A floating island makes the engine's matrix singular.
            self.notes.warn("Elements that no source reaches are written with Enabled=No", name)
        self.lines.append(f"New {name} {properties}" + ("" if enabled else " Enabled=No"))
        self.elements[part.key].append(name)
        return name
