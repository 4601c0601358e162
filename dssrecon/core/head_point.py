"""Place the head meter, and find the buses that it feeds."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from dssrecon.core.feeder import Branch, HeadPoint
from dssrecon.core.graph import Graph
from dssrecon.errors import InputError, did_you_mean, listing


class Placement(NamedTuple):
    head: HeadPoint
    fed: set[str]
    source_bus: str
    warnings: tuple[str, ...] = ()
    outside: tuple[str, ...] = ()  # a warning of what the meter does not see


def place_head(
    head_at: str | None,
    branches: Sequence[Branch],
    links: Sequence[tuple[str, str]],
    sources: Mapping[str, str],
    rated_kva: Mapping[str, float],
    bare: Set[str],
    load_buses: Sequence[str] = (),
) -> Placement:
    """`sources` gives each source's bus by its name, the main one first. `rated_kva` is by branch name.

    The `bare` buses have one branch and no load or generator, as an unloaded tertiary does.
    """
    wanted = source_key(head_at or "").casefold()
    named = {name: bus for name, bus in sources.items() if source_key(name).casefold() == wanted}
    at_source = named or wanted == "vsource.source"
    found = _place("source" if at_source else head_at, branches, links, named | dict(sources), rated_kva, bare)
    count = len(set(sources.values()))
    transformers = sum(branch.kind == "transformer" for branch in branches)
    outside = [bus for bus in load_buses if bus not in found.fed]
    if count == 1 and not (transformers > 1 and outside):
        return found
    feeding = next(name for name, bus in sources.items() if bus == found.source_bus)
    several = f"{count} sources ({listing(sources, 4)})" if count > 1 else f"{transformers} transformers"
    where = f", at bus {listing(dict.fromkeys(outside), 3)}" if outside else ""
    warning = (
        f"The model has {several}. The meter is at {found.head.label}, fed by {feeding}, and all its power goes to "
        f"what lies behind it. Outside lie {len(outside)} of the {len(load_buses)} loads{where}: they keep the "
        "model's values, and get no verdict. `dssrecon check` lists the other places for --head-at."
    )
    return found._replace(outside=(warning,))


def source_key(name: str) -> str:
    """A source's name as --head-at takes it."""
    return name.replace('"', "").strip()


def _place(
    head_at: str | None,
    branches: Sequence[Branch],
    links: Sequence[tuple[str, str]],
    sources: Mapping[str, str],
    rated_kva: Mapping[str, float],
    bare: Set[str],
) -> Placement:
    metered = _metered_branches(head_at, branches)
    names = tuple(branch.name for branch in metered)
    graph = Graph([*(branch.buses for branch in branches if branch.name not in names), *links])
    if not metered:
        count = sum(branch.kind == "transformer" for branch in branches)
        warning = (
            f"The model has {count} transformers, so the head meter is taken to be at the source. If it is not, "
            'name its place with --head-at. If it is, "--head-at source" ends this warning.'
        )
        return _at_source(graph, sources)._replace(warnings=(warning,) if count and head_at is None else ())

    supplied = graph.reach(sources.values())
    ends = {bus for branch in metered for bus in branch.buses}
    near, far = ends & supplied, ends - supplied
    if any(supplied.issuperset(branch.buses) for branch in metered):
        raise InputError(
            f"The head meter cannot be at {listing(names)}: the buses behind it also get power by another "
            "way, through a loop or a second source, which the meter does not see. Name every branch that "
            "feeds them, as in --head-at Line.a,Line.b"
            + (', or use "--head-at source".' if len(set(sources.values())) == 1 else ".")
        )
    sending = metered[0].kind != "transformer"
    far = far if sending else far - bare or far
    meter_buses = near if sending else far
    if len(meter_buses) != 1 or any((branch.kind != "transformer") != sending for branch in metered):
        raise InputError(
            f"The head meter cannot be at {listing(names)}: it must be on lines that leave one bus, or on "
            'transformers that feed one bus. Name another place with --head-at, such as "source".'
        )
    upstream = graph.reach(near)
    source_bus = next(bus for bus in sources.values() if bus in upstream)
    label = f"the {'supply end' if sending else 'LV terminal'} of {' and '.join(names)}"
    kva = sum(rated_kva.get(name, 0.0) for name in names) or None
    return Placement(HeadPoint(label, min(meter_buses), names, sending, kva), graph.reach(far), source_bus)


def _metered_branches(head_at: str | None, branches: Sequence[Branch]) -> list[Branch]:
    if head_at is None:
        transformers = [branch for branch in branches if branch.kind == "transformer"]
        return transformers if len(transformers) == 1 else []
    if head_at.strip().casefold() == "source":
        return []
    exact = {branch.name: branch for branch in branches}
    known = {name.casefold(): branch for name, branch in exact.items()} | exact
    # A pandapower name may itself hold a comma.
    names = [head_at] if head_at.casefold() in known else [name.strip() for name in head_at.split(",")]
    faults = [
        f'--head-at: "{name}" is not an energised line or transformer.{did_you_mean(name, exact)} '
        'Write it as in "Line.feeder2", or name a source.'
        for name in names
        if name.casefold() not in known
    ]
    if faults:
        raise InputError(faults)
    return list(dict.fromkeys(known.get(name) or known[name.casefold()] for name in names))


def _at_source(graph: Graph[str], sources: Mapping[str, str]) -> Placement:
    name, bus = next(iter(sources.items()))
    fed = graph.reach([bus])
    if others := [other for other, at in sources.items() if at != bus and at in fed]:
        raise InputError(
            f"The network is fed by {listing(others)} as well as by {name}, so one meter at the source does "
            "not see all its power. Name the branch that the meter is on with --head-at."
        )
    return Placement(HeadPoint(f'the source, at bus "{bus}"', bus), fed, bus)
