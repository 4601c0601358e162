"""Stage 2's augmentation as plain data: virtual elements, their couplers, and the boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from dssrecon.core.arrays import Bools
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Connection, Feeder
from dssrecon.core.parameters import CouplerParameters

LOW_VOLTAGE_LIMIT_VOLT = 1000 / 3**0.5
# Below this, Newton-Raphson loses its precision.
SMALLEST_OHM = 1e-6
# A coupler's loss belongs to no customer and no line. From an LV line of this size, it is negligible.
_SLIGHT_OHM = 1e-3


class Port(NamedTuple):
    """A virtual load or generator. The ports of one bus and kind share a virtual bus."""

    bus: str
    kind: Literal["load", "pv"]
    connection: Connection


@dataclass(frozen=True)
class Circuit:
    """What a backend adds to the feeder.

    Each port holds constant power behind a coupler of its own, with no charging and no mutual impedance.
    The source keeps its internal impedance, and moves to a virtual bus behind `boundary_ohm`.
    """

    ports: tuple[Port, ...]
    coupler_ohm: tuple[complex, ...]  # by port, round the whole loop; per phase in a balanced run
    boundary_ohm: complex  # in each phase
    balanced: bool
    controls: tuple[Control, ...] = ()  # whose positions may change from one snapshot to the next

    @property
    def is_load(self) -> Bools:
        """By port."""
        return np.array([port.kind == "load" for port in self.ports], bool)

    def following(self, controls: Sequence[Control]) -> "Circuit":
        """With those of these controls that it can represent."""
        return replace(self, controls=tuple(one for one in controls if one.three_phase or not self.balanced))


def median_line(feeder: Feeder) -> tuple[complex, float]:
    """The median r and x of the LV lines behind the head, and the base voltage that they belong to.

    A feeder with no LV line takes all its lines instead.
    """
    lines = [
        (branch, feeder.bus[branch.buses[0]].base_volt)
        for branch in feeder.branches
        if branch.kind == "line" and all(bus in feeder.bus and feeder.bus[bus].fed for bus in branch.buses)
    ]
    low_voltage = [line for line in lines if line[1] <= LOW_VOLTAGE_LIMIT_VOLT]
    chosen = low_voltage or lines
    if not chosen:
        return 0j, LOW_VOLTAGE_LIMIT_VOLT
    z_ohm = complex(median(line.r_ohm for line, _ in chosen), median(line.x_ohm for line, _ in chosen))
    return z_ohm, median(base_volt for _, base_volt in chosen)


def augment(
    feeder: Feeder, ports: Sequence[Port], parameters: CouplerParameters, *, balanced: bool, slight: bool
) -> Circuit:
    """Size the couplers and the boundary from the median line, which `slight` takes as a short one."""
    line_ohm, line_volt = median_line(feeder)
    if slight and line_ohm:
        line_ohm *= min(_SLIGHT_OHM * max(line_volt / LOW_VOLTAGE_LIMIT_VOLT, 1) ** 2 / abs(line_ohm), 1)
    r_factor = {"load": parameters.load_coupler_r, "pv": parameters.pv_coupler_r}

    def coupler_ohm(port: Port) -> complex:
        scale = parameters.coupler_scale
        if line_volt > LOW_VOLTAGE_LIMIT_VOLT:  # MV ohms would choke an LV customer
            scale *= min(feeder.bus[port.bus].base_volt / line_volt, 1.0) ** 2
        return complex(
            max(scale * r_factor[port.kind] * line_ohm.real, SMALLEST_OHM),
            max(scale * parameters.coupler_x * line_ohm.imag, SMALLEST_OHM),
        )

    boundary_ohm = complex(parameters.boundary_r * line_ohm.real, parameters.boundary_x_ohm)
    return Circuit(tuple(ports), tuple(map(coupler_ohm, ports)), boundary_ohm, balanced)
