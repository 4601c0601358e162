"""What the controls sense in any state, and where their rules take them. Steps are along the last axis."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.controls import Regulator, Sensed, Wish, reversed_flow
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities

_MOST_MOVES = 256


class Controls:
    """All their sensors' phasors lie side by side, along the last axis."""

    def __init__(self, problem: Problem, network: Sensitivities) -> None:
        self.each, self._network = problem.circuit.controls, network
        assert network.switching
        rows = sparse.vstack([network.switching.sensed(one.sensor) for one in self.each], format="csr")
        self._of_state, self._usual = rows @ network.linear.to_nodes, rows @ network.node_volt
        self._jacobian = Jacobian(network, sparse.vstack([rows, -1j * rows], format="csr"))
        edges = np.cumsum([0, *(size for one in self.each for size in one.sensor.sizes)]).tolist()
        parts = [slice(*pair) for pair in pairwise(edges)]
        self._parts = [
            parts[start : start + len(Sensed._fields)] for start in range(0, len(parts), len(Sensed._fields))
        ]
        self.owner: Ints = np.repeat(np.arange(len(self.each)), [sum(one.sensor.sizes) for one in self.each])
        self.unit_steps: Floats = np.eye(len(self.each), network.layout.size, network.layout.steps.start)
        self.per_step = self.changes(self.unit_steps)
        self.least: Ints = np.array([-one.place(0) for one in self.each])
        self.most: Ints = np.array([one.positions[-1] - one.start for one in self.each])
        self._settings = [np.array(one.settings) for one in self.each]
        self._delays_s = np.array([one.delays_s for one in self.each]).T
        local = problem.head.timeline.local
        self.hour: Floats = np.asarray(local.hour + local.minute / 60 + local.second / 3600)

    def read(self, states: Floats) -> Complexes:
        """From the AC solution, or by the sensitivities where there is none."""
        phasors = (self._of_state @ self._network.solved(states)).T
        hard = np.isnan(phasors).any(axis=1)
        phasors[hard] = self._usual + self.changes(states[hard] - self._network.usual)
        return np.asarray(phasors)

    def changes(self, of_states: Any) -> Complexes:
        if not of_states.size or not len(self._usual):
            return np.zeros((*of_states.shape[:-1], len(self._usual)), complex)
        real, imag = np.split(self._jacobian(of_states), 2, axis=-1)
        return np.asarray(real + 1j * imag)

    def backward(self, phasors: Complexes) -> Bools:
        """Snapshots x controls, for a whole series in order: the regulators that have turned round."""
        found = np.zeros((len(phasors), len(self.each)), bool)
        for k, control in enumerate(self.each):
            if isinstance(control.rule, Regulator) and control.rule.reversal:
                found[:, k] = reversed_flow(control.rule, self._sensed(k, phasors).s_kva.real)
        return found

    def wishes(self, phasors: Complexes, steps: Ints, hour: Any, backward: Bools) -> Wish:
        up, down, size, haste = np.empty((4, *steps.shape))
        for k, control in enumerate(self.each):
            setting = self._settings[k][steps[..., k] - self.least[k]]
            wish = control.rule.wish(self._sensed(k, phasors), setting, hour, backward[..., k])
            up[..., k], down[..., k], size[..., k], haste[..., k] = wish
        return Wish(up, down, size.astype(int), haste)

    def settle(
        self, phasors: Complexes, steps: Ints, per_step: Complexes, hour: Any, backward: Bools
    ) -> tuple[Ints, Bools]:
        """Where they come to rest from `steps`, at which they sense `phasors`; and whether they hunt instead."""
        hunts, seen = np.zeros(steps.shape[:-1], bool), steps
        due_s = np.full(steps.shape, np.inf)
        for done in range(1, _MOST_MOVES):
            up, down, size, haste = self.wishes(phasors, steps, hour, backward)
            moves = np.minimum(size, self.most - steps) * (up > 0) - np.minimum(size, steps - self.least) * (down > 0)
            moves[hunts] = 0
            if not moves.any():
                break
            # One that is waiting already keeps its time.
            delay_s = np.where(np.isfinite(due_s), due_s, np.where(moves > 0, *self._delays_s) / haste)
            due_s = np.where(moves, delay_s, np.inf)
            moves *= due_s == due_s.min(axis=-1, keepdims=True)
            due_s[moves != 0] = np.inf
            steps, phasors = steps + moves, phasors + moves @ per_step
            hunts |= moves.any(axis=-1) & (steps == seen).all(axis=-1)
            if done > 1 and not done & (done - 1):  # Brent's way to find a cycle of any length
                seen = steps
        return steps, hunts

    def _sensed(self, control: int, phasors: Complexes) -> Sensed:
        return Sensed(*(phasors[..., part] for part in self._parts[control]))
