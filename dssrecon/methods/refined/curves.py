"""A feeder's inverters on their curves, and the search for the voltages that they both answer and make."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.inverters import Inverter
from dssrecon.core.nominal import line_factor
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.power_balance import secant_gain

LEAST_GAIN = 0.02
# Under this share of its capacity, a plant is off.
RUNNING_SHARE = 0.001
_MOST_PASSES = 40
_TOLERANCE_PU, _UNSETTLED_PU = 1e-5, 1e-3


class Curves:
    """The inverters that are not at unity. Arrays are snapshots x these, and power that is given is positive."""

    def __init__(self, problem: Problem, inverters: Sequence[Inverter | None]) -> None:
        """`inverters` are by generation contract."""
        self.by_contract = tuple(inverters)
        self.chosen = {k: one for k, one in enumerate(inverters) if one and not one.is_unity}
        self.places: Ints = np.array(list(self.chosen), int)
        self.capacity_kw = problem.pv.capacity_kw[self.places]
        self._alike: dict[Inverter, list[int]] = defaultdict(list)
        self.unit_volt = np.empty(len(self.places))
        for column, (k, inverter) in enumerate(self.chosen.items()):
            self._alike[inverter].append(column)
            first, bus = problem.pv.customers[k].connections[0], problem.feeder.bus[problem.pv.customers[k].bus]
            factor = line_factor(bus) if first.other else 1.0
            self.unit_volt[column] = inverter.unit_volt(problem.watch.nominals.volt(bus, first), factor)

    def on_curves_kva(self, v_pu: Floats, available_kw: Floats, var_share: Floats) -> Complexes:
        """`var_share` is how much of its curve's vars each gives."""
        given_kva = np.empty(v_pu.shape, complex)
        for inverter, own in self._alike.items():
            p_kw, q_kvar = inverter.output(v_pu[:, own], available_kw[:, own], self.capacity_kw[own], var_share[:, own])
            given_kva[:, own] = p_kw + 1j * q_kvar
        return given_kva


def settle_curves(solved_pu: Callable[[Ints, Floats], Floats], v_pu: Floats) -> Bools:
    """Step from `v_pu` until the inverters get the voltages that they answer. Gives the snapshots where they do not.

    `solved_pu` sets them for such voltages in the snapshots named, and gives those that result, or NaN for none.
    """
    v_pu, gain, last = v_pu.copy(), np.ones(len(v_pu)), np.zeros_like(v_pu)
    going = np.arange(len(v_pu))
    for _ in range(_MOST_PASSES):
        missing = np.nan_to_num(solved_pu(going, v_pu) - v_pu[going])
        gain[going], last[going] = secant_gain(gain[going], last[going], missing, LEAST_GAIN), missing
        v_pu[going] += gain[going, None] * missing
        going = going[np.abs(missing).max(axis=1, initial=0.0) > _TOLERANCE_PU]
        if not going.size:
            break
    return np.asarray(np.abs(last).max(axis=1, initial=0.0) > _UNSETTLED_PU)
