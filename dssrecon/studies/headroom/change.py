"""A change to try on a reconstructed period, and what its names stand for in one feeder."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dssrecon.backends.base import Network
from dssrecon.backends.networks import records
from dssrecon.core.arrays import Floats
from dssrecon.core.calibration import Corrections, Record, Tap
from dssrecon.core.customer import CLASSES, Customer, as_supplied
from dssrecon.core.feeder import Branch, Connection, Feeder
from dssrecon.core.inverters import Inverter, inverter_named
from dssrecon.core.problem import Problem
from dssrecon.core.spurs import Spur, find_spurs
from dssrecon.core.words import counted, joined
from dssrecon.errors import Faults, InputError, did_you_mean
from dssrecon.studies.headroom.period import pv_shape

# An off-load tap changer usually has two such steps each way.
_USUAL_STEP, _USUAL_STEPS = 0.025, 2
# Stands for the tap of a transformer that the model leaves out.
SOURCE, SOURCE_STEPS = "source", range(-_USUAL_STEPS, _USUAL_STEPS + 1)


@dataclass(frozen=True, kw_only=True)
class Change:
    """What to try. A place is a contract's id, or a bus, with its phase if it has one, as in "34.2".

    A power is in kW: one number, or one for each snapshot. A number of `pv` is the peak of a clear day.
    """

    taps: Mapping[str, int] = field(default_factory=dict)  # by transformer, or "source": steps up in voltage
    phases: Mapping[str, int] = field(default_factory=dict)  # by contract: the phase that its customer moves to
    cables: Mapping[str, str] = field(default_factory=dict)  # by line: one of the model's cable types
    loads: Mapping[str, Any] = field(default_factory=dict)  # by place: more load, at unity power factor
    pv: Mapping[str, Any] = field(default_factory=dict)  # by place: more PV
    inverters: str | None = None  # what all PV that has no curve yet is to follow, as `--inverters` takes it

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "inverters" and not isinstance(value, Mapping):
                raise InputError(f"A Change's {name} must be a dict by name, not a {type(value).__name__}.")

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Plan(NamedTuple):
    """Contracts go by their place among the loads and then the PV."""

    corrections: Corrections
    turns: dict[int, int]
    added: list[tuple[int | Customer, Floats]]  # a contract or a new one, and the power that it draws more
    inverter: Inverter | None
    source_ratio: float
    sentences: list[str]


def plan(change: Change, network: Network, problem: Problem) -> Plan:
    """Raises one `InputError` for all that cannot be done."""
    feeder, contracts = network.feeder, problem.loads.customers + problem.pv.customers
    faults, sentences = Faults(), list[str]()
    ratios, types, buses, turns, added, inverter = {}, {}, dict[str, int](), dict[int, int](), [], None
    known, source_ratio = records(network) if change.taps else {}, 1.0
    for name, steps in change.taps.items():
        with faults.gather():
            if str(name).casefold() == SOURCE:
                source_ratio, sentence = _source_tap(steps)
            else:
                branch = _branch(feeder, name, "transformer")
                ratios[branch.name], sentence = _tap(feeder, branch, known.get(branch.name, Record(None)).tap, steps)
            sentences.append(sentence)
    for name, cable in change.cables.items():
        with faults.gather():
            line = _branch(feeder, name, "line").name
            types[line] = str(cable)
            sentences.append(f"Replace {line} with cable of type {cable}.")
    spurs = find_spurs(feeder, contracts) if change.phases else []
    for name, phase in change.phases.items():
        with faults.gather():
            spur, turn, sentence = _move(problem, spurs, name, phase)
            turns |= dict.fromkeys(spur.contracts, turn)
            buses |= dict.fromkeys(spur.buses, turn)
            sentences.append(sentence)
    for kind, wanted in (("load", change.loads), ("pv", change.pv)):
        for name, power in wanted.items():
            with faults.gather():
                kw = _series(problem, kind, name, power)
                added.append(_addition(problem, kind, str(name), kw))
                size_kw = power if isinstance(power, Real) else kw[np.abs(kw).argmax()]
                sentences.append(f"Add {float(size_kw):.4g} kW of {'PV' if kind == 'pv' else kind} at {name}.")
    if change.inverters is not None:
        with faults.gather():
            inverter = inverter_named(str(change.inverters), "--set-inverters")
            sentences.append(f"Set the PV's inverters to {change.inverters}.")
    faults.raise_if_any()
    return Plan(Corrections(buses, ratios=ratios, types=types), turns, added, inverter, source_ratio, sentences)


def _move(problem: Problem, spurs: Sequence[Spur], name: str, phase: int) -> tuple[Spur, int, str]:
    contracts = problem.loads.customers + problem.pv.customers
    place = _contract(contracts, name)
    spur = next((one for one in spurs if place in one.contracts), None)
    if spur is None or problem.circuit.balanced:
        why = "the run is balanced" if problem.circuit.balanced else "it has no other phase within reach"
        raise InputError(f'"{name}" cannot move to another phase, since {why}.')
    turns = {spur.connection.turned(turn).phase: turn for turn in spur.turns}
    if not isinstance(phase, Real) or phase not in turns:
        raise InputError(f'"{name}" can be on phase {" or ".join(map(str, sorted(turns)))}, not {phase!r}.')
    others = len({problem.premises[k] for k in spur.contracts if contracts[k].kind == "load"}) - 1
    company = f", with the {counted(others, 'other')} on its line," if others > 0 else ""
    was, now = _phases(spur.connection), _phases(spur.connection.turned(turns[phase]))
    return spur, turns[phase], f"Move {name}{company} from {was} to {now} at bus {spur.root}."


def tap_positions(feeder: Feeder, branch: Branch, tap: Tap) -> dict[int, float]:
    """The tap's value by its steps from the present one, up in the customers' voltage."""
    if tap.step:
        step, least, most = tap.step, tap.least, tap.most
    else:
        # A tap with no range is a winding's rated voltage.
        neutral = 1.0 if tap.least else tap.value
        step = _USUAL_STEP * neutral
        least, most = neutral - _USUAL_STEPS * step, neutral + _USUAL_STEPS * step
    steps = range(-int((tap.value - least) / step + 1e-3), int((most - tap.value) / step + 1e-3) + 1)
    return dict(sorted((k * tap.sign * _way(feeder, branch), tap.value + k * step) for k in steps))


def _tap(feeder: Feeder, branch: Branch, tap: Tap | None, steps: int) -> tuple[float, str]:
    if control := next((one for one in feeder.controls if one.element == branch.name), None):
        raise InputError(f"The tap of {branch.name} is moved by {control.name}, so it cannot be set.")
    positions = tap_positions(feeder, branch, tap) if tap else {}
    if not (tap and positions):
        raise InputError(f"{branch.name} has no tap that can be changed.")
    _check_steps(branch.name, positions, steps)
    ratio = (positions[steps] / tap.value) ** tap.sign
    return ratio, _tap_sentence(branch.name, ratio ** _way(feeder, branch), steps, assumed=not tap.step)


def _source_tap(steps: int) -> tuple[float, str]:
    _check_steps("the source", SOURCE_STEPS, steps)
    ratio = 1 + _USUAL_STEP * steps
    return ratio, _tap_sentence("the transformer upstream of the model", ratio, steps, assumed=True)


def _check_steps(name: str, possible: Collection[int], steps: int) -> None:
    if not isinstance(steps, Real) or steps not in possible:
        raise InputError(
            f"The tap of {name} can move by a whole number of steps from {min(possible)} to {max(possible)}, "
            f"not {steps!r}."
        )


def _tap_sentence(name: str, ratio: float, steps: int, *, assumed: bool) -> str:
    size = f" of an assumed {100 * _USUAL_STEP:g} %" * assumed
    return (
        f"{'Lower' if steps < 0 else 'Raise'} the voltage by {100 * abs(ratio - 1):.1f} % at the tap of {name} "
        f"({counted(abs(int(steps)), 'step')}{size})."
    )


def _way(feeder: Feeder, branch: Branch) -> int:
    """-1 for a transformer whose first winding is on the customers' side."""
    first, *others = (feeder.bus[bus].base_volt for bus in branch.buses if bus in feeder.bus)
    return -1 if first < min(others, default=0.0) else 1


def _phases(connection: Connection) -> str:
    return f"phase{'s' * bool(connection.other)} {joined([str(phase) for phase in connection if phase])}"


def _branch(feeder: Feeder, name: str, kind: str) -> Branch:
    own = {one.name: one for one in feeder.branches if one.kind == kind}
    wanted = str(name).casefold()
    for full, branch in own.items():
        if wanted in (full.casefold(), full.partition(".")[2].casefold()):
            return branch
    near = did_you_mean(f"{kind}.{wanted.removeprefix(kind + '.')}", own)
    upstream = f' For one upstream of the model, say "{SOURCE}".' * (kind == "transformer" and not near)
    raise InputError(f'The network has no {kind} "{name}".{near}{upstream}')


def _places(contracts: Sequence[Customer], name: str) -> list[int]:
    """A load comes before generation with the same id."""
    named = [k for k, one in enumerate(contracts) if one.id == str(name) and one.registered]
    return [k for k in named if contracts[k].kind == "load"] or named


def _contract(contracts: Sequence[Customer], name: str, also: Iterable[str] = ()) -> int:
    places = _places(contracts, name)
    if not places:
        near = did_you_mean(str(name), [*(one.id for one in contracts if one.registered), *also])
        nor = ", and no bus behind the head" if also else ""
        raise InputError(f'No contract has the id "{name}"{nor}.{near}')
    if len(places) > 1:
        raise InputError(f'{len(places)} contracts have the id "{name}". Give each its own.')
    return places[0]


def _addition(problem: Problem, kind: str, name: str, kw: Floats) -> tuple[int | Customer, Floats]:
    contracts = problem.loads.customers + problem.pv.customers
    buses = {bus.name.casefold(): bus for bus in problem.feeder.buses if bus.fed}
    stem, _, phase = (name, "", "") if name.casefold() in buses else name.rpartition(".")
    bus, meter = buses.get(stem.casefold()), None
    if bus and not _places(contracts, name):
        if phase and phase not in map(str, bus.phases):
            raise InputError(f'Bus "{bus.name}" has no phase {phase}.')
        connections = tuple(map(Connection, [int(phase)] if phase else bus.phases))
    else:
        place = _contract(contracts, name, [bus.name for bus in buses.values()])
        if kind == contracts[place].kind == "load":
            return place, kw
        owner = contracts[place]
        bus, connections, meter = problem.feeder.bus[owner.bus], owner.connections, owner.meter
    new = Customer(name, bus.name, "pv" if kind == "pv" else "load", float(np.abs(kw).max()), connections, meter=meter)
    return as_supplied(replace(new, profile=CLASSES[new.kind][0]), bus), -kw if kind == "pv" else kw


def _series(problem: Problem, kind: str, name: str, power: Any) -> Floats:
    time = problem.head.timeline.time
    if isinstance(power, Real):
        power = float(power) * (pv_shape(problem) if kind == "pv" else np.ones(len(time)))
    elif isinstance(power, pd.Series) and isinstance(power.index, pd.DatetimeIndex):
        stamps = time if power.index.tz is not None or time.tz is None else problem.head.timeline.local
        power = power[~power.index.duplicated()].reindex(stamps)
    try:
        kw = np.array(power, float)
    except (TypeError, ValueError):
        kw = np.empty(0)
    if kw.shape != (len(time),) or not np.isfinite(kw[problem.metered]).all():
        raise InputError(
            f'The power at "{name}" must be a number, or one for each of the {len(time):,} snapshots from {time[0]}.'
        )
    if kind == "pv" and (kw < 0).any():
        raise InputError(f'The PV at "{name}" must be positive, since it is the power that is given.')
    return np.asarray(np.nan_to_num(kw))
