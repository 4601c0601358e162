"""What the voltage limits are applied to, as linear maps of the complex point voltages."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.customer import Customer, PhaseDoubt
from dssrecon.core.feeder import Connection, Feeder
from dssrecon.core.nominal import Nominals, line_factor
from dssrecon.core.parameters import LimitOptions

_TURN = np.exp(2j * np.pi / 3 * np.arange(3))


class Doubted:
    """The connections whose phase is in doubt. On another phase, each differs as that phase does at its root."""

    def __init__(
        self, each: Sequence[tuple[int, Connection, PhaseDoubt]], place: Mapping[tuple[str, int], int]
    ) -> None:
        self.rows: Ints = np.array([row for row, _, _ in each], int)  # among `Watch.connections`
        self.spurs: Ints = np.array([doubt.spur for _, _, doubt in each], int)
        self.chances: Floats = np.array([doubt.chances for _, _, doubt in each]).reshape(-1, 3)  # by turn
        self._across = root_rows([(doubt.root, one) for _, one, doubt in each], place)

    def shift_volt(self, v_volt: Complexes) -> Floats:
        """From snapshots x points to snapshots x these connections x turns."""
        if not self.rows.size:
            return np.zeros((len(v_volt), 0, 3))
        volt = np.abs(of_points(self._across, v_volt)).reshape(len(v_volt), len(self.rows), 3)
        return np.asarray(volt - volt[..., :1])

    def mean_shift_volt(self, v_volt: Complexes) -> Floats:
        return np.asarray((self.shift_volt(v_volt) * self.chances).sum(axis=2))


def root_rows(roots: Sequence[tuple[str, Connection]], place: Mapping[tuple[str, int], int]) -> Any:
    """From the points to the phasor across each connection in each of its three turns, or unturned where none is."""
    terms = []
    for row, ((bus, one), turn) in enumerate(product(roots, range(3))):
        turned = one.turned(turn) if all((bus, phase) in place for phase in one.turned(turn) if phase) else one
        terms += [(sign, row, place[bus, phase]) for sign, phase in zip((1, -1), turned, strict=True) if phase]
    signs, rows, columns = np.array(terms, int).reshape(-1, 3).T
    return sparse.csr_array((signs.astype(float), (rows, columns)), (3 * len(roots), len(place)))


class Watch:
    """The distinct connections of the contracts, and those of their buses that have three phases.

    `across` is connections x points, and `positive` and `negative` are buses x points. All three are sparse.
    """

    def __init__(self, feeder: Feeder, contracts: Sequence[Customer], options: LimitOptions, *, balanced: bool) -> None:
        place = {point: index for index, point in enumerate(feeder.points(balanced=balanced))}
        own = [[(c.bus, one, None if balanced else c.doubt) for one in _judged(c, balanced)] for c in contracts]
        row = {key: index for index, key in enumerate(dict.fromkeys(key for keys in own for key in keys))}
        self.connections: list[tuple[str, Connection]] = [key[:2] for key in row]
        self.doubted = Doubted([(index, one, doubt) for (_, one, doubt), index in row.items() if doubt], place)
        # By contract, its rows of `across`.
        self.of_contract = [[row[key] for key in keys] for keys in own]
        most = max(map(len, own))
        self._padded = np.array([(rows * most)[:most] for rows in self.of_contract]).T

        terms: list[tuple[float, int, int]] = []
        for index, (bus, (phase, other)) in enumerate(self.connections):
            if balanced:
                terms.append((line_factor(feeder.bus[bus]) if other else 1.0, index, place[bus, 0]))
            else:
                terms += [(sign, index, place[bus, one]) for sign, one in ((1.0, phase), (-1.0, other)) if one]
        values, rows, columns = zip(*terms, strict=True)
        self.across: Any = sparse.csr_array((values, (rows, columns)), (len(row), len(place)))

        self.nominals = Nominals(feeder, self.connections, options)
        self.nominal_volt: Floats = np.array([self.nominals.volt(feeder.bus[bus], one) for bus, one, _ in row])

        whole = dict.fromkeys(c.bus for c in contracts if not balanced and len(feeder.bus[c.bus].phases) == 3)
        self.buses = {bus: index for index, bus in enumerate(whole)}
        # By contract, its row of `positive` and `negative`, or -1.
        self.bus_of_contract: Ints = np.array([self.buses.get(c.bus, -1) for c in contracts])
        points = np.array([place[bus, phase] for bus in whole for phase in (1, 2, 3)], int)
        self.positive: Any = _sequence(_TURN, points, len(place))
        self.negative: Any = _sequence(_TURN.conj(), points, len(place))

    def volt(self, v_volt: Complexes) -> Floats:
        """From snapshots x points to snapshots x connections. A phase in doubt gives the mean by its chances."""
        volt = np.abs(of_points(self.across, v_volt))
        volt[:, self.doubted.rows] += self.doubted.mean_shift_volt(v_volt)
        return np.asarray(volt)

    def unbalance_percent(self, v_volt: Complexes) -> Floats:
        """From snapshots x points to snapshots x buses."""
        one, other = np.abs(of_points(self.positive, v_volt)), np.abs(of_points(self.negative, v_volt))
        # Either rotation may be the positive one: phases are sometimes crossed on the way.
        return np.asarray(100 * np.minimum(one, other) / np.maximum(one, other))

    def worst(self, pick: np.ufunc, by_connection: NDArray[Any]) -> NDArray[Any]:
        """For each contract, `np.minimum` or `np.maximum` over its connections, which are the last axis."""
        return np.asarray(pick.reduce(by_connection[..., self._padded], axis=-2))

    def at_contracts(self, by_bus: NDArray[Any]) -> NDArray[Any]:
        """For each contract, the value of its bus, or NaN. The buses are the last axis."""
        none = np.full((*by_bus.shape[:-1], 1), np.nan, by_bus.dtype)
        return np.concatenate([by_bus, none], axis=-1)[..., self.bus_of_contract]


def of_points(rows: Any, v_volt: Complexes) -> Complexes:
    """Sparse rows times each snapshot. Only the points that they use are gathered, where SciPy would copy them all."""
    used, columns = np.unique(rows.indices, return_inverse=True)
    return np.asarray(
        sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(used))) @ v_volt.T[used]
    ).T


def _judged(contract: Customer, balanced: bool) -> list[Connection]:
    if not balanced:
        return list(contract.connections)
    return list(dict.fromkeys(Connection(1, 2) if one.other else Connection(0) for one in contract.connections))


def _sequence(turn: Complexes, points: Ints, width: int) -> Any:
    count = len(points) // 3
    return sparse.csr_array((np.tile(turn / 3, count), points, 3 * np.arange(count + 1)), (count, width))
