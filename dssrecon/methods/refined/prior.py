"""What is believed about every injection before the readings of a snapshot.

The state is its mean, plus independent causes that each move one contract, plus a few causes common to all.
The causes' directions are fixed, and their variances change in time.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import tan_phi
from dssrecon.core.night import DAY_RATIO_SD, ReactiveLine, base_load_kw, dark_hours
from dssrecon.core.problem import Problem
from dssrecon.methods.refined.metered_plants import MeteredPlants
from dssrecon.methods.refined.state import SOURCE, StateLayout

# How far a customer's mean load strays from its share, by contract size and by last year's energy.
_SHARE_SD_BY_CAPACITY = 0.5
_SHARE_SD_BY_ENERGY = 0.2
# How far a customer's mean at one time of day strays from its class's shape.
_SHAPE_SD = 0.25
# How far a customer's Q over P strays from the feeder's.
_RATIO_SD = 0.1
# The share of a multi-phase customer's appliances that are on one phase.
_SINGLE_PHASE_SHARE = 0.5
# PV output as a share of capacity times profile: over all weathers, and from one roof to the next.
_SKY_MEAN, _SKY_SD = 0.5, 0.3
_ROOF_SD = 0.2
_USUAL_ROOF_KW = 4.0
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
    roofs: Floats  # by PV contract: multiplies its usual output
    source_pu: Floats  # as in the state
    source_sd_pu: float
    negative_sd_pu: float  # of each part of the negative sequence
    appliance_kw: float  # a load's variance in time is this times its mean ...
    habit: float  # ... plus this times its mean squared


@dataclass(frozen=True)
class Moments:
    """The prior of a block of snapshots."""

    mean: Floats  # snapshots x state
    variance: Floats  # snapshots x causes
    common: Floats  # snapshots x common causes x state: the change for one standard deviation
    size_kw: Floats  # snapshots x causes: the mean power of the load or PV that each one moves
    least_kw: Floats  # snapshots x connections
    most_kw: Floats


def load_shares(problem: Problem) -> Floats:
    """Each load's share: by annual energy where it is known, and by capacity at the same rate elsewhere."""
    size = problem.loads.capacity_kw
    annual_kwh = np.array([np.nan if c.annual_kwh is None else c.annual_kwh for c in problem.loads.customers])
    known = np.isfinite(annual_kwh)
    if annual_kwh[known].sum() > 0 and size[known].sum() > 0:
        by_capacity_kwh = size * annual_kwh[known].sum() / size[known].sum()
        # A home that stood empty last year may not now.
        size = np.where(known, np.maximum(annual_kwh, 0.02 * by_capacity_kwh), by_capacity_kwh)
    return size / float(size.sum())


def pv_reach_kw(problem: Problem) -> Floats:
    """24 x PV contracts: the most that each can give. Dawn and dusk move, so only two hours from any sun is dark."""
    pv = problem.pv
    lit = np.array([problem.profiles.shapes[name] > 0 for name in pv.classes], bool).reshape(-1, 24).T
    return np.asarray(np.any([np.roll(lit, hours, axis=0) for hours in range(-2, 3)], axis=0) * pv.capacity_kw)


def sunless(problem: Problem, plants: MeteredPlants) -> Bools:
    """The snapshots in which only metered generation can run."""
    classes = tuple(compress(problem.pv.classes, ~plants.is_read))
    return dark_hours(problem.profiles, classes)[problem.hour]


class Prior:
    """Its structure follows from the contracts and the power factor. The other hyperparameters may change."""

    def __init__(self, problem: Problem, layout: StateLayout, plants: MeteredPlants, q_over_p: float) -> None:
        self.problem, self.layout, self.plants = problem, layout, plants
        loads, pv = problem.loads, problem.pv
        count = len(loads.customers)
        shapes = np.array([problem.profiles.shapes[name] for name in pv.classes]).reshape(-1, 24).T
        self._sun = shapes / np.maximum(shapes.max(axis=0), 1e-12) * ~plants.is_read
        self._share = load_shares(problem)
        ratio = tan_phi(loads.power_factor)
        ratio += q_over_p - self._share @ ratio
        # By connection: the Q that goes with its P.
        self.ratio: Floats = np.append(ratio, np.zeros(len(pv.customers)))[layout.contract]

        # Contracts x state: what one more kW, or kvar, at each does.
        self._load_kw, self._load_kvar = self._active(layout.shares[:count]), self._reactive(layout.shares[:count])
        self._pv_kw = self._active(-layout.shares[count:])
        # Load that moves to one of a customer's connections from the others. Q does so apart from P.
        connections = np.bincount(layout.contract)[layout.contract]
        (swapped,) = np.nonzero(layout.is_load & (connections > 1))
        swaps = sparse.eye_array(layout.count, format="csr")[swapped] - layout.shares[layout.contract[swapped]]
        swapper, swap_share = layout.contract[swapped], _SINGLE_PHASE_SHARE / connections[swapped]

        everyone, roofs = np.arange(count), count + np.arange(len(pv.customers))
        by_energy = [customer.annual_kwh is not None for customer in loads.customers]
        share_sd = np.hypot(np.where(by_energy, _SHARE_SD_BY_ENERGY, _SHARE_SD_BY_CAPACITY), _SHAPE_SD)
        registered = [customer.registered for customer in pv.customers]
        roof_sd = np.where(registered, _ROOF_SD, np.sqrt(_USUAL_ROOF_KW / np.maximum(pv.capacity_kw, 1e-9)))
        # Kind: directions, contracts, share of the appliances' variance, and lasting standard deviation.
        groups: dict[str, tuple[Any, ...]] = {
            "load": (self._load_kw, everyone, 1.0, share_sd),
            "swap": (self._active(swaps), swapper, swap_share, 0.0),
            "reactive": (self._load_kvar, everyone, 1.0, _RATIO_SD),
            "reactive swap": (self._reactive(swaps), swapper, swap_share, 0.0),
            "roof": (self._pv_kw, roofs, 0.0, roof_sd),
        }
        self.causes = sparse.vstack([group[0] for group in groups.values()], format="csr")
        self.kinds = np.repeat(list(groups), [len(group[1]) for group in groups.values()])
        # By cause. `lasting_sd` is a share of its size: the part that is the same all through the series.
        self.contract, self._appliances, self.lasting_sd = (
            np.concatenate([np.broadcast_to(group[k], len(group[1])) for group in groups.values()]) for k in (1, 2, 3)
        )

        self._most_pv_kw = pv_reach_kw(problem) @ ~plants.is_read
        self._least_kw = np.append(np.zeros(count), -pv.capacity_kw) @ layout.shares
        # The kW of a model's loads are no contracts, and limit nothing.
        most_kw = (
            np.inf
            if problem.case.contracts is None
            else _MOST_OF_CAPACITY * np.append(loads.capacity_kw, 0 * pv.capacity_kw)[layout.contract]
        )
        self._most_kw = np.where(layout.is_load, most_kw, 0.0)
        # The load never falls far under the night's least, whatever a first guess says.
        base_kw = base_load_kw(plants.rest_kw[sunless(problem, plants)])
        self._least_level_kw = max(1e-3 * loads.capacity_kw.sum(), base_kw / 2)

    def moments(self, hyper: Hyperparameters, rows: Ints) -> Moments:
        hour, capacity_kw = self.problem.hour[rows], self.problem.pv.capacity_kw
        sun = self._sun[hour]
        # Dawn and dusk move with the seasons, so the spread falls off more slowly than the mean.
        sky_kw = _SKY_MEAN * sun * (hyper.roofs * capacity_kw)
        sky_sd_kw = _SKY_SD * np.sqrt(sun) * (hyper.roofs * capacity_kw)
        load_kw, pv_kw = self._totals(hyper.line, rows, sky_kw.sum(axis=1), sky_sd_kw.sum(axis=1))
        # A load with none at this hour takes none, unless all are like that.
        shares = hyper.hourly[hour] + 1e-9 * self._share
        shares /= shares.sum(axis=1, keepdims=True)
        level_kw = np.maximum(load_kw, self._least_level_kw)[:, None]

        mean = (shares * load_kw[:, None]) @ self._load_kw + sky_kw @ self._pv_kw
        mean += hyper.line.offset_kvar * self._share @ self._load_kvar
        of_plants = self.plants.states(rows)
        mean += of_plants
        mean[:, SOURCE] = hyper.source_pu
        common = np.zeros((len(rows), 6, self.layout.size))
        common[:, LEVEL] = _LEVEL_SD_SHARE * shares * (level_kw + (sun @ capacity_kw)[:, None]) @ self._load_kw
        common[:, SKY] = sky_sd_kw @ self._pv_kw
        common[:, REACTIVE] = DAY_RATIO_SD * level_kw * (self._share @ self._load_kvar)
        common[:, 3:, SOURCE] = np.diag([hyper.negative_sd_pu, hyper.negative_sd_pu, hyper.source_sd_pu])

        output = pv_kw / max(float(capacity_kw @ ~self.plants.is_read), 1e-12)
        plant_kw = np.abs(self.layout.contract_kw(of_plants)[:, shares.shape[1] :]) + _IDLE_PLANT_SHARE * capacity_kw
        size_kw = np.hstack(
            [shares * level_kw, np.where(self.plants.is_read, plant_kw, output[:, None] * capacity_kw)]
        )[:, self.contract]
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
        }

    def bound(self, states: Floats, moments: Moments) -> Floats:
        """No load gives power, no PV takes it, and neither passes its capacity."""
        bounded, layout = states.copy(), self.layout
        bounded[:, layout.p] = states[:, layout.p].clip(moments.least_kw, moments.most_kw)
        # The Q that went with that P goes too, or it would grow without end while P stays at its bound.
        bounded[:, layout.q] += self.ratio * (bounded[:, layout.p] - states[:, layout.p])
        return bounded

    def _active(self, kw: Any) -> Any:
        return sparse.hstack([kw, kw * self.ratio, sparse.csr_array((kw.shape[0], 3))], format="csr")

    def _reactive(self, kvar: Any) -> Any:
        return sparse.hstack([sparse.csr_array(kvar.shape), kvar, sparse.csr_array((kvar.shape[0], 3))], format="csr")

    def _totals(self, line: ReactiveLine, rows: Ints, pv_kw: Floats, pv_sd_kw: Floats) -> tuple[Floats, Floats]:
        """A first guess at gross load and PV, which sets the size of the variances."""
        p_kw, hour = self.plants.rest_kw[rows], self.problem.hour[rows]
        by_q_kw, variance = line.implied_load(self.plants.rest_kvar[rows], np.maximum(p_kw + pv_kw, 0.0))
        trust = pv_sd_kw**2 / (pv_sd_kw**2 + variance + 1e-12)
        pv_kw = np.maximum(pv_kw + trust * (by_q_kw - p_kw - pv_kw), -p_kw).clip(0.0, self._most_pv_kw[hour])
        return np.maximum(p_kw + pv_kw, 0.0), pv_kw
