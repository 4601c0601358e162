"""What the fit finds out about the meters, in a form that outlasts the run. A reading goes by its place in a list."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.methods.memory import OutdatedError
from dssrecon.methods.refined.bad_data import Blame, usual_precision
from dssrecon.methods.refined.hyperparameters import sample
from dssrecon.methods.refined.posterior import Estimator
from dssrecon.methods.refined.systematic_errors import Offsets

# A voltage is this many times as far from the others as it is due to be, in a quarter of the new snapshots.
_CONTRADICTED_SIGMAS = 3.0
# Under this share of new readings, to learn again would change little, and would then be done every night.
_LEAST_NEW_SHARE = 0.1
_CHECKED_SNAPSHOTS, _LEAST_READ = 60, 8


def identities(readings: Sequence[Reading]) -> list[tuple[object, ...]]:
    return [(one.quantity, one.bus, one.phase, one.other, one.at_head, one.meter, one.span) for one in readings]


@dataclass(frozen=True)
class Lessons:
    gain_error: Floats
    noise_factor: Floats
    offsets: tuple[Floats, Floats, dict[str, float]]
    set_aside: dict[int, str]
    equipment: list[tuple[str, str, float]]
    misfits: dict[int, tuple[float, float]]
    wrong_phase_share: float
    snapshots: int  # that there were

    @classmethod
    def of(cls, estimator: Estimator, offsets: Offsets, blame: Blame, readings: Sequence[Reading]) -> "Lessons":
        place = {reading: k for k, reading in enumerate(readings)}
        return cls(
            estimator.gain_error,
            estimator.noise_factor,
            (offsets.of_meter, offsets.usual_sd, offsets.of_transformer),
            {place[one.reading]: one.reason for one in blame.set_aside},
            blame.equipment,
            {place[reading]: misfit for reading, misfit in blame.misfits.items()},
            blame.wrong_phase_share,
            len(estimator.model.problem.hour),
        )

    def check(self, estimator: Estimator, new: Ints) -> None:
        """Raises `OutdatedError` if these snapshots contradict what was learned, as when a meter has gone wrong."""
        metered, is_voltage = estimator.model.problem.metered, estimator.model.readings.is_voltage
        if not is_voltage.any() or max((metered >= self.snapshots).sum(), len(new)) < _LEAST_NEW_SHARE * len(metered):
            return
        block = estimator.block(sample(new, _CHECKED_SNAPSHOTS))
        far = np.abs(block.multipliers) > _CONTRADICTED_SIGMAS * np.sqrt(usual_precision(block))
        read = block.known.sum(axis=0)
        if (is_voltage & (read >= _LEAST_READ) & ((far & block.known).sum(axis=0) > read / 4)).any():
            raise OutdatedError("lessons")

    def blame(self, readings: Sequence[Reading]) -> Blame:
        set_aside = [SetAside(readings[k], reason) for k, reason in self.set_aside.items()]
        misfits = {readings[k]: misfit for k, misfit in self.misfits.items()}
        return Blame(set_aside, self.equipment, misfits, self.wrong_phase_share)
