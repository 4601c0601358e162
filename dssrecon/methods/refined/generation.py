"""What is expected of PV, generators and storage before the readings of a snapshot. Power given is positive."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import CLASSES, PLANTS, Customer
from dssrecon.core.daylight import Light
from dssrecon.core.night import Hidden
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.metered_plants import MeteredPlants

# As shares of a plant's capacity: a generator's mean, and how far it strays by itself and together with the others.
_GENERATOR_MEAN, _GENERATOR_MEAN_SD = 0.4, 0.25
_RUNNING_SD, _TOGETHER_SD = 0.3, 0.2
# Of one roof's yield, against the next.
_ROOF_SD, _USUAL_ROOF_KW = 0.2, 4.0
# Of Q, as shares of the capacity: about an inverter's curve, at a plant, and where nothing else can explain the head's.
_CURVE_SD, _PLANT_VARS_SD, _ALONE_VARS_SD = 0.03, 0.05, 0.3
_UNKNOWN_VARS_SD = 0.3


@dataclass(frozen=True)
class Devices:
    """What controls and inverters do in each snapshot of the timeline."""

    steps: Ints  # snapshots x controls, from where the model leaves them
    capacitor_kvar: Floats  # given behind the head, by the switched ones
    inverter_kvar: Floats  # drawn by those with a volt-var curve and no Q meter of their own
    inverter_sd_kvar: Floats
    awake: Floats  # the share of their vars that the PV's inverters give: none in the dark


class Expected(NamedTuple):
    """Snapshots x contracts, in kW. A plant with its own meter has none."""

    full_kw: Floats
    mean_kw: Floats
    together_kw: Floats  # one standard deviation of what moves them all


class Generation:
    """Its arrays are by contract."""

    def __init__(self, problem: Problem, plants: MeteredPlants) -> None:
        self._problem, pv = problem, problem.pv
        self.is_sunny: Bools = pv.of_kind("pv") & ~plants.is_read
        self.is_free: Bools = pv.of_kind(*PLANTS) & ~plants.is_read
        self._generates = pv.of_kind("generator") & ~plants.is_read
        self.least_kw: Floats = -pv.capacity_kw * pv.of_kind("storage")
        self.recorded_yields: Floats = np.array([one.output_share for one in pv.customers], float)
        self.q_over_p: Floats = np.array([one.inverter.q_over_p if one.inverter else 0.0 for one in pv.customers])
        has_curve = np.array([self._has_curve(one) for one in pv.customers], bool)
        self.var_kva: Floats = pv.capacity_kw * (has_curve & ~plants.reads_q)

        registered = np.array([one.registered for one in pv.customers], bool)
        roof_sd = np.where(registered, _ROOF_SD, np.sqrt(_USUAL_ROOF_KW / np.maximum(pv.capacity_kw, 1e-9)))
        self.lasting_sd: Floats = np.where(self.is_free, _GENERATOR_MEAN_SD * self._generates, roof_sd)
        self.running_sd: Floats = np.where(pv.of_kind(*PLANTS), _RUNNING_SD, 0.0)
        self.vars_sd: Floats = np.where(has_curve, _CURVE_SD, _PLANT_VARS_SD * pv.of_kind(*PLANTS))
        learned_kvar = np.array([one.vars_kvar for one in pv.customers], float)
        self.vars_sd = np.maximum(self.vars_sd, learned_kvar / np.maximum(pv.capacity_kw, 1e-9))
        if not any(one.registered for one in problem.loads.customers):
            self.vars_sd = np.full_like(self.vars_sd, _ALONE_VARS_SD)
        # By contract: whether it has Q in the dark.
        self.stays_awake: Bools = pv.of_kind(*PLANTS) | np.array(
            [bool(one.inverter and one.inverter.at_night) for one in pv.customers], bool
        )

        names = list(dict.fromkeys([CLASSES["pv"][-1], *pv.classes]))
        self._class = np.array([names.index(name) for name in pv.classes], int)
        self._light = Light(*map(np.column_stack, zip(*map(problem.daylight.of, names), strict=True)))
        sunny = {name for name, is_sunny in zip(pv.classes, self.is_sunny, strict=True) if is_sunny}
        self.sunless: Bools = problem.daylight.dark(sunny)
        # By snapshot, of the PV that has no meter of its own, or else of any.
        own = np.unique(self._class[self.is_sunny]) if sunny else [0]
        self.sun: Floats = self._light.full[:, own].max(axis=1)
        self.daytime: Bools = np.asarray(self._light.reach[:, own].any(axis=1))

    def expected(self, rows: Ints, yields: Floats) -> Expected:
        """`yields` multiply each one's usual output."""
        full, mean, sd = (values[rows][:, self._class] for values in self._light[:3])
        capacity_kw = self._problem.pv.capacity_kw * (self.is_sunny | self.is_free)
        if not self.is_free.any():
            return Expected(full * capacity_kw, mean * (yields * capacity_kw), sd * (yields * capacity_kw))
        mean = np.where(self.is_sunny, mean, _GENERATOR_MEAN * full * self._generates) * yields
        # By day the head cannot tell plants from the sky, so the two share one cause, and take turns.
        night = 1 - self.sun[rows, None] * self.is_sunny.any()
        sd = np.where(self.is_sunny, sd * yields, _TOGETHER_SD * full * night)
        return Expected(full * capacity_kw, mean * capacity_kw, sd * capacity_kw)

    def sunlit_kw(self, rows: Ints, yields: Floats, given_kw: Floats, held: Bools) -> Floats:
        """Snapshots x contracts: what PV would give if it were free.

        The PV that is free shows the sky, and that which is `held` back shows the least that it can be.
        """
        pv = self._problem.pv
        full_kw, mean_kw, sd_kw = (
            one[rows][:, self._class] * pv.capacity_kw * pv.of_kind("pv") for one in self._light[:3]
        )
        mean_kw, free = mean_kw * yields, pv.of_kind("pv") & ~held

        def share(kw: Floats, among: Bools) -> Floats:
            return np.asarray((kw * among).sum(axis=1) / np.maximum((mean_kw * among).sum(axis=1), 1e-9))

        of_prior = 1 / np.maximum(share(sd_kw, held | free), 1e-3) ** 2
        of_roofs = free.sum(axis=1) / _ROOF_SD**2
        sky, sd = (of_prior + of_roofs * share(given_kw, free)) / (of_prior + of_roofs), (of_prior + of_roofs) ** -0.5
        sky += sd * (2 / np.pi) ** 0.5 / erfcx((share(given_kw, held) - sky) / sd / 2**0.5)  # a truncated normal's mean
        return np.asarray(np.minimum(sky[:, None] * mean_kw, full_kw))

    def reach_kw(self, rows: Ints) -> Floats:
        """Snapshots x contracts: the most that each can give."""
        return self._light.reach[rows][:, self._class] * self._problem.pv.capacity_kw

    def hidden(self, rows: Ints) -> Hidden:
        """The plants that have no meter, over these snapshots."""
        full_kw = self.expected(rows, np.ones(len(self._class))).full_kw.mean(axis=0) * self.is_free
        generators_kw = float(full_kw @ self._generates)
        return Hidden(
            mean_kw=_GENERATOR_MEAN * generators_kw,
            mean_sd_kw=_GENERATOR_MEAN_SD * generators_kw,
            sd_kw=float(np.hypot(_RUNNING_SD * np.linalg.norm(full_kw), _TOGETHER_SD * full_kw.sum())),
            least_kw=float(self.least_kw @ self.is_free),
            most_kw=float(full_kw.sum()),
        )

    def yields_for(self, mean_kw: float, hidden: Hidden) -> Floats:
        """Those at which the generators give this much."""
        return np.where(self._generates, max(mean_kw, 0.0) / max(hidden.mean_kw, 1e-12), self.recorded_yields)

    def unknown_devices(self) -> Devices:
        """With every control where the model leaves it, and the inverters' vars left to the readings."""
        problem, count = self._problem, len(self.sun)
        sd_kvar = _UNKNOWN_VARS_SD * np.where(self.daytime, self.var_kva.sum(), self.var_kva @ self.stays_awake)
        steps = np.zeros((count, len(problem.circuit.controls)), int)
        awake = 1.0 * self.daytime * self.var_kva.any()
        return Devices(steps, capacitor_kvar(problem, steps), np.zeros(count), sd_kvar, awake)

    def _has_curve(self, one: Customer) -> bool:
        return bool(one.inverter.volt_var) if one.inverter else self._problem.undeclared_vars and one.kind == "pv"


def capacitor_kvar(problem: Problem, steps: Ints) -> Floats:
    """By snapshot, what the switched capacitors behind the head are rated to give."""
    total_kvar = np.zeros(len(steps))
    for control, own in zip(problem.circuit.controls, steps.T, strict=True):
        if control.kind == "capacitor" and problem.feeder.bus[control.bus].fed:
            total_kvar += np.take(control.settings, control.place(own))
    return total_kvar
