"""Choose the customers whose move to another phase would even out the voltages most, by sensitivities."""

from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.core.arrays import Floats
from dssrecon.core.spurs import find_spurs
from dssrecon.core.watch import root_rows
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.period import Period, settled

_MOST_MOVES = 3
_MOST_CONNECTIONS, _MOST_SPURS = 60, 60
_MOST_VALUES = 1_200_000  # connections x spurs x snapshots
_POWER = 8  # so that the customers who are nearest to a limit count most
_LEAST_GAIN = 0.01


def best_moves(constraints: Constraints, period: Period, critical: CriticalTimes) -> list[tuple[str, int]]:
    """Contracts and their new phases. Each is the best once those before it are made."""
    problem, linear, count = constraints.problem, constraints.batch.linear, constraints.volts
    contracts = problem.loads.customers + problem.pv.customers
    ids = Counter(one.id for one in problem.loads.customers)
    spurs = [] if problem.circuit.balanced else find_spurs(problem.feeder, contracts)
    spurs = [
        one for one in spurs if contracts[one.contracts[0]].kind == "load" and ids[contracts[one.contracts[0]].id] == 1
    ]
    if not spurs:
        return []
    nearest = np.argsort(critical.reach[0, : 2 * count] / constraints.bound[: 2 * count])
    watched = np.array(list(dict.fromkeys((nearest % count).tolist()))[:_MOST_CONNECTIONS])
    kw = np.array([period.estimate.contract_kw[:, one.contracts].sum(axis=1) for one in spurs])
    largest = np.argsort(-np.abs(kw).max(axis=1))[:_MOST_SPURS]
    spurs, kw = [spurs[k] for k in largest], kw[largest]
    # A move can make a new worst moment, most likely when the one who moves draws or gives most.
    peaks = period.rows[np.r_[kw.argmax(axis=1), kw.argmin(axis=1)]]
    worst = critical.rows[:, np.r_[watched, count + watched]].ravel()
    likely = np.r_[worst[np.isin(worst, period.rows)], peaks, np.random.default_rng(0).permutation(period.rows)]
    rows = np.array(list(dict.fromkeys(likely.tolist()))[: _MOST_VALUES // (len(watched) * len(spurs))])
    kw = kw[:, np.searchsorted(period.rows, rows)]

    # Axes: connection, spur, turn, snapshot.
    points, nodes = (
        linear.model.readout.points,
        linear.to_nodes @ linear.state(settled(constraints.batch, period.at(rows))),
    )
    place = {point: index for index, point in enumerate(problem.points)}
    roots = root_rows([(one.root, one.connection) for one in spurs], place) @ points
    across = sparse.csr_array(problem.watch.across[watched] @ points)
    per_amp = -splu(linear.model.y.tocsc()).solve(roots.conj().T.toarray())
    volt, root_volt = across @ nodes, (roots @ nodes).reshape(len(spurs), 3, -1)
    amp = 1e3 * kw[:, None] / root_volt.conj()
    change = (across @ per_amp).reshape(len(watched), len(spurs), 3, 1) * amp
    rise = ((change - change[:, :, :1]) * np.exp(-1j * np.angle(volt))[:, None, None]).real

    # One who moves also takes on the voltage of the new phase.
    every = np.arange(len(spurs))
    own_ohm = (roots @ per_amp).reshape(len(spurs), 3, len(spurs), 3)[every, :, every]
    at_root = root_volt + np.diagonal(own_ohm, axis1=1, axis2=2)[..., None] * amp - own_ohm[..., :1] * amp[:, :1]
    for k, spur in enumerate(spurs):
        own = [row for one in spur.contracts if contracts[one].registered for row in _rows(constraints, one)]
        rise[np.isin(watched, own), k] = np.abs(at_root[k]) - np.abs(root_volt[k, 0])

    high, low = constraints.bound[watched], constraints.bound[count + watched]
    now = (np.abs(volt) - (high + low)[:, None] / 2) / ((high - low)[:, None] / 2)
    rise /= (high - low)[:, None, None, None] / 2
    open_turns = np.array([[turn in one.turns[1:] for turn in range(3)] for one in spurs])
    moves = []
    for _ in range(_MOST_MOVES):
        strain = np.where(open_turns, _strain(now[:, None, None] + rise), np.inf)
        k, turn = map(int, np.unravel_index(strain.argmin(), strain.shape))
        if not strain[k, turn] < (1 - _LEAST_GAIN) * _strain(now):
            break
        now, open_turns[k] = now + rise[:, k, turn], False
        moves.append((contracts[spurs[k].contracts[0]].id, spurs[k].connection.turned(turn).phase))
    return moves


def _rows(constraints: Constraints, contract: int) -> list[int]:
    """Of `Watch.connections`, which knows only the registered contracts."""
    problem = constraints.problem
    every = problem.loads.customers + problem.pv.customers
    return problem.watch.of_contract[sum(one.registered for one in every[:contract])]


def _strain(shares: Floats) -> Floats:
    """From voltages as shares of the way from the middle to a limit. Connections come first, and snapshots last."""
    return np.asarray((np.abs(shares).max(axis=-1) ** _POWER).sum(axis=0))
