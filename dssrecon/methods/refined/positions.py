"""Find where each control stands in each snapshot.

A control obeys its rule, from where it stood in the snapshot before. The readings may show otherwise. So each course
through the series has a cost, as -2 ln(probability), for its readings and for its breaches of the rules. The few
cheapest courses are followed through time, as in Viterbi's algorithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.controls import Regulator
from dssrecon.errors import listing
from dssrecon.methods.refined.controls import Controls
from dssrecon.methods.refined.generation import capacitor_kvar
from dssrecon.methods.refined.posterior import Estimator
from dssrecon.methods.refined.step_evidence import Evidence, Misfit, gather_evidence

_COURSES, _TRIALS = 6, 16
# The cost of any other position than the rule's, and of moving there. To these comes the square of how far what the
# control senses must be off, in standard deviations, up to the cost of not obeying at all, or of going on so.
_OTHER_COST, _MOVE_COST, _BREACH_COST, _GOING_ON_COST = 1.5, 1.0, 12.0, 0.5
_NOTABLE_SHARE = 0.02
# A short series is gone through until nothing changes. A long one is, as often as this many snapshots of
# a small feeder allow.
_PASS_SNAPSHOTS, _SMALL_PORTS, _MOST_PASSES = 1500, 100, 4


@dataclass(frozen=True)
class Positions:
    """Snapshots x controls, over the whole timeline."""

    controls: Controls
    steps: Ints
    by_readings: Bools  # not where its rule would take it
    breached: Bools  # nor could a plausible error in the estimate take it there
    backward: Bools
    hunts: Bools  # by snapshot
    unseen: Bools  # by control: the readings take its steps for a change in the source's voltage

    def warnings(self, metered: int) -> Iterator[str]:
        names = np.array([one.name for one in self.controls.each])
        counts = self.breached.sum(axis=0)
        if named := [
            f"{n} ({count:,})" for n, count in zip(names, counts, strict=True) if count > _NOTABLE_SHARE * metered
        ]:
            yield (
                f"The readings show that these controls do not act as the model says, in so many snapshots: "
                f"{listing(named, 4)}. The readings are followed. Check their settings, and the meters behind them."
            )
        if count := self.hunts.sum():
            yield (
                f"In {count:,} snapshots the controls hunt, and never come to rest. One of their positions is taken. "
                "Check for a band that is narrower than a step's effect."
            )
        if self.unseen.any():
            yield (
                f"No voltage is read on the supply side of {listing(names[self.unseen].tolist(), 4)}, so its steps are "
                "told from the source's only by being sudden. Its position, and the voltages on that side, may be some "
                "steps off. Those behind it are not affected."
            )


def follow(estimator: Estimator, controls: Controls, most_passes: int = _MOST_PASSES) -> tuple[Estimator, Positions]:
    """The estimator is linear in the steps only near those that it has, so it takes more than one pass from afar."""
    problem = estimator.model.problem
    rows, first = problem.metered, np.array([one.first - one.start for one in controls.each])
    changed = np.inf
    work = len(rows) * max(len(problem.circuit.ports) // _SMALL_PORTS, 1)
    for _ in range(min(max(_PASS_SNAPSHOTS // work, 1), most_passes)):
        evidence, devices = gather_evidence(estimator, controls, first), estimator.hyper.devices
        walk = _Walk(controls, evidence, rows)
        found: tuple[Any, ...] = (*walk.cheapest(first), walk.backward)
        steps, by_readings, breached, hunts, backward = whole = [
            np.zeros((len(problem.hour), *one.shape[1:]), one.dtype) for one in found
        ]
        for array, own in zip(whole, found, strict=True):
            array[rows] = own
        moved = replace(devices, steps=steps, capacitor_kvar=capacitor_kvar(problem, steps))
        estimator = replace(estimator, hyper=replace(estimator.hyper, devices=moved))
        before, changed = changed, int((steps != devices.steps).sum())
        if not 0 < changed < before / 2:  # what is left is too close to call
            break
    unseen = evidence.unseen.mean(axis=0) > 0.5
    return estimator, Positions(controls, steps, by_readings, breached, backward, hunts, unseen)


class _Courses(NamedTuple):
    """Where each has come to, cheapest first."""

    steps: Ints
    by_readings: Bools
    breached: Bools
    hunts: Bools
    parent: Ints  # among those of the snapshot before
    cost: Floats
    left: Floats  # what `Misfit` carries on


class _Walk:
    def __init__(self, controls: Controls, evidence: Evidence, rows: Ints) -> None:
        self._controls, self._evidence, self._hour = controls, evidence, controls.hour[rows]
        self._misfit, self.backward = Misfit(evidence), controls.backward(evidence.phasors)
        count = len(controls.each)
        self._nearby = np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])
        late = [isinstance(one.rule, Regulator) and one.rule.moves_before_reversing for one in controls.each]
        self._at_first = np.where(late, np.vstack([self.backward[:1] & False, self.backward[:-1]]), self.backward)

    def cheapest(self, first: Ints) -> tuple[Ints, Bools, Bools, Bools]:
        """The first four fields of `_Courses`, by snapshot."""
        no = np.zeros((1, len(first)), bool)
        now = _Courses(first[None], no, no, no[:, 0], np.zeros(1, int), np.zeros(1), np.zeros((1, self._misfit.count)))
        history = []
        for row in range(len(self._hour)):
            history.append(now := self._advance(row, now))
        chosen, best = [], 0
        for courses in reversed(history):
            chosen.append([field[best] for field in courses[:4]])
            best = courses.parent[best]
        steps, by_readings, breached, hunts = (np.array(field[::-1]) for field in zip(*chosen, strict=True))
        return steps, by_readings, breached, hunts

    def _advance(self, row: int, now: _Courses) -> _Courses:
        controls, per_step = self._controls, self._evidence.per_step[row]
        if not self._misfit.count:
            ruled, hunts = self._settle(row, now.steps, now.steps, per_step)
            return now._replace(steps=ruled, hunts=hunts)
        likeliest = self._misfit.likeliest(row, now.steps[0], now.left[0]).clip(controls.least, controls.most)
        ruled, _ = self._settle(row, np.vstack([now.steps, now.steps[0]]), np.vstack([now.steps, likeliest]), per_step)
        tried = np.vstack([ruled, now.steps, likeliest, ruled[0] + self._nearby, likeliest + self._nearby])
        tried = np.array(list(dict.fromkeys(map(tuple, tried.clip(controls.least, controls.most).tolist()))))
        cost, left = self._misfit.of(row, tried, now.left)
        cost += now.cost[:, None]
        # The rules are dear to run, so only the likeliest pairs of a course and a position go on to them.
        rank = cost + _OTHER_COST * np.minimum(
            np.abs(tried - ruled[:-1, None]).sum(axis=2), np.abs(tried - ruled[-1]).sum(axis=1) + 1
        )
        parent, choice = np.divmod(np.argsort(rank, axis=None, kind="stable")[:_TRIALS], len(tried))
        steps = tried[choice]
        ruled, hunts = self._settle(row, now.steps[parent], steps, per_step)
        penalty, breached = self._breaches(row, now.steps[parent], steps, ruled, per_step, now.breached[parent])
        cost = cost[parent, choice] + penalty
        order = np.argsort(cost, kind="stable")
        kept = order[np.sort(np.unique(choice[order], return_index=True)[1])[:_COURSES]]
        unseen = self._evidence.unseen[row]
        fields: tuple[Any, ...] = (
            steps,
            (steps != ruled) | (breached & unseen),
            breached,
            hunts,
            parent,
            cost - cost.min(),
            left[parent, choice],
        )
        return _Courses(*(field[kept] for field in fields))

    def _sensed(self, row: int, steps: Ints, estimated_at: Ints, per_step: Complexes) -> Complexes:
        """At these steps, under the loads and the source that the readings give with the controls `estimated_at`."""
        evidence = self._evidence
        start = evidence.steps[row]
        return np.asarray(
            evidence.phasors[row] + (steps - start) @ per_step + (estimated_at - start) @ evidence.answer[row]
        )

    def _settle(self, row: int, steps: Ints, estimated_at: Ints, per_step: Complexes) -> tuple[Ints, Bools]:
        modes = [self._at_first[row]] if (self._at_first[row] != self.backward[row]).any() else []
        for backward in (*modes, self.backward[row]):
            phasors = self._sensed(row, steps, estimated_at, per_step)
            steps, hunts = self._controls.settle(phasors, steps, per_step, self._hour[row], backward)
        return steps, hunts

    def _breaches(
        self, row: int, before: Ints, steps: Ints, ruled: Ints, per_step: Complexes, breached: Bools
    ) -> tuple[Floats, Any]:
        """A position is in keeping with a rule if the control rests there, and had cause to leave the one before."""
        controls, unseen = self._controls, self._evidence.unseen[row]
        phasors, owner = self._sensed(row, steps, steps, per_step), controls.owner
        unmoved = phasors + (before - steps)[:, owner] * per_step[owner, np.arange(len(owner))]
        wish = controls.wishes(
            np.array([phasors, unmoved]), np.array([steps, before]), self._hour[row], self.backward[row]
        )
        # The end of its range would explain any reading of a control that is unseen, with a source that is far off.
        restless = np.maximum(
            wish.up[0] * (unseen | (steps < controls.most)), wish.down[0] * (unseen | (steps > controls.least))
        )
        no_cause = -np.where(steps > before, wish.up[1], wish.down[1]) * (steps != before)
        square = (np.maximum(np.maximum(restless, no_cause), 0) / self._evidence.wish_sd) ** 2
        other = (steps != ruled) | (unseen & (restless > 0))
        cost = _OTHER_COST + _MOVE_COST * (steps != before) + np.minimum(square, _BREACH_COST)
        cost = np.where(breached, np.minimum(cost, _GOING_ON_COST + _BREACH_COST / 2 * (steps != before)), cost)
        return (cost * other).sum(axis=1), other & (breached | (square > _BREACH_COST))
