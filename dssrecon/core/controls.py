"""Tap changers and switched capacitors as plain data, and the rules by which they move."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats
from dssrecon.errors import listing

Node: TypeAlias = tuple[str, int]  # a bus and a conductor's number there; 0 is earth
Pick: TypeAlias = Literal["max", "min", "avg"] | int  # among a sensor's phases, from 0
_MOST_HASTE = 10.0


@dataclass(frozen=True)
class Sensor:
    """What a control measures."""

    volts: tuple[tuple[Node, Node], ...] = ()  # the voltage across each pair
    guards: tuple[tuple[Node, Node], ...] = ()  # the same, for a limit that overrides the rule
    branch: str = ""
    conductors: tuple[Node, ...] = ()  # the current from each into `branch`, and its voltage to earth

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the parts of `Sensed`."""
        return len(self.volts), len(self.guards), len(self.conductors), len(self.conductors)


class Sensed(NamedTuple):
    """A sensor's phasors, along the last axis."""

    volt: Complexes
    guard_volt: Complexes
    amp: Complexes
    conductor_volt: Complexes

    @property
    def s_kva(self) -> Complexes:
        """Into the branch."""
        return np.asarray((self.conductor_volt * self.amp.conj()).sum(axis=-1) / 1e3)


class Wish(NamedTuple):
    """A control moves up where `up` is positive, and down where `down` is. Each is how far it is past its threshold."""

    up: Floats
    down: Floats
    steps: Any = 1  # that it takes at once
    haste: Any = 1.0  # its delay is divided by this


class Target(NamedTuple):
    volt: float
    band_volt: float  # the whole width
    drop_ohm: complex = 0j  # line-drop compensation, by the current's phasor ...
    size_ohm: float = 0.0  # ... or by its size


@dataclass(frozen=True)
class Regulator:
    """It holds a voltage in a band, as OpenDSS's RegControl does in its static mode. Volts are the network's own."""

    forward: Target
    sign: int  # 1 if a step up raises the voltage, or else -1
    step_volt: float = 0.0  # what it takes one step to give; with none it moves step by step
    most_steps: int = 1
    pick: Pick = 0
    limit_volt: float = 0.0  # of the guard; 0 for none
    guard_step_volt: float = 0.0
    # Once more than `reverse_kw` flows back, it holds the `backward` target on the same side or on the
    # other, or goes to its neutral tap.
    reversal: Literal["", "same side", "other side", "neutral"] = ""
    backward: Target | None = None
    reverse_kw: float = 0.0
    moves_before_reversing: bool = True
    inverse_time: bool = False  # the further out of its band, the sooner it moves

    def wish(self, sensed: Sensed, setting: Floats, hour: Any, backward: Any) -> Wish:
        wish = self._toward(self.forward, sensed, 1.0, self.sign)
        if not np.any(backward):
            return wish
        if self.reversal == "neutral":
            other = Wish(1 - setting - 1e-3, setting - 1 - 1e-3)
        elif self.reversal == "other side":
            other = self._toward(self.backward or self.forward, sensed, setting, -self.sign)
        else:
            other = self._toward(self.backward or self.forward, sensed, 1.0, self.sign)
        return Wish(*(np.where(backward, *pair) for pair in zip(other, wish, strict=True)))

    def _toward(self, target: Target, sensed: Sensed, ratio: Floats | float, sign: int) -> Wish:
        if target.drop_ohm or target.size_ohm:
            volt, amp = (_of_picked_phase(one, sensed.volt, self.pick) for one in (sensed.volt, sensed.amp))
            level_volt = np.abs(volt + target.drop_ohm * amp) - target.size_ohm * np.abs(amp)
        else:
            level_volt = _picked(sensed.volt, self.pick)
        unit_volt = self.step_volt or target.volt
        need = (target.volt - level_volt / ratio) / unit_volt
        half = max(target.band_volt / 2 / unit_volt, 0.5 * bool(self.step_volt))
        low, high = need - half, -need - half
        haste = np.clip(np.abs(need) / half, 1e-9, _MOST_HASTE) if self.inverse_time else 1.0
        if self.limit_volt:
            over = (_picked(sensed.guard_volt, self.pick) - self.limit_volt) / self.guard_step_volt
            low, high = np.minimum(low, -over), np.where(over > 0, over - 0.5, high)
            need = np.where(over > 0, over, need)
        steps = np.minimum(np.maximum(np.floor(0.7 * np.rint(np.abs(need)) + 1e-9), 1), self.most_steps)
        return Wish(low, high, steps, haste) if sign > 0 else Wish(high, low, steps, haste)


@dataclass(frozen=True)
class Switch:
    """It adds a step at `on` and takes one away at `off`, as OpenDSS's CapControl does."""

    quantity: Literal["voltage", "current", "kvar", "power factor", "time"]
    on: float  # in volts, amperes, kvar or hours. A leading power factor is 2 less its size
    off: float
    pick: Pick = 0
    least_kvar: tuple[float, float] = (0.0, 0.0)  # that the power factor needs for the first step, and for a later one
    guard_volt: tuple[float, float] | None = None  # under the first it switches on, and over the second off
    guard_pick: Pick = 0

    def wish(self, sensed: Sensed, setting: Floats, hour: Any, backward: Any) -> Wish:
        """Each is as a share of a usual value."""
        is_on = setting > 0
        if self.quantity == "time":
            inside = (hour >= self.on) & ((hour < self.off) | (self.off <= self.on))
            outside = ~inside if self.off > self.on else (hour >= self.off) & (hour < self.on)
            up, down = 2.0 * inside - 1 + 0 * setting, 2.0 * outside - 1 + 0 * setting
        elif self.quantity == "power factor":
            s_kva = sensed.s_kva
            size_kva = np.abs(s_kva) + 1e-12
            factor = np.where(s_kva.imag < 0, 2 - np.abs(s_kva.real) / size_kva, np.abs(s_kva.real) / size_kva)
            spare = (s_kva.imag - np.where(is_on, self.least_kvar[1], self.least_kvar[0])) / size_kva
            up, down = np.minimum(self.on - factor, spare), factor - self.off
        else:
            phasors = sensed.volt if self.quantity == "voltage" else sensed.amp
            level = sensed.s_kva.imag if self.quantity == "kvar" else _picked(phasors, self.pick)
            scale = (abs(self.on) + abs(self.off) or 1.0) * (-1 if self.quantity == "voltage" else 1)
            up, down = (level - self.on) / scale, (self.off - level) / scale
        if self.guard_volt:
            (low_volt, high_volt), volt = self.guard_volt, _picked(sensed.guard_volt, self.guard_pick)
            scale = max(high_volt, 1.0)
            up, down = (
                np.where(is_on, up, np.maximum(up, (low_volt - volt) / scale)),
                np.maximum(down, (volt - high_volt) / scale),
            )
        return Wish(np.where(is_on, np.minimum(up, -down), up), np.where(is_on, down, np.minimum(down, -up)))


@dataclass(frozen=True)
class Control:
    """Its position is a tap's number, or a capacitor's steps in service. Its steps are counted from `start`."""

    name: str  # as in "RegControl.<name>"
    element: str  # the transformer or capacitor that it moves
    kind: Literal["tap", "capacitor"]
    lowest: int
    start: int  # where the opened model has it
    first: int  # where it is before the first snapshot
    settings: tuple[float, ...]  # by position: the tap's ratio, or the rated kvar that is given
    bus: str  # the capacitor's, or that of the winding with the taps
    sensor: Sensor
    rule: Regulator | Switch
    delays_s: tuple[float, float] = (0.0, 0.0)  # up and down: of those that want to move, the quickest do
    winding: int = 0  # that has the taps, from 1
    three_phase: bool = True
    key: str = ""  # the element in the model's own terms
    # The element's admittance among these nodes, by position. With none, it follows from `settings`.
    nodes: tuple[Node, ...] = ()
    y_siemens: Complexes | None = field(default=None, compare=False, repr=False)

    @property
    def positions(self) -> range:
        return range(self.lowest, self.lowest + len(self.settings))

    def position(self, steps: Any) -> Any:
        return self.start + steps

    def place(self, steps: Any) -> Any:
        """In `settings`."""
        return self.start - self.lowest + steps


def held_warning(controls: Sequence[Control], who: str, advice: str) -> list[str]:
    """For those that a run could have followed."""
    where = [f"{one.name} at {'tap ' if one.kind == 'tap' else 'step '}{one.start}" for one in controls]
    return [f"{who} where the model leaves them: {listing(where, 4)}. {advice}"] if controls else []


def _picked(phasors: Complexes, pick: Pick) -> Floats:
    if isinstance(pick, int):
        return np.abs(phasors[..., pick])
    sizes = np.abs(phasors)
    return np.asarray(sizes.max(axis=-1) if pick == "max" else sizes.min(axis=-1) if pick == "min" else sizes.mean(-1))


def _of_picked_phase(phasors: Complexes, volt: Complexes, pick: Pick) -> Complexes:
    if isinstance(pick, int):
        return phasors[..., pick]
    phase = (np.abs(volt) * (1 if pick == "max" else -1)).argmax(axis=-1)
    return np.take_along_axis(phasors, phase[..., None], axis=-1)[..., 0]


def reversed_flow(rule: Regulator, into_kw: Floats) -> Bools:
    """By snapshot, in order: whether the regulator has turned round. `into_kw` is at the terminal that it watches."""
    decided = np.abs(into_kw) > rule.reverse_kw
    last = np.maximum.accumulate(np.where(decided, np.arange(len(into_kw)), -1))
    return np.asarray((last >= 0) & (into_kw[last] > 0))
