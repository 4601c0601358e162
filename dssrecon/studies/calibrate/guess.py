"""From a guess at the phases and the offsets to the corrections of a network."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.calibration import Corrections
from dssrecon.core.customer import Customer
from dssrecon.studies.calibrate.movers import Movers
from dssrecon.studies.calibrate.offsets import Unknowns


@dataclass(frozen=True)
class Guess:
    options: Ints  # by mover
    offsets: Floats

    def corrections(self, movers: Movers, unknowns: Unknowns) -> Corrections:
        turns = {m.spur: m.spur.turns[own] for m, own in zip(movers, self.options, strict=True) if m.spur and own}
        on_roots = {k: turn for spur, turn in turns.items() if not spur.buses for k in spur.contracts}
        sections = zip(unknowns.sections, self.offsets.tolist(), strict=False)
        ratios = zip(unknowns.ratios, self.offsets[len(unknowns.sections) :].tolist(), strict=False)
        return Corrections(
            buses={bus: turn for spur, turn in turns.items() for bus in spur.buses},
            injections={name: on_roots[k] for k, name in _modelled(movers) if k in on_roots},
            ratios={name: (1 + own) ** ratio.sign for ratio, own in ratios if own for name in ratio.names},
            impedances={one.name: round(1 + own, 3) for section, own in sections if own for one in section.branches},
        )


def _modelled(movers: Movers) -> Iterator[tuple[int, str]]:
    """Each contract with the model's own load or generator for it: its namesake, or one of as many that are alike."""
    contracts: dict[tuple[object, ...], dict[int, Customer]] = defaultdict(dict)
    models = defaultdict(list)
    for k, one in enumerate(movers.history.contracts):
        if one.registered:
            contracts[one.bus, one.kind, one.connections][k] = one
    for model in movers.history.problem.feeder.injections:
        models[model.bus, model.kind, model.connections].append(model.name)
    for key, names in models.items():
        own = contracts[key]
        if not own and len(loads := contracts[key[0], "load", key[2]]) == 1:  # such as a roof that has no contract
            yield from ((k, name) for k in loads for name in names)
        named = {
            k: n
            for k, c in own.items()
            for n in names
            if c.id.casefold() in (n.casefold(), n.casefold().partition(".")[2])
        }
        yield from named.items() if named or len(own) != len(names) else zip(own, names, strict=True)
