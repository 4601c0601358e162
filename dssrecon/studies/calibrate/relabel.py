"""Meters on one street can agree on who shares a phase, and all give those phases the wrong names.

No single meter gains by leaving such a group, so the group must be tried under other names as a whole.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dssrecon.core.arrays import Ints
from dssrecon.core.tree import Tree
from dssrecon.studies.calibrate.movers import ORDERS, Movers

_MOST_TRIED = 4


def relabellings(movers: Movers, options: Ints) -> Iterator[Ints]:
    """Options in which all meters beyond one branch change names, and so fewer records are wrong. The best first."""
    tree, beyond = Tree(movers.history.problem.feeder), defaultdict(list)
    renamed = np.tile(options, (len(ORDERS), 1))
    for k, mover in enumerate(movers):
        if mover.places:
            for name in ("", *(branch.name for branch in tree.path(mover.root))):
                beyond[name].append(k)
            phases = movers.phases_of(mover)
            by_phases = {tuple(order[p - 1] for p in phases): place for place, order in enumerate(mover.orders)}
            now = [mover.orders[options[k]][p - 1] for p in phases]
            renamed[:, k] = [by_phases.get(tuple(names[p - 1] for p in now), options[k]) for names in ORDERS]
    fewer = 1 * (options > 0) - (renamed > 0)
    groups = [list(one) for one in dict.fromkeys(map(tuple, beyond.values()))]
    trials = [
        (gain, group, row) for group in groups for row, gain in enumerate(fewer[:, group].sum(axis=1)) if gain > 1
    ]
    for _, group, row in sorted(trials, key=lambda one: -one[0])[:_MOST_TRIED]:
        yield np.where(np.isin(range(len(options)), group), renamed[row], options)
