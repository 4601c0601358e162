"""What the fit finds out about the meters, in a form that outlasts the run. A reading goes by its place in a list."""

from collections.abc import Sequence
from dataclasses import dataclass

from dssrecon.core.arrays import Floats
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.methods.refined.bad_data import Blame
from dssrecon.methods.refined.posterior import Estimator
from dssrecon.methods.refined.systematic_errors import Offsets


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
        )

    def blame(self, readings: Sequence[Reading]) -> Blame:
        set_aside = [SetAside(readings[k], reason) for k, reason in self.set_aside.items()]
        misfits = {readings[k]: misfit for k, misfit in self.misfits.items()}
        return Blame(set_aside, self.equipment, misfits, self.wrong_phase_share)
