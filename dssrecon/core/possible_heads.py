"""The places in a feeder where one meter sees all the power of what lies behind."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from dssrecon.core.feeder import Branch, Feeder
from dssrecon.core.head_point import source_key


def possible_heads(feeder: Feeder) -> dict[str, int]:
    """By the value for --head-at, how many of the model's loads it would meter.

    These are the sources, the transformers, and the lines that leave the present head's bus.
    """
    side_by_side: dict[frozenset[str], list[Branch]] = defaultdict(list)
    for branch in feeder.branches:
        side_by_side[frozenset(branch.buses)].append(branch)
    # A source, and a group of branches side by side, are vertices too. All sources hang from one root.
    joins: list[tuple[Hashable, Hashable]] = [(ends, bus) for ends in side_by_side for bus in ends]
    joins += [((frozenset(link),), bus) for link in feeder.links for bus in link]
    sources = {bus: name for name, bus in reversed(feeder.sources)}
    joins += [(end, (bus,)) for bus in reversed(sources) for end in (None, bus)]
    behind = _behind_bridges(list(dict.fromkeys(joins)), Counter(feeder.load_buses))

    heads = {source_key(name): behind[bus,] for bus, name in reversed(sources.items()) if (bus,) in behind}
    for ends, group in side_by_side.items():
        transformers = [branch.kind == "transformer" for branch in group]
        if ends not in behind or any(transformers) != all(transformers):
            continue
        far = [bus for bus in ends if behind.get((ends, bus))]
        leaves_head = feeder.head.bus in ends and (ends, feeder.head.bus) not in behind
        if (all(transformers) and (len(ends) == 2 or len(far) == 1)) or (len(ends) == 2 and leaves_head):
            heads[",".join(branch.name for branch in group)] = behind[ends]
    return heads


def _behind_bridges(joins: Sequence[tuple[Hashable, Hashable]], weights: Mapping[str, int]) -> dict[Hashable, int]:
    """For each join that is the only way from the root, None, the weight beyond it: by (near, far), and by far."""
    neighbours = defaultdict(list)
    for one, other in joins:
        neighbours[one].append(other)
        neighbours[other].append(one)
    depth: dict[Hashable, int] = {None: 0}
    highest, weight = (
        dict(depth),
        Counter[Hashable](dict(weights.items())),
    )  # highest: the least depth that a subtree touches
    found: dict[Hashable, int] = {}
    path: list[tuple[Hashable, Iterator[Hashable]]] = [(None, iter(neighbours[None]))]
    while True:
        here, waiting = path[-1]
        for there in waiting:
            if there not in depth:
                depth[there] = highest[there] = len(path)
                path.append((there, iter(neighbours[there])))
                break
            if depth[there] != depth[here] - 1:
                highest[here] = min(highest[here], depth[there])
        else:
            path.pop()
            if not path:
                return found
            above = path[-1][0]
            highest[above] = min(highest[above], highest[here])
            weight[above] += weight[here]
            if highest[here] == depth[here]:
                found[here] = found[above, here] = weight[here]
