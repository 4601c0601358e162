"""What doubt about the records means for extra power.

The plausible histories say where the feeder may have stood. With other impedances, or with the customer on another
phase, the extra power would move it differently too.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import ndtri

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.calibration import ModelDoubt
from dssrecon.core.customer import Customer, PhaseDoubt
from dssrecon.core.feeder import Branch, Feeder
from dssrecon.core.problem import Problem
from dssrecon.core.spurs import with_stated_doubt
from dssrecon.core.tree import Tree
from dssrecon.core.words import joined
from dssrecon.methods.base import Method, RecordDoubt
from dssrecon.methods.refined.record_errors import stated_doubt
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes

# No impedance is known better than this: a conductor's resistance moves by 2 % with 5 K.
_WARMTH_SD = 0.02
# The histories leave a risk of 3 %, so two phases that are each less likely than this fit in what is left of 5 %.
_NEGLIGIBLE_CHANCE = 0.01
# With voltages read at under this share of the customers' buses, the records are doubted by so much.
_CHECKING_SHARE, _UNCHECKED_PHASE_SHARE, _UNCHECKED_IMPEDANCE_PERCENT = 0.25, 0.1, 25.0
_USUAL_TRANSFORMER_PU = 0.02  # of its drop in voltage at its rating


def doubt_about_records(problem: Problem, method: Method) -> tuple[RecordDoubt, str | None]:
    """What the safe figures allow for, and that as a sentence.

    A promise cannot rest on records that nothing has checked, so where the method takes them as right, this may not.
    """
    case, doubt = problem.case, method.record_doubt(problem)
    if not problem.traits.gives_bands:
        return doubt, None
    if case.calibration:
        return doubt, "The safe figures allow for the doubt that the calibration leaves in the records."
    parts = ["phases"] * (any(doubt.phases) and not problem.circuit.balanced)
    parts += ["impedances"] * bool(doubt.model.impedances) + ["ratios"] * any(doubt.model.ratio_sd.values())
    if parts:
        return doubt, f"The safe figures allow for wrong {joined(parts)} in the records. A calibration may raise them."
    if (case.wrong_phase_percent, case.impedance_percent) != (None, None):
        return doubt, "The safe figures take the records as right, as you have stated."
    buses = {one.bus for one in problem.customers}
    if len(buses & {one.bus for one in problem.sensors if one.quantity == "vm_volt"}) >= _CHECKING_SHARE * len(buses):
        return doubt, "The safe figures take the records' phases as right, since the meters show none to be wrong."
    contracts = with_stated_doubt(
        problem.feeder, problem.loads.customers + problem.pv.customers, _UNCHECKED_PHASE_SHARE
    )
    return RecordDoubt([one.doubt for one in contracts], stated_doubt(problem, _UNCHECKED_IMPEDANCE_PERCENT)), (
        f"Nothing checks the records, so the safe figures allow for wrong phases, and impedances that are "
        f"{_UNCHECKED_IMPEDANCE_PERCENT:g} % off. Calibrate them, or give --wrong-phase-percent and "
        "--impedance-percent."
    )


def widen(critical: CriticalTimes, constraints: Constraints, doubt: ModelDoubt) -> None:
    """Give each history an impedance of its own, the highest where its margin is least, as wrong cables would."""
    if critical.drawn is None:
        return
    count, reach = constraints.volts, critical.reach[0]
    low, volts = slice(count, 2 * count), slice(2 * count)
    # A load that holds its power magnifies any error in a voltage as it pulls that down.
    margin_share = (reach[low] * critical.shape[critical.rows[0, low]] / constraints.bound[low]).clip(0, 0.5)
    critical.drawn[:, low] += (critical.drawn[:, low] - reach[low]) * margin_share / (1 - margin_share)
    sd = np.tile(np.hypot(_WARMTH_SD, _path_sd(constraints.problem, doubt)), 2)
    ranks = critical.drawn[:, volts].argsort(axis=0).argsort(axis=0)
    critical.drawn[:, volts] *= np.exp(sd * ndtri((ranks + 0.5) / len(ranks)))


def worst_phase(feeder: Feeder, contracts: Sequence[Customer], others: Ints, kw: Floats, where: Sequence[str]) -> Ints:
    """For each contract, the one of its `stand_ins` with the least room. `where` is what limits each.

    A branch that feeds the other alone, such as its service cable, does not count.
    """
    tree, worst, branches = Tree(feeder), np.arange(len(contracts)), {one.name for one in feeder.branches}
    for place, turn in np.argwhere(kw[others] < kw[:, None]):
        other = others[place, turn]
        shared = where[other] not in branches or any(
            one.name == where[other] for one in tree.path(contracts[place].bus)
        )
        if shared and kw[other] < kw[worst[place]]:
            worst[place] = other
    return worst


def stand_ins(feeder: Feeder, contracts: Sequence[Customer], doubts: Sequence[PhaseDoubt | None]) -> Ints:
    """Contracts x turns: the nearest of them on each phase that it may really be on, or else itself."""
    found = np.tile(np.arange(len(contracts))[:, None], 3)
    if not any(doubts):
        return found
    tree, index = Tree(feeder), {bus.name: place for place, bus in enumerate(feeder.buses)}
    edges = [(index[bus], index[above], _drop(feeder, one) + 1e-15) for bus, (above, one) in tree.parent.items()]
    starts, ends, lengths = np.array(edges).reshape(-1, 3).T
    graph = sparse.csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), (len(index),) * 2)
    on: dict[frozenset[int], dict[int, int]] = defaultdict(dict)
    for place, one in enumerate(contracts):
        if len(one.connections) == 1:
            on[frozenset(one.connections[0])][index[one.bus]] = place
    nearest = {
        phases: dijkstra(graph, False, list(own), return_predecessors=True, min_only=True)[2]
        for phases, own in on.items()
    }
    for place, (one, doubt) in enumerate(zip(contracts, doubts, strict=True)):
        for turn in (1, 2) if doubt else ():
            phases = frozenset(one.connections[0].turned(turn))
            if doubt and doubt.chances[turn] > _NEGLIGIBLE_CHANCE and phases in on:
                found[place, turn] = on[phases].get(nearest[phases][index[one.bus]], place)
    return found


def _path_sd(problem: Problem, doubt: ModelDoubt) -> Floats:
    """By `Watch.connections`, how far the whole impedance from the head may be off, as a share."""
    shares = {name: np.array(own) for names, own in doubt.impedances for name in names}
    tree, head = Tree(problem.feeder), problem.feeder.head.bus
    whole, off = {head: 0.0}, {head: np.zeros(1)}
    for bus in tree.order[1:]:
        above, branch = tree.parent[bus]
        drop = _drop(problem.feeder, branch)
        whole[bus], off[bus] = whole[above] + drop, off[above] + drop * shares.get(branch.name if branch else "", 0.0)
    buses = [bus for bus, _ in problem.watch.connections]
    return np.array([np.mean(off[bus] ** 2) ** 0.5 / whole[bus] if whole.get(bus) else 0.0 for bus in buses])


def _drop(feeder: Feeder, branch: Branch | None) -> float:
    """Roughly, in p.u. for each watt on a phase."""
    if not branch or branch.buses[0] not in feeder.bus:
        return 0.0
    base_volt = feeder.bus[branch.buses[0]].base_volt
    if branch.kind != "transformer":
        return abs(branch.r_ohm) / base_volt**2
    return _USUAL_TRANSFORMER_PU / (base_volt * branch.rated_amp[0]) if branch.rated_amp[0] > 0 else 0.0
