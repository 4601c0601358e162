"""The stretches of line, and the transformers, whose impedance or ratio the readings may show."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import hypot

from dssrecon.core.calibration import Record
from dssrecon.core.feeder import Branch
from dssrecon.core.tree import Tree
from dssrecon.studies.calibrate.history import History

# The work grows with the square of their number. Those that are left out have the least voltage drop.
_MOST_SECTIONS = 500


@dataclass(frozen=True)
class Section:
    """Lines of one type in series, with no customer between them; or a transformer."""

    branches: tuple[Branch, ...]
    type: str

    @property
    def name(self) -> str:
        first, last = self.branches[0].name, self.branches[-1].name
        return first if first == last else f"{first} to {last}"

    @property
    def ohm(self) -> float:
        return sum(hypot(one.r_ohm, one.x_ohm) for one in self.branches)


@dataclass(frozen=True)
class Ratio:
    """Of one transformer, or of those that join the same buses."""

    names: tuple[str, ...]
    sign: int  # -1 if it is fed through another winding than its first
    readings: tuple[int, ...]  # the voltages behind it


def find_sections(history: History, records: Mapping[str, Record]) -> list[Section]:
    feeder = history.problem.feeder
    tree = Tree(feeder)
    in_tree = {branch.name for _, branch in tree.parent.values() if branch}
    ties = [one for one in feeder.branches if one.name not in in_tree and all(b in tree.transformer for b in one.buses)]
    behind = Counter([*(one.bus for one in (*history.sites, *history.readings)), *(b for t in ties for b in t.buses)])
    for bus in reversed(tree.order[1:]):
        behind[tree.parent[bus][0]] += behind[bus]

    def type_of(branch: Branch | None) -> str | None:
        """The head's own branch is left as it is, since the head's power is read from it."""
        fits = branch and branch.name in records and branch.name not in feeder.head.branches
        return records[branch.name].type if branch and fits else None

    runs: list[tuple[list[Branch], int]] = [([tie], 1) for tie in ties if type_of(tie) is not None]
    run_at: dict[str, list[Branch]] = {}
    for bus in tree.order[1:]:
        above, branch = tree.parent[bus]
        if branch and behind[bus] and type_of(branch) is not None:
            run = run_at.get(above, [])
            joins = run and behind[above] == behind[bus] and type_of(run[-1]) == type_of(branch)
            run_at[bus] = run if joins and run[-1].kind == branch.kind == "line" else []
            runs += [] if run_at[bus] else [(run_at[bus], behind[bus])]
            run_at[bus].append(branch)
    sections = [(Section(tuple(run), type_of(run[0]) or ""), count) for run, count in runs]
    largest = sorted(sections, key=lambda pair: (pair[0].branches[0].kind == "line", -pair[0].ohm * pair[1]))
    kept = {id(section) for section, _ in largest[:_MOST_SECTIONS]}
    return [section for section, _ in sections if id(section) in kept]


def find_ratios(history: History, records: Mapping[str, Record]) -> list[Ratio]:
    feeder = history.problem.feeder
    tree = Tree(feeder)
    banks: dict[frozenset[str], list[str]] = defaultdict(list)
    regulated = {one.element for one in feeder.controls}  # their taps are no record
    for branch in feeder.branches:
        if branch.name in records and records[branch.name].tap and branch.name not in regulated:
            banks[frozenset(branch.buses)].append(branch.name)
    behind = defaultdict(list)
    for k, one in enumerate(history.readings):
        for branch in tree.path(one.bus) if one.quantity == "vm_volt" else ():
            behind[branch.name].append(k)
    return [
        Ratio(tuple(banks[frozenset(branch.buses)]), 1 if above == branch.buses[0] else -1, tuple(behind[branch.name]))
        for above, branch in dict.fromkeys(tree.parent.values())
        if branch and branch.name in banks[frozenset(branch.buses)]
    ]
