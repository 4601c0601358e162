"""What is wrong with the meters themselves, and must be put right before the rest is learned."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dssrecon.core.calibration import CLEAR, HEAD, Calibration
from dssrecon.studies.calibrate.head import Slope, head_order, head_slopes
from dssrecon.studies.calibrate.metered import Metered, Strangers
from dssrecon.studies.calibrate.movers import ORDERS, Movers
from dssrecon.studies.calibrate.response import Response

# A slope this far from 1 would mislead the search for phases.
_GROSS_SLOPE = 0.25


@dataclass
class Sensors:
    calibration: Calibration = field(default_factory=Calibration)
    slopes: dict[int, Slope] = field(default_factory=dict)  # by the head's own label, as it reads
    head_in_doubt: bool = False  # by its total: a phase may be off for unmetered customers on other phases
    order_chance: float = 1.0
    strangers: Strangers = field(default_factory=dict)

    def mend(self, movers: Movers, metered: Metered, on_phases: Callable[[], Response], wrong_share: float) -> bool:
        """Put right the grossest fault that shows. Returns whether there was one."""
        slopes = head_slopes(metered.response, by_phase=False)
        total = slopes.pop(0, Slope(1.0, np.inf))
        whole = dict.fromkeys(ORDERS[0], total) if total.differs_from(1) else {}
        backward = {phase: Slope(-1.0, 0.0) for phase, own in slopes.items() if own.value < 0 and own.differs_from(0)}
        if self._scale_head(backward) or (abs(total.value - 1) > _GROSS_SLOPE and self._scale_head(whole)):
            return True
        order, chance = metered.head_order
        if order == ORDERS[0] or chance < CLEAR:
            order, chance = head_order(movers, metered.chances, metered.wrong_share, wrong_share)
        if order != ORDERS[0] and chance >= CLEAR:
            labels, self.order_chance = self.calibration.orders.get(HEAD, ORDERS[0]), chance
            self.calibration = replace(self.calibration, orders={HEAD: tuple(order[label - 1] for label in labels)})
            return True
        self.head_in_doubt = total.is_suspect
        if strangers := {place: own for place, own in self.likely_strangers(metered).items() if own[1] >= CLEAR}:
            self.strangers |= strangers
            self.calibration = replace(self.calibration, strangers=tuple(self.strangers))
            return True
        slopes = {phase: own for phase, own in head_slopes(on_phases(), by_phase=True).items() if phase}
        usual = float(np.median([one.value for one in slopes.values()] or [1]))
        return self._scale_head(slopes if any(one.differs_from(usual) for one in slopes.values()) else whole)

    def likely_strangers(self, metered: Metered) -> Strangers:
        """A meter with no voltage is judged by the head's power, so that must be beyond suspicion."""
        with_voltage = {one.place for one in metered.response.history.readings}
        return {
            place: own for place, own in metered.strangers.items() if place in with_voltage or not self.head_in_doubt
        }

    def _scale_head(self, slopes: dict[int, Slope]) -> bool:
        """`slopes` are by phase, of the head as it has been put right so far. Returns whether anything changed."""
        before = self.calibration
        factors = list(before.head_factors)
        for label, phase in enumerate(before.orders.get(HEAD, ORDERS[0])):
            if phase in slopes and slopes[phase].differs_from(0):
                slope = slopes[phase].over(factors[label])
                sign, self.slopes[label + 1] = float(np.sign(slope.value)), slope
                factors[label] = round(1 / slope.value, 3) if slope.differs_from(sign) else sign
        self.calibration = replace(before, head_factors=tuple(factors))
        return self.calibration != before
