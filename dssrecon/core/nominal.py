"""The supply voltage that limits refer to. It is often not the model's base."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable

from dssrecon.core.circuit import LOW_VOLTAGE_LIMIT_VOLT
from dssrecon.core.feeder import Bus, Connection, Feeder
from dssrecon.core.parameters import LimitOptions
from dssrecon.core.standards import STANDARDS
from dssrecon.errors import InputError, listing

ROOT_3 = 3**0.5
_DECLARED_REACH = (0.75, 1.25)
_ROUNDING = 0.005  # 208 V is the name of 120 V x root 3
# A star with less than this to its neutral serves its customers between phases, as often as not.
_SMALL_STAR_VOLT = 150.0
# What a connection can be, in bases, on a delta that is earthed at a corner or in the middle of a winding.
_SKEWED_SHARES = (0.5, ROOT_3 / 2, 1.0, 1.5, ROOT_3, 2.0)


class Nominals:
    """The buses of one base are a level, whose rated voltages all scale alike to their nominal ones."""

    def __init__(self, feeder: Feeder, served: Iterable[tuple[str, Connection]], options: LimitOptions) -> None:
        """`served` are the customers' connections. Raises `InputError` if the declared voltage fits no level."""
        self._standard, self._declared = STANDARDS[options.limits], options.nominal_volt
        self._skewed = {bus.base_volt for bus in feeder.buses if _is_skewed(bus)}
        self._scale = dict.fromkeys((bus.base_volt for bus in feeder.buses), 1.0)
        self._names = [*filter(None, [self._declared]), *self._standard.nominals_volt]
        self.doubts: list[str] = []
        rated: dict[float, set[float]] = defaultdict(set)  # by level: those that a nominal voltage may stand for
        for name, connection in served:
            bus = feeder.bus[name]
            rated[bus.base_volt].add(bus.base_volt if bus.split_phase else self._rated_volt(bus, connection))
        with_customers = set(rated)
        for bus in feeder.buses:
            rated[bus.base_volt] |= {bus.base_volt, bus.base_volt * (ROOT_3 if bus.three_wire else 1)}
        split = {bus.base_volt for bus in feeder.buses if bus.split_phase}
        declared_fits = False
        for base, volts in rated.items():
            between = {base * (2 if base in split else ROOT_3)} if base < _SMALL_STAR_VOLT else set()
            if self._declared and (scale := _fit([self._declared], volts | between, _DECLARED_REACH)):
                self._scale[base], declared_fits = scale, True
                continue
            scale = _fit(self._standard.nominals_volt, volts, self._standard.reach)
            self._scale[base] = scale or (round(base) / base if base < LOW_VOLTAGE_LIMIT_VOLT else 1.0)
            sure = scale and abs(1 / scale - 1) <= self._standard.sure
            if not sure and base in with_customers and base < LOW_VOLTAGE_LIMIT_VOLT:
                self.doubts.append(
                    f"The model's base of {base:.4g} V to neutral is not a nominal voltage of "
                    f"{self._standard.limits.name}, so the limits refer to {self._named(base * self._scale[base]):.4g} "
                    "V. If that is wrong, give --nominal-volt, or another standard with --limits."
                )
        if higher := sorted(base * ROOT_3 / 1e3 for base in with_customers if base >= LOW_VOLTAGE_LIMIT_VOLT):
            own = options.limit_low_percent is not None and options.limit_high_percent is not None
            self.doubts += [
                f"The customers at {listing(f'{kv:.3g}' for kv in higher)} kV are judged by the low-voltage limits of "
                f"{self._standard.limits.name}, which are not theirs. For others, give --limit-low-percent and "
                "--limit-high-percent."
            ] * (not own)
        if self._declared and not declared_fits:
            raise InputError(
                f"--nominal-volt is {self._declared:g} V, but the lowest base in the network is "
                f"{min(rated):.4g} V. Give the voltage from phase to neutral."
            )

    def volt(self, bus: Bus, connection: Connection) -> float:
        return self._named(self._rated_volt(bus, connection) * self._scale[bus.base_volt])

    def _named(self, volt: float) -> float:
        return float(next((name for name in self._names if abs(volt / name - 1) < _ROUNDING), volt))

    def _rated_volt(self, bus: Bus, connection: Connection) -> float:
        if bus.base_volt in self._skewed and connection.phase:
            no_load = dict(zip(bus.phases, bus.no_load_volt, strict=True))
            share = abs(no_load[connection.phase] - no_load.get(connection.other, 0)) / bus.base_volt
            return bus.base_volt * min(_SKEWED_SHARES, key=lambda usual: abs(share / usual - 1))
        return bus.base_volt * (line_factor(bus) if connection.other else 1)


def line_factor(bus: Bus) -> float:
    """The voltage between two phases, over that of one."""
    return 2.0 if bus.split_phase else ROOT_3


def _fit(nominals_volt: Iterable[float], rated_volt: set[float], reach: tuple[float, float]) -> float | None:
    """Nominal over rated, for the nearest pair in reach."""
    scales = [name / volt for name in nominals_volt for volt in rated_volt if reach[0] <= volt / name <= reach[1]]
    return min(scales, key=lambda scale: abs(math.log(scale)), default=None)


def _is_skewed(bus: Bus) -> bool:
    """Whether earth lies far from the middle of its phases: two of them are then at most a right angle apart."""
    pairs = zip(bus.no_load_volt, bus.no_load_volt[1:] + bus.no_load_volt[:1], strict=True)
    return not bus.three_wire and any(0.5 < abs(cmath.phase(one / other)) < 1.75 for one, other in pairs)
