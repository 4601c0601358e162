"""The steps of a calibration, in their order."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dssrecon.backends.base import Network
from dssrecon.backends.networks import corrected, records
from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.calibration import Record
from dssrecon.core.case import Case
from dssrecon.inputs.problem import Recorded
from dssrecon.pipeline import Pipeline, pose
from dssrecon.studies.calibrate.evidence import Evidence
from dssrecon.studies.calibrate.guess import Guess
from dssrecon.studies.calibrate.held_out import Errors, held_out_errors
from dssrecon.studies.calibrate.history import History
from dssrecon.studies.calibrate.metered import Metered, clear_options, find_phases
from dssrecon.studies.calibrate.movers import Movers, find_movers
from dssrecon.studies.calibrate.offsets import GAIN, HEAD_GAIN, RATIO, SECTION, TYPE, Belief, Trust, Unknowns
from dssrecon.studies.calibrate.response import Response
from dssrecon.studies.calibrate.sections import find_ratios, find_sections
from dssrecon.studies.calibrate.sensors import Sensors
from dssrecon.studies.calibrate.unmetered import Unmetered, weigh_unmetered
from dssrecon.studies.calibrate.wrong_share import wrong_shares

_MOST_STARTS = 5
_ROUNDS = 2
_NOTHING = 1e-5
_MOST_RISE = 1.05
METERED, UNMETERED, IMPEDANCES = "Phases of meters", "Phases of other customers", "Impedances"
_OFFSET_STEPS = {"Ratios": (RATIO,), IMPEDANCES: (TYPE, SECTION), "Gains": (GAIN, HEAD_GAIN)}


@dataclass(frozen=True)
class Step:
    name: str
    errors: Errors
    kept: bool = True


@dataclass(frozen=True)
class Findings:
    records: dict[str, Record]
    sensors: Sensors
    movers: Movers
    metered: Metered
    unmetered: Unmetered
    unknowns: Unknowns
    belief: Belief  # with no regard to what is clear
    variance: Floats  # its prior's
    clear: Belief
    guess: Guess
    steps: list[Step]

    @property
    def errors(self) -> Errors:
        """With all that was kept."""
        return [step for step in self.steps if step.kept][-1].errors


def learn(case: Case, network: Network, recorded: Recorded, advance: Callable[[int], object]) -> Findings:
    share = float(np.clip(Trust.of(case).wrong_phase_percent / 100, 1e-6, 2 / 3))
    sensors, first = Sensors(), None
    for left in reversed(range(_MOST_STARTS)):
        with ExitStack() as stack:
            pipeline = Pipeline(network, pose(case, network, recorded, sensors.calibration), stack)
            movers = find_movers(History(pipeline.problem, pipeline.batch))
        metered = find_phases(network, movers, share)
        learner = _Learner(network, movers, metered, share)
        first = first or metered.response
        if not (left and sensors.mend(movers, metered, partial(learner.response, learner.options), share)):
            break
    steps = [Step("As on record", held_out_errors(first or metered.response))]
    if first is not metered.response:
        steps.append(Step("The head, and meters from elsewhere", held_out_errors(metered.response)))
    advance(1)

    dropped: list[Step] = []
    blurred = movers.history.hides_unbalance or movers.history.hides_taps or sensors.head_in_doubt
    hidden = {IMPEDANCES} if blurred else set()
    while True:
        frozen = {step.name for step in dropped} | hidden
        unmetered, belief, variance = learner.fit(frozen)
        clear = learner.unknowns.clear(belief, learner.records, [k for n in frozen for k in _OFFSET_STEPS.get(n, ())])
        guess, checked = learner.check(unmetered, learner.unknowns.offsets(clear.mean), frozen)
        dropped += [step for step in checked if not step.kept]
        if all(step.kept for step in checked):
            advance(1)
            found = (movers, metered, unmetered, learner.unknowns, belief, variance, clear, guess)
            return Findings(learner.records, sensors, *found, steps + checked + dropped)


class _Learner:
    def __init__(self, network: Network, movers: Movers, metered: Metered, assumed_share: float) -> None:
        self._assumed_share = assumed_share
        self._network, self.movers, self.metered, history = network, movers, metered, movers.history
        self.records = records(network)
        found = find_sections(history, self.records), find_ratios(history, self.records)
        self.unknowns = Unknowns(history, *found, Trust.of(history.problem.case))
        self._has_meter = np.array([bool(mover.places) for mover in movers], bool)
        self.options = clear_options(metered.chances) * self._has_meter
        self._responses: dict[bytes, Response] = {}
        self._is_gain = self.unknowns.of_kinds(GAIN, HEAD_GAIN)

    def response(self, options: Ints, offsets: Floats | None = None) -> Response:
        guess = Guess(options, np.zeros(len(self._is_gain)) if offsets is None else offsets * ~self._is_gain + 0.0)
        if (key := options.tobytes() + guess.offsets.tobytes()) not in self._responses:
            corrections = guess.corrections(self.movers, self.unknowns)
            network = corrected(self._network, corrections, self.movers.history.problem.case.head_at)
            # Only the first is asked for again after another.
            self._responses = dict(list(self._responses.items())[:1]) | {key: Response(network, self.movers, options)}
        return self._responses[key]

    def fit(self, frozen: set[str]) -> tuple[Unmetered, Belief, Floats]:
        """The offsets and the unmetered customers' phases each bear on the other, so the two take turns."""
        unknowns, movers = self.unknowns, self.movers
        options = self.options * (METERED not in frozen)
        known = zip(movers, self.metered.chances, options, strict=True)
        chances = [np.eye(len(own))[option] if mover.places else own for mover, own, option in known]
        offsets = np.zeros(len(self._is_gain))
        shares = np.full(len(movers), self.metered.wrong_share)
        of_meters = [
            own / m.prior(self.metered.wrong_share) for m, own in zip(movers, self.metered.chances, strict=True)
        ]
        for _ in range(_ROUNDS):
            by_site = movers.site_chances(chances)
            evidence = Evidence(self.response(options, offsets), by_site, unknowns.sections, unknowns.ratios, offsets)
            variance = unknowns.variances(evidence.whole(by_site))
            alone = unknowns.belief(evidence.movement, variance)
            alone = Belief(
                unknowns.to_offsets @ alone.mean, unknowns.to_offsets @ alone.covariance @ unknowns.to_offsets.T
            )
            unmetered = weigh_unmetered(evidence, movers, chances, shares, alone)
            chances = unmetered.chances
            # The unmetered customers have their own word on how many records are wrong.
            each = zip(movers, of_meters, chances, shares, strict=True)
            likelihoods = [read if m.places else own / m.prior(share) for m, read, own, share in each]
            shares = wrong_shares(likelihoods, self._assumed_share)[1]
            belief = unknowns.belief(evidence.whole(movers.site_chances(chances)), variance)
            offsets = unknowns.offsets(belief.mean) * ~self._is_gain
        pairs = zip(self._has_meter, self.metered.chances, chances, strict=True)
        chances = [own if has_meter else other for has_meter, own, other in pairs]
        return replace(unmetered, chances=chances), belief, variance

    def check(self, unmetered: Unmetered, offsets: Floats, frozen: set[str]) -> tuple[Guess, list[Step]]:
        """Add one kind of change after another."""
        options = clear_options(unmetered.chances)
        nothing = Guess(0 * options, np.zeros(len(offsets)))
        changes = {
            METERED: replace(nothing, options=options * self._has_meter),
            UNMETERED: replace(nothing, options=options * ~self._has_meter),
            **{n: replace(nothing, offsets=offsets * self.unknowns.of_kinds(*k)) for n, k in _OFFSET_STEPS.items()},
        }
        start = held_out_errors(self.metered.response)
        guess, best, steps = nothing, start, []
        for name, change in changes.items():
            if name not in frozen and (change.options.any() or np.abs(change.offsets).max(initial=0) > _NOTHING):
                trial = Guess(guess.options + change.options, guess.offsets + change.offsets)
                errors = held_out_errors(self.response(trial.options, trial.offsets), trial.offsets[self._is_gain])
                steps.append(Step(name, errors, errors.no_worse_than(best, blind=name in (METERED, UNMETERED))))
                guess, best = (trial, errors) if steps[-1].kept else (guess, best)
        # A lasting error that no later change has mended: leave out the one that raised it most.
        volts = [start.volt, *(one.errors.volt for one in steps)]
        if steps and all(one.kept for one in steps) and best.volt > _MOST_RISE * start.volt:
            worst = int(np.diff(volts).argmax())
            steps[worst] = replace(steps[worst], kept=False)
        return guess, steps
