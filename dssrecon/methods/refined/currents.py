"""The branches' currents, as linear in the state as they can be kept."""

from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.feeder import Feeder
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities

_SAME_SHARE = 0.003
_NO_CURRENT_AMP = 1e-3
_CHUNK_VALUES = 250_000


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
        response = np.abs(
            conductors.amp[rows] @ (network.linear.to_nodes @ network.linear.state(network.drives @ trials))
        )
        signs = np.zeros((conductors.count, 3))
        np.add.at(signs, conductors.branch[rows], response)
        keys = np.round(np.log(np.maximum(signs, 10 * _NO_CURRENT_AMP)) / _SAME_SHARE)
        _, self.firsts, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.group: Ints = group.ravel()  # by branch

        rows = rows[np.isin(conductors.branch[rows], self.firsts) & (response.max(axis=1) > _NO_CURRENT_AMP)]
        # Each group's first conductor, then each one's second, and so on: a maximum then takes a few whole slices.
        rows = rows[np.argsort(self.group[conductors.branch[rows]], kind="stable")]
        owner = self.group[conductors.branch[rows]]
        slot = np.arange(len(rows)) - np.searchsorted(owner, owner)
        order = np.argsort(slot, kind="stable")
        self._slots = [(np.searchsorted(slot[order], k), owner[slot == k]) for k in range(slot.max(initial=-1) + 1)]
        amp = conductors.amp[rows[order]]
        # To each conductor's real part, and then to each one's imaginary part.
        self.jacobian = Jacobian(network, sparse.vstack([amp, -1j * amp], format="csr"))
        self._usual_amp = (sparse.vstack([amp, -1j * amp]) @ network.node_volt).real

    def parts(self, states: Floats) -> Any:
        return (self._usual_amp + self.jacobian(states - self._usual)).astype(np.float32)

    def drawn_peaks(self, parts: Any, errors: Any, more_amp: Floats) -> Any:
        """Draws x groups: the largest over these snapshots, with `more_amp` added in each."""
        peak_amp = np.zeros((errors.shape[1], len(self.firsts)), np.float32)
        size = max(_CHUNK_VALUES // (errors.shape[1] * max(self.jacobian.count, 1)), 1)
        for own in (slice(start, start + size) for start in range(0, len(errors), size)):
            drawn_amp = self.largest(sizes(self.jacobian(errors[own]), parts[own]))
            drawn_amp += more_amp[own, None].astype(np.float32)
            np.maximum(peak_amp, drawn_amp.max(axis=0), out=peak_amp)
        return peak_amp

    def largest(self, by_conductor: Any) -> Any:
        """By group, over the last axis. None is under zero."""
        found = np.zeros((len(self.firsts), *by_conductor.shape[:-1]), by_conductor.dtype)
        first = np.moveaxis(by_conductor, -1, 0)
        for start, groups in self._slots:
            found[groups] = np.maximum(found[groups], first[start : start + len(groups)])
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
