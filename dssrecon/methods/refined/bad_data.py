"""Put the readings that no plausible load explains down to a meter, a line or a transformer."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.feeder import Connection, Feeder
from dssrecon.core.measurement import Reading, SetAside
from dssrecon.core.tree import Tree
from dssrecon.errors import listing
from dssrecon.methods.base import BAND_SIGMAS
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from dssrecon.methods.refined.posterior import Estimator, Posterior
from dssrecon.methods.refined.systematic_errors import Offsets

_LEAST_READINGS = 12
# Another order of the head's phases must lower the misfit by this ratio.
_ORDER_MISFIT = 1.5
# Another phase must leave no more than this share of a sensor's misfit.
_WRONG_PHASE_SHARE = 0.7
# In standard deviations: of a sensor's noise, to be suspected and to be wrong; and of its lasting error.
_SUSPECT_SIGMAS, _WRONG_SIGMAS, _OFFSET_SIGMAS = 1.5, 3.0, 4.0
# Under half a tap, a ratio is not worth a warning.
_NOTABLE_RATIO = 0.01
# A ratio's error is known in size, so the band need only reach a little past it.
_RATIO_COVER = 1.2 / BAND_SIGMAS
# Loads have heavy tails, so a single reading must be very far out before it is called a spike.
_SPIKE_SIGMAS = 10.0
CONTRADICTED = (
    "The meters contradict the records. To find what is wrong, run `dssrecon calibrate` on this case, and give its "
    "folder as --calibration."
)


@dataclass(frozen=True)
class Blame:
    set_aside: list[SetAside]
    # Each with its kind, its name, and the share of the voltage by which the readings behind it lie above the model's.
    equipment: list[tuple[str, str, float]]
    # By reading: its mean square distance from the model, and that of a sound meter, as shares of the voltage.
    misfits: dict[Reading, tuple[float, float]]
    wrong_phase_share: float = 0.0  # of the customers' meters that follow another phase than their contract's

    @property
    def warnings(self) -> Iterator[str]:
        causes = {
            "transformer": "Check its tap and ratio in the model, or else the gain of the meters behind it.",
            "line": "Check its length, type and phases in the model, and look for a bad joint.",
        }
        for kind, cause in causes.items():
            named = [f"{name} ({100 * share:+.1f} %)" for own, name, share in self.equipment if own == kind]
            if named:
                yield (
                    f"No plausible load explains the voltages that are read behind {listing(named, len(named))}. "
                    f"The results there follow the model, with a wider band. {cause}"
                )
        if self.equipment or self.wrong_phase_share:
            yield CONTRADICTED


def head_phase_order(block: Posterior) -> tuple[int, ...] | None:
    """The phases that the head's 1, 2 and 3 are really on, if the sensors show them to be others."""
    readings = block.model.readings
    place = {(one.quantity, one.phase): k for k, one in enumerate(readings) if one.at_head and one.phase}
    whole = all((quantity, phase) in place for quantity, _ in place for phase in (1, 2, 3))
    if not place or not whole or sum(one.quantity == "vm_volt" and not one.at_head for one in readings) < 3:
        return None
    orders = list(permutations((1, 2, 3)))
    innovations = np.repeat(block.innovation[:, None], len(orders), axis=1)
    for number, order in enumerate(orders):
        for (quantity, phase), k in place.items():
            moved = place[quantity, order[phase - 1]]
            innovations[:, number, moved] += np.nan_to_num(block.values[:, k] - block.values[:, moved])
    misfit = (innovations * block.solve(innovations)).sum(axis=2).mean(axis=0)
    # One bad sensor spoils every order, so the misfit must fall by a ratio.
    return orders[int(misfit.argmin())] if misfit[0] > _ORDER_MISFIT * misfit.min() else None


def usual_precision(block: Posterior) -> Floats:
    """By reading, about its own entry of S^-1 where it is not missing."""
    probes = block.solve(block.random_errors(np.random.default_rng(0), 8)[1])
    return np.asarray((probes**2).mean(axis=1).sum(axis=0) / np.maximum(block.known.sum(axis=0), 1))


def spikes(block: Posterior, precision: Floats) -> Bools:
    """Snapshots x readings: the voltage, if any, whose normalised residual is the largest and far too large."""
    sigmas = np.abs(block.multipliers) / np.sqrt(precision + 1e-30) * (block.known & block.model.readings.is_voltage)
    worst = (sigmas == sigmas.max(axis=1, keepdims=True)) & (sigmas > _SPIKE_SIGMAS / 2)
    if not worst.any():
        return np.asarray(worst)
    own = block.solve(worst[:, None].astype(float))[:, 0]
    return np.asarray(worst & (block.multipliers**2 > _SPIKE_SIGMAS**2 * own))


def blame(estimator: Estimator, offsets: Offsets, tree: Tree, rows: Ints) -> Blame:
    readings, block = estimator.model.readings, estimator.block(rows)
    judged = readings.is_voltage & (block.known.sum(axis=0) >= _LEAST_READINGS)
    at_head, sigmas = readings.of("at_head", bool), estimator.noise_factor**0.5
    noise_share = readings.of("sd_floor") / np.maximum(readings.of("base_volt"), 1.0)
    wrong_phase = _wrong_phases(block, judged & ~at_head, sigmas, tree)

    # If all are off alike, it is the stated accuracy that is wrong, or the records as a whole.
    offset_sigmas = np.abs(offsets.of_meter) / offsets.usual_sd
    many = judged.sum() > 3
    usual_noise, usual_offset = (
        max(np.median(one[judged]), 1) if many else 1 for one in (sigmas, offset_sigmas / 0.67)
    )
    off = judged & ((sigmas > _WRONG_SIGMAS * usual_noise) | (offset_sigmas > _OFFSET_SIGMAS * usual_offset))
    off[list(wrong_phase)] = False
    errors = np.hypot(offsets.of_meter, sigmas * noise_share)
    equipment = [("transformer", *pair) for pair in offsets.of_transformer.items() if abs(pair[1]) > _NOTABLE_RATIO]
    for name, members in _lines_behind(readings, judged & ~at_head, off, tree).items():
        equipment.append(("line", name, float(np.copysign(errors[members].mean(), offsets.of_meter[members].mean()))))
        off[members] = False

    set_aside = [
        SetAside(readings[k], f"it seems to be on the wrong phase, and follows phase {phase}")
        for k, (phase, _) in wrong_phase.items()
    ]
    for k in np.flatnonzero(off):
        error_volt = errors[k] * readings[k].base_volt
        set_aside.append(SetAside(readings[k], f"the other readings contradict it by {error_volt:.1f} V"))

    ratio = estimator.gain_error - offsets.of_meter
    squares = (_RATIO_COVER * ratio) ** 2 + errors**2
    # A meter's phase is that of its contract, so then it is the record that is wrong.
    for number, (_, square_volt) in wrong_phase.items():
        squares[number], off[number] = square_volt / readings[number].base_volt ** 2, not readings[number].meter
    due = offsets.usual_sd**2 + noise_share**2
    misfits = {readings[k]: (squares[k], due[k]) for k in np.flatnonzero(judged & ~at_head & ~off)}
    return Blame(set_aside, equipment, misfits)


def _wrong_phases(block: Posterior, among: Bools, sigmas: Floats, tree: Tree) -> dict[int, tuple[int, float]]:
    """By reading: the phase that it follows, and its mean square distance from its own, in volts."""
    model = block.model
    if model.problem.circuit.balanced or not among.any():
        return {}
    # Where wide priors hide the contradiction, another phase may still explain the worst sensor far better.
    misfit = (block.multipliers**2).mean(axis=0) / (usual_precision(block) + 1e-30) * among
    left_out = np.arange(len(among)) == misfit.argmax()
    suspects = np.flatnonzero(left_out | (among & (sigmas > _SUSPECT_SIGMAS)))
    trials = [(int(k), one) for k in suspects for one in _on_each_phase(model.problem.feeder, tree, model.readings[k])]
    if not trials:
        return {}
    # A sensor that is heeded draws its own phase's voltage toward it.
    left_out |= among & (sigmas > _SUSPECT_SIGMAS * max(np.median(sigmas[among]), 1))
    h = MeasurementFunction(model.problem, model.network, [one for _, one in trials])
    errors_volt = block.values[:, [k for k, _ in trials]] - h.read_or_extend(block.without(left_out).states())
    by_phase: dict[int, dict[int, Floats]] = defaultdict(dict)
    for (k, one), error_volt in zip(trials, errors_volt.T, strict=True):
        by_phase[k][one.phase] = error_volt[np.isfinite(error_volt)]
    found = {}
    for k, errors in by_phase.items():
        spread = {phase: np.abs(volt - np.median(volt)).mean() for phase, volt in errors.items()}
        best, own = min(spread, key=spread.__getitem__), model.readings[k].phase
        if spread[best] < _WRONG_PHASE_SHARE * spread[own]:
            found[k] = best, float(((errors[own] - errors[best]) ** 2).mean())
    return found


def _on_each_phase(feeder: Feeder, tree: Tree, reading: Reading) -> Iterator[Reading]:
    """The same meter on each phase, at the nearest bus upstream that has it: a service may be drawn wrongly."""
    wanted, bus = {1, 2, 3} if reading.phase and not reading.other else set(), reading.bus
    while wanted:
        for phase in sorted(wanted & set(feeder.bus[bus].phases)):
            wanted.remove(phase)
            yield replace(reading, bus=bus, phase=phase, across=(Connection(phase),))
        if bus not in tree.parent or tree.transformer[tree.parent[bus][0]] != tree.transformer[bus]:
            return
        bus = tree.parent[bus][0]


def _lines_behind(readings: tuple[Reading, ...], among: Bools, off: Bools, tree: Tree) -> dict[str, list[int]]:
    """The lines behind which the meters are all off, and are several. Of a run of such lines, the first is named."""
    if (off & among).sum() < 2:
        return {}
    paths = {
        int(k): [one.name for one in tree.path(readings[k].bus) if one.kind == "line"] for k in np.flatnonzero(among)
    }
    cleared = Counter(name for k, path in paths.items() if not off[k] for name in path)
    behind = defaultdict(list)
    for k, path in paths.items():
        if off[k] and (doubted := [name for name in path if not cleared[name]]):
            behind[doubted[-1]].append(k)
    return {name: own for name, own in behind.items() if len({(readings[k].meter, readings[k].bus) for k in own}) > 1}
