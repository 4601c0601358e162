"""Let the controls answer the errors of an estimate.

Were the truth otherwise, a regulator would have moved: it takes the source's error out of the voltages behind it, and
adds its own band. It may also stand elsewhere in that band, because of an earlier error.
"""

from typing import Any

import numpy as np

from dssrecon.methods.refined.positions import Positions
from dssrecon.methods.refined.posterior import Posterior

_GOLDEN = (5**0.5 - 1) / 2
_MOST_EARLIER_STEPS = 2


def with_step_errors(positions: Positions, block: Posterior, errors: Any) -> Any:
    """`errors` are snapshots x samples x state, with every control where it is estimated."""
    controls, rows, jacobian = positions.controls, block.rows, block.model.h.jacobian
    assert rows is not None
    if not len(rows):
        return errors
    sensed, changes = controls.read(block.states())[:, None], controls.changes(errors)
    when = controls.hour[rows, None], positions.backward[rows, None]
    estimated = positions.steps[rows, None].repeat(errors.shape[1], axis=1)
    # Spread evenly over the samples, and the same in every snapshot.
    even = (np.arange(errors.shape[1])[:, None] * _GOLDEN + np.arange(len(controls.each)) * 2**0.5 + 0.5) % 1

    # Another sample stands for the earlier error. A tap's wish is in steps, and it followed as far by chance.
    earlier = sensed + np.roll(changes, 1, axis=1)
    one_step = controls.per_step[controls.owner, np.arange(len(controls.owner))]
    now, then, higher = (
        controls.wishes(one + 0 * changes, estimated, *when).up for one in (sensed, earlier, sensed + one_step)
    )
    off = np.divide(then - now, now - higher, out=np.zeros_like(now), where=now != higher)
    off = np.floor(off + even).clip(-_MOST_EARLIER_STEPS, _MOST_EARLIER_STEPS).astype(int)
    is_tap = np.array([one.kind == "tap" for one in controls.each])
    switched, _ = controls.settle(earlier, estimated, controls.per_step, *when)
    steps = np.where(is_tap, (estimated + off).clip(controls.least, controls.most), switched)
    steps, _ = controls.settle(
        sensed + changes + (steps - estimated) @ controls.per_step, steps, controls.per_step, *when
    )

    # A step that the readings would have shown did not happen, and a control that does not obey does not answer.
    seen = jacobian(controls.unit_steps) * block.known[:, None]
    information = (block.solve(seen) * seen).sum(axis=2)[:, None]
    moves = steps - estimated
    moves *= (np.exp(-information * moves**2 / 2) > even[::-1]) & ~positions.breached[rows, None]
    per_step = (controls.unit_steps - block.correction(seen)).astype(errors.dtype)
    return errors + moves.astype(errors.dtype) @ per_step
