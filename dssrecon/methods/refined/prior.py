"""What is believed about every injection before the readings of a snapshot.

The state is its mean, plus independent causes that each move one contract, plus a few causes common to all.
The causes' directions are fixed, and their variances change in time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import EV
from dssrecon.core.night import ReactiveLine, base_load_kw
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.generation import Devices, Expected, Generation
from dssrecon.methods.refined.habits import load_shares, reactive_ratios, usual_day
from dssrecon.methods.refined.metered_plants import MeteredPlants
from dssrecon.methods.refined.state import SOURCE, StateLayout, compact

# How far a customer's mean load strays from its share, by contract size and by last year's energy.
_SHARE_SD_BY_CAPACITY = 0.5
_SHARE_SD_BY_ENERGY = 0.2
# How far a customer's mean at one time of day strays from its class's shape.
_SHAPE_SD = 0.25
# How far a customer's Q over P strays from the feeder's.
_RATIO_SD = 0.1
# The share of a multi-phase customer's appliances that are on one phase.
_SINGLE_PHASE_SHARE = 0.5
# A car charges at its charger's whole power or not at all, where a home's appliances are of about 1 kW.
_LARGEST_CHARGER_KW = 11.0
_IDLE_PLANT_SHARE = 0.05
# The level of load is left to the meter.
_LEVEL_SD_SHARE = 0.5
# No reading of a voltage makes a load pass both of these.
_MOST_OF_CAPACITY, _MOST_OF_SHARE = 1.0, 5.0
# The common causes. Those of the source follow them.
LEVEL, SKY, REACTIVE = range(3)


@dataclass(frozen=True)
class Hyperparameters:
    """What is learned from the whole series."""

    line: ReactiveLine
    hourly: Floats  # 24 x loads: each one's mean load, in proportion to the others'
    roofs: Floats  # by generation contract: multiplies its usual output
    source_pu: Floats  # as in the state
    source_sd_pu: float
    negative_sd_pu: float  # of each part of the negative sequence
    appliance_kw: float  # a load's variance in time is this times its mean ...
    habit: float  # ... plus this times its mean squared
    devices: Devices


@dataclass(frozen=True)
class Moments:
    """The prior of a block of snapshots."""

    mean: Floats  # snapshots x state
    variance: Floats  # snapshots x causes
    common: Floats  # snapshots x common causes x state: the change for one standard deviation
    size_kw: Floats  # snapshots x causes: the mean power of the load or PV that each one moves
    least_kw: Floats  # snapshots x connections
    most_kw: Floats


class Prior:
    """Its structure follows from the contracts and the power factor. The other hyperparameters may change."""

    def __init__(self, problem: Problem, layout: StateLayout, plants: MeteredPlants, q_over_p: float) -> None:
        self.problem, self.layout, self.plants = problem, layout, plants
        loads, pv = problem.loads, problem.pv
        count = len(loads.customers)
        self.generation = generation = Generation(problem, plants)
        self._share = load_shares(problem)
        ratio = reactive_ratios(problem)
        ratio += q_over_p - self._share @ ratio
        # By connection: the Q that goes with its P.
        self.ratio: Floats = np.append(ratio, generation.q_over_p)[layout.contract]

        # Contracts x state: what one more kW, or kvar, at each does.
        self._load_kw, self._load_kvar = self._active(layout.shares[:count]), self._reactive(layout.shares[:count])
        self._pv_kw, pv_kvar = self._active(-layout.shares[count:]), self._reactive(layout.shares[count:])
        # Load that moves to one of a customer's connections from the others. Q does so apart from P.
        connections = np.bincount(layout.contract)[layout.contract]
        (swapped,) = np.nonzero(layout.is_load & (connections > 1))
        swaps = sparse.eye_array(layout.count, format="csr")[swapped] - layout.shares[layout.contract[swapped]]
        swapper, swap_share = layout.contract[swapped], _SINGLE_PHASE_SHARE / connections[swapped]

        everyone, roofs = np.arange(count), count + np.arange(len(pv.customers))
        by_energy = [customer.annual_kwh is not None or customer.measured for customer in loads.customers]
        share_sd = np.hypot(np.where(by_energy, _SHARE_SD_BY_ENERGY, _SHARE_SD_BY_CAPACITY), _SHAPE_SD)
        appliance = np.where(np.array(loads.classes) == EV, loads.capacity_kw.clip(1, _LARGEST_CHARGER_KW), 1.0)
        (self._varying,) = np.nonzero(generation.vars_sd)
        # Kind: directions, contracts, share of the appliances' variance, and lasting standard deviation.
        groups: dict[str, tuple[Any, ...]] = {
            "load": (self._load_kw, everyone, appliance, share_sd),
            "swap": (self._active(swaps), swapper, swap_share, 0.0),
            "reactive": (self._load_kvar, everyone, 1.0, _RATIO_SD),
            "reactive swap": (self._reactive(swaps), swapper, swap_share, 0.0),
            "roof": (self._pv_kw, roofs, 0.0, generation.lasting_sd),
            "vars": (pv_kvar[self._varying], len(layout.contracts) + np.arange(len(self._varying)), 0.0, 0.0),
        }
        self.causes = sparse.vstack([group[0] for group in groups.values()], format="csr")
        self.kinds = np.repeat(list(groups), [len(group[1]) for group in groups.values()])
        # By cause. `lasting_sd` is a share of its size: the part that is the same all through the series.
        self.contract, self._appliances, self.lasting_sd = (
            np.concatenate([np.broadcast_to(group[k], len(group[1])) for group in groups.values()]) for k in (1, 2, 3)
        )

        self._running_sd = np.r_[np.zeros(count), generation.running_sd, generation.vars_sd[self._varying]]
        vars_kvar = np.array([one.vars_kvar for one in layout.contracts])
        self._own_vars = np.pad(vars_kvar, (0, len(self._varying)))[self.contract] ** 2 * (self.kinds == "reactive")
        self._all_own_vars = float(vars_kvar @ vars_kvar)
        self._day_kw, self._day_variance = usual_day(problem, plants.rest_kw, generation)
        # State: where one kvar of the inverters goes, by day and by night.
        var_kva = generation.var_kva * np.array([np.ones(len(roofs)), generation.stays_awake])
        self._inverter_kvar = (var_kva / np.maximum(var_kva.sum(axis=1, keepdims=True), 1e-12)) @ pv_kvar

        self._load_kw, self._load_kvar, self._pv_kw = map(compact, (self._load_kw, self._load_kvar, self._pv_kw))

        self._least_kw = np.append(np.zeros(count), -pv.capacity_kw) @ layout.shares
        # The kW of a model's loads are no contracts, and limit nothing.
        most_kw = (
            np.inf
            if problem.case.contracts is None
            else _MOST_OF_CAPACITY * np.append(loads.capacity_kw, 0 * pv.capacity_kw)[layout.contract]
        )
        self._most_kw = np.where(
            layout.is_load, most_kw, np.append(np.zeros(count), -generation.least_kw) @ layout.shares
        )
        limited = problem.case.contracts is not None or not any(one.registered for one in loads.customers)
        self._most_load_kw = max(loads.capacity_kw.sum(), 2 * np.nanmax(plants.rest_kw)) if limited else np.inf
        # The load never falls far under the night's least, whatever a first guess says.
        base_kw = base_load_kw(plants.rest_kw[generation.sunless])
        self._least_level_kw = max(1e-3 * loads.capacity_kw.sum(), base_kw / 2)

    def moments(self, hyper: Hyperparameters, rows: Ints) -> Moments:
        hour, capacity_kw = self.problem.hour[rows], self.problem.pv.capacity_kw
        generation, devices = self.generation, hyper.devices
        expected = generation.expected(rows, hyper.roofs)
        load_kw, pv_kw = self._totals(hyper, rows, expected)
        # A load with none at this hour takes none, unless all are like that.
        shares = hyper.hourly[hour] + 1e-9 * self._share
        shares /= shares.sum(axis=1, keepdims=True)
        level_kw = np.maximum(load_kw, self._least_level_kw)[:, None]

        mean = (shares * load_kw[:, None]) @ self._load_kw + expected.mean_kw @ self._pv_kw
        mean += hyper.line.offset_kvar * self._share @ self._load_kvar
        of_plants = self.plants.states(rows)
        mean += of_plants
        mean[:, SOURCE], mean[:, self.layout.steps] = hyper.source_pu, devices.steps[rows]
        common = np.zeros((len(rows), 6, self.layout.size))
        hidden_kw = np.minimum(expected.full_kw.sum(axis=1, keepdims=True), self._most_load_kw)
        by_habit_kw = np.maximum(self._day_variance[hour, None] ** 0.5, _LEVEL_SD_SHARE / 2 * level_kw)
        common[:, LEVEL] = shares * np.minimum(_LEVEL_SD_SHARE * (level_kw + hidden_kw), by_habit_kw) @ self._load_kw
        common[:, SKY] = expected.together_kw @ self._pv_kw
        common[:, REACTIVE] = hyper.line.ratio_sd * level_kw * (self._share @ self._load_kvar)
        common[:, 3:, SOURCE] = np.diag([hyper.negative_sd_pu, hyper.negative_sd_pu, hyper.source_sd_pu])
        if generation.var_kva.any():
            per_kvar = self._inverter_kvar[1 * ~generation.daytime[rows]]
            mean += devices.inverter_kvar[rows, None] * per_kvar
            common[:, REACTIVE] += devices.inverter_sd_kvar[rows, None] * per_kvar

        output = pv_kw / max(float(capacity_kw @ generation.is_sunny), 1e-12)
        plant_kw = np.abs(self.layout.contract_kw(of_plants)[:, shares.shape[1] :]) + _IDLE_PLANT_SHARE * capacity_kw
        plant_kw = np.where(generation.is_free, expected.full_kw, plant_kw)
        awake = np.maximum(generation.daytime[rows, None], generation.stays_awake[self._varying])
        sizes_kw = shares * level_kw, np.where(generation.is_sunny, output[:, None] * capacity_kw, plant_kw)
        size_kw = np.hstack([*sizes_kw, awake * capacity_kw[self._varying]])[:, self.contract]
        variance = sum(self.variances(hyper, size_kw).values())
        least_kw = np.tile(self._least_kw, (len(rows), 1))
        most_kw = np.maximum(
            self._most_kw, _MOST_OF_SHARE * (shares * level_kw) @ self.layout.shares[: shares.shape[1]]
        )
        return Moments(mean, np.asarray(variance), common, size_kw, least_kw, most_kw)

    def variances(self, hyper: Hyperparameters, size_kw: Floats) -> dict[str, Floats]:
        """Each cause's variance, in its parts."""
        reactive = np.char.startswith(self.kinds, "reactive")
        return {
            "appliance_kw": size_kw * (hyper.appliance_kw * self._appliances * ~reactive),
            "habit": size_kw**2 * (hyper.habit * (self.kinds == "load")),
            "scatter": size_kw * (hyper.line.scatter_kvar * self._appliances * reactive),
            "lasting": (size_kw * self.lasting_sd) ** 2,
            "running": (size_kw * self._running_sd[self.contract]) ** 2 + self._own_vars,
        }

    def bound(self, states: Floats, moments: Moments) -> Floats:
        """No load gives power, no PV takes it, and neither passes its capacity."""
        bounded, layout = states.copy(), self.layout
        bounded[:, layout.p] = states[:, layout.p].clip(moments.least_kw, moments.most_kw)
        # The Q that went with that P goes too, or it would grow without end while P stays at its bound.
        bounded[:, layout.q] += self.ratio * (bounded[:, layout.p] - states[:, layout.p])
        return bounded

    def _active(self, kw: Any) -> Any:
        return self._of_state(kw, kw * self.ratio)

    def _reactive(self, kvar: Any) -> Any:
        return self._of_state(sparse.csr_array(kvar.shape), kvar)

    def _of_state(self, kw: Any, kvar: Any) -> Any:
        rest = sparse.csr_array((kw.shape[0], self.layout.size - 2 * self.layout.count))
        return sparse.hstack([kw, kvar, rest], format="csr")

    def _totals(self, hyper: Hyperparameters, rows: Ints, expected: Expected) -> tuple[Floats, Floats]:
        """A first guess at gross load and PV, which sets the size of the variances."""
        generation, line, devices = self.generation, hyper.line, hyper.devices
        p_kw, given_kw = self.plants.rest_kw[rows], expected.mean_kw.sum(axis=1)
        q_kvar = self.plants.rest_kvar[rows] + devices.capacitor_kvar[rows] - devices.inverter_kvar[rows]
        by_q_kw, variance = line.implied_load(q_kvar, np.maximum(p_kw + given_kw, 0.0))
        slope = line.slope or np.inf
        variance += (devices.inverter_sd_kvar[rows] ** 2 + self._all_own_vars) / slope**2
        # A kW of generation hides one of load, and at a fixed power factor it draws Q of its own too.
        gain = 1 - expected.full_kw @ generation.q_over_p / np.maximum(expected.full_kw.sum(axis=1), 1e-12) / slope
        of_sky = (expected.together_kw @ generation.is_sunny) ** 2
        spread = expected.together_kw.sum(axis=1) ** 2 + expected.full_kw**2 @ generation.running_sd**2
        more_kw = spread * gain / (spread * gain**2 + variance + 1e-12) * (by_q_kw - p_kw - gain * given_kw)
        hour, left = self.problem.hour[rows], spread / (1 + spread * gain**2 / (variance + 1e-12))
        more_kw += left / (left + self._day_variance[hour]) * (self._day_kw[hour] - p_kw - given_kw - more_kw)

        reach_kw = generation.reach_kw(rows)
        least_kw, most_kw = generation.least_kw @ generation.is_free, reach_kw @ ~self.plants.is_read
        total_kw = (given_kw + more_kw).clip(-p_kw, self._most_load_kw - p_kw).clip(least_kw, most_kw)
        if not generation.is_free.any():
            return np.maximum(p_kw + total_kw, 0.0), total_kw
        pv_kw = expected.mean_kw @ generation.is_sunny + (total_kw - given_kw) * of_sky / (spread + 1e-12)
        return np.maximum(p_kw + total_kw, 0.0), pv_kw.clip(0.0, reach_kw @ generation.is_sunny)
