"""The branches' currents, as linear in the state as they can be kept."""

from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.feeder import Feeder
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities

_SAME_SHARE, _SAME_CONDUCTOR_SHARE = 0.003, 1e-5
_NO_CURRENT_AMP = 1e-3


class Currents:
    """Lines in series, with no customer between them, carry one current. Only one of each such group is followed."""

    def __init__(self, feeder: Feeder, network: Sensitivities) -> None:
        conductors, self._usual = network.readout.branches, network.usual
        # A line's far end adds nothing, and a transformer's largest current is on its LV side.
        sides = np.array(
            [
                np.argmin([feeder.bus[b].base_volt if b in feeder.bus else np.inf for b in one.buses])
                for one in feeder.branches
            ],
            int,
        )
        (rows,) = np.nonzero(conductors.terminal == sides[conductors.branch])
        trials = np.random.default_rng(0).standard_normal((network.layout.size, 3))
        node_volt = network.linear.to_nodes @ network.linear.state(network.drives @ trials)
        phasors = conductors.amp @ np.column_stack([node_volt, network.node_volt])
        response = np.abs(phasors[rows, :-1])
        signs = np.zeros((conductors.count, 3))
        np.add.at(signs, conductors.branch[rows], response)
        keys = np.round(np.log(np.maximum(signs, 10 * _NO_CURRENT_AMP)) / _SAME_SHARE)
        _, self.firsts, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.group: Ints = group.ravel()  # by branch

        rows = rows[np.isin(conductors.branch[rows], self.firsts) & (response.max(axis=1) > _NO_CURRENT_AMP)]
        # A customer on one phase leaves the other conductors' currents as they are.
        keys = np.round(np.log(phasors[rows] + _NO_CURRENT_AMP).view(float) / _SAME_CONDUCTOR_SHARE)
        _, distinct, alike = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        # By group: its first conductor, its second and so on. Where it has fewer, the first comes again.
        own: list[list[int]] = [[] for _ in self.firsts]
        for owner, conductor in zip(self.group[conductors.branch[rows]].tolist(), alike.ravel().tolist(), strict=True):
            own[owner].append(conductor)
        most = max(map(len, own), default=0)
        self._slots = np.array([((one or [0]) * most)[:most] for one in own], int).T
        self._idle = np.flatnonzero([not one for one in own])
        amp = conductors.amp[rows[distinct]]
        # To each conductor's real part, and then to each one's imaginary part.
        self.jacobian = Jacobian(network, sparse.vstack([amp, -1j * amp], format="csr"))
        self._usual_amp = (sparse.vstack([amp, -1j * amp]) @ network.node_volt).real

    def parts(self, states: Floats) -> Any:
        return (self._usual_amp + self.jacobian(states - self._usual)).astype(np.float32)

    def drawn_peaks(self, parts: Any, changes: Any, more_amp: Floats) -> Any:
        """Draws x groups: the largest over these snapshots, with `more_amp` added in each. It uses up `changes`."""
        drawn_amp = self.largest(sizes(changes, parts))
        drawn_amp += more_amp[:, None].astype(np.float32)
        return drawn_amp.max(axis=0, initial=0.0)

    def largest(self, by_conductor: Any) -> Any:
        """By group, over the last axis. None is under zero."""
        found = np.zeros((len(self.firsts), *by_conductor.shape[:-1]), by_conductor.dtype)
        first = np.moveaxis(by_conductor, -1, 0)
        for conductors in self._slots:
            np.maximum(found, first.take(conductors, axis=0), out=found)
        found[self._idle] = 0
        return np.moveaxis(found, 0, -1)


def both_parts(values: Any) -> Any:
    """The sum over the real and the imaginary half of the last axis."""
    half = values.shape[-1] // 2
    return values[..., :half] + values[..., half:]


def sizes(changes: Any, parts: Any) -> Any:
    """Of phasors in their two parts, from snapshots x draws of changes, which it uses up."""
    changes += parts[:, None]
    changes *= changes
    squares = both_parts(changes)
    return np.sqrt(squares, out=squares)
