"""How far two solutions of one circuit are apart, in per unit, and where."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dssrecon.backends.base import Flows, Solution
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.circuit import Circuit
from dssrecon.core.feeder import Feeder

# Those that must be within the tolerance.
QUANTITIES = ("vm", "va", "flow", "current", "loss", "head", "injection")
# Only points to the cause: the branch across which the voltages part most.
DROP = "drop"


class Solved(NamedTuple):
    solution: Solution
    flows: Flows


class Ruler:
    """Measures in per unit.

    Magnitudes are over their bus's base, and angles are in radians, which is the arc at 1 p.u.
    Powers are over `base_kva`, or over the power through that place if it is larger.
    Currents are over that power's current on the branch's lowest voltage.
    """

    def __init__(self, feeder: Feeder, circuit: Circuit, base_kva: float) -> None:
        self._base_kva = base_kva
        points = feeder.points(balanced=circuit.balanced)
        self._base_volt = np.array([feeder.bus[bus].base_volt for bus, _ in points])
        self._amp_per_kva = np.array(
            [1e3 / 3 / min(feeder.bus[bus].base_volt for bus in branch.buses) for branch in feeder.branches]
        )
        column = {point: number for number, point in enumerate(points)}
        spans = [
            (branch.name, column[branch.buses[0], phase], column[bus, phase])
            for branch in feeder.branches
            for bus in branch.buses[1:]
            for phase in range(4)
            if (branch.buses[0], phase) in column and (bus, phase) in column
        ]
        self._near, self._far = np.array([span[1:] for span in spans], dtype=np.int64).reshape(-1, 2).T

        buses = [{"bus": bus, "phase": phase} for bus, phase in points]
        branches = [{"branch": branch.name} for branch in feeder.branches]
        # By quantity: what each column of its differences stands for.
        self.places: dict[str, Sequence[dict[str, Any]]] = {
            **dict.fromkeys(("vm", "va"), buses),
            **dict.fromkeys(("flow", "current", "loss"), branches),
            "head": [{"bus": feeder.head.bus, "phase": phase} for phase in ((0,) if circuit.balanced else (1, 2, 3))],
            "injection": [{"bus": port.bus, "phase": port.connection.phase} for port in circuit.ports],
            DROP: [{"branch": span[0]} for span in spans],
        }

    def differences(self, one: Solved, other: Solved) -> dict[str, Floats]:
        """By quantity: snapshots x its places. NaN where either has no value."""
        (a, a_flows), (b, b_flows) = one, other
        with np.errstate(all="ignore"):
            ratio = a.v_volt / b.v_volt
        branch_kva = self._scale_kva(a_flows.s_kva)
        return {
            "vm": np.abs(np.abs(a.v_volt) - np.abs(b.v_volt)) / self._base_volt,
            "va": np.abs(np.angle(ratio)),
            "flow": np.abs(a_flows.s_kva - b_flows.s_kva) / branch_kva,
            "current": np.abs(a_flows.i_amp - b_flows.i_amp) / (branch_kva * self._amp_per_kva),
            "loss": np.abs(a_flows.loss_kw - b_flows.loss_kw) / branch_kva,
            "head": np.abs(a.head_kva - b.head_kva) / self._scale_kva(a.head_kva),
            "injection": np.abs(a.port_kva - b.port_kva) / self._scale_kva(a.port_kva),
            DROP: np.abs(ratio[:, self._near] - ratio[:, self._far]),
        }

    def _scale_kva(self, s_kva: Complexes) -> Floats:
        return np.asarray(np.maximum(np.abs(s_kva), self._base_kva))
