"""What is believed about every injection before the readings of a snapshot.

The covariance is a sum of fixed patterns, each with a weight that changes in time, plus a few common factors.
That form keeps the work for each snapshot small, however many customers there are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.customer import tan_phi
from dssrecon.core.night import DAY_RATIO_SD, ReactiveLine, base_load_kw, dark_hours
from dssrecon.core.problem import Problem

# How far a customer's mean load strays from its share, by contract size and by last year's energy.
_SHARE_SD_BY_CAPACITY = 0.5
_SHARE_SD_BY_ENERGY = 0.2
# How far a customer's Q over P strays from the feeder's.
_RATIO_SD = 0.1
# The share of a multi-phase customer's appliances that are on one phase.
_SINGLE_PHASE_SHARE = 0.5
# PV output as a share of capacity times profile: over all weathers, and from one roof to the next.
_SKY_MEAN, _SKY_SD = 0.5, 0.3
_ROOF_SD = 0.2
_USUAL_ROOF_KW = 4.0
# The level of load is left to the meter.
_LEVEL_SD_SHARE = 0.5


@dataclass(frozen=True)
class Hyperparameters:
    """What is learned from the whole series."""

    line: ReactiveLine
    hourly: Floats  # 24 x loads
    source_pu: float
    source_sd_pu: float
    appliance_kw: float  # a load's variance in time is this times its mean ...
    habit: float  # ... plus this times its mean squared
    unbalance: float  # the variance of each source phase about their mean, in p.u.
    voltage_noise: float  # multiplies the stated variance of the customers' voltage sensors


@dataclass(frozen=True)
class Moments:
    """The prior of a block of snapshots."""

    mean: Floats  # snapshots x state
    weights: Floats  # snapshots x patterns
    factors: Floats  # snapshots x directions x independent causes: a square root of the directions' covariance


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
    """24 x ports: the most that PV can give. Dawn and dusk move, so it is nothing only two hours from any sun."""
    pv = problem.pv
    lit = np.array([problem.profiles.shapes[name] > 0 for name in pv.classes], bool).reshape(-1, 24).T
    lit = np.any([np.roll(lit, hours, axis=0) for hours in range(-2, 3)], axis=0)
    return np.asarray((lit * pv.capacity_kw) @ pv.to_ports)


class Prior:
    def __init__(self, problem: Problem, hyper: Hyperparameters) -> None:
        self.problem, self.hyper = problem, hyper
        loads, pv = problem.loads, problem.pv
        share = load_shares(problem)
        self._hourly, class_shares = _classes(hyper.hourly, share)
        shapes = np.array([problem.profiles.shapes[name] for name in pv.classes]).reshape(-1, 24).T
        self._sun, class_pv_kw = _classes(shapes / np.maximum(shapes.max(axis=0), 1e-12), pv.capacity_kw)
        self._class_share, self._pv_kw = class_shares.sum(axis=1), class_pv_kw.sum(axis=1)

        ratio = tan_phi(loads.power_factor)
        ratio += hyper.line.slope - share @ ratio
        # Customers x state: what one more kW, or kvar, at each does.
        load_kw = _in_state(loads.to_ports, sparse.diags_array(ratio) @ loads.to_ports)
        load_kvar = _in_state(0 * loads.to_ports, loads.to_ports)
        pv_kw = _in_state(-pv.to_ports, 0 * pv.to_ports)
        source = np.eye(1, load_kw.shape[1], load_kw.shape[1] - 1)
        # Directions x state: the load of each class, the PV of each class, Q, and the source.
        self.directions: Floats = np.vstack([class_shares @ load_kw, class_pv_kw @ pv_kw, share @ load_kvar, source])

        by_energy = [customer.annual_kwh is not None for customer in loads.customers]
        share_sd = np.where(by_energy, _SHARE_SD_BY_ENERGY, _SHARE_SD_BY_CAPACITY)
        registered = [customer.registered for customer in pv.customers]
        roof_sd_kw = np.where(registered, _ROOF_SD * pv.capacity_kw, np.sqrt(_USUAL_ROOF_KW * pv.capacity_kw))
        swapper, swap_sd, swaps = _phase_swaps(loads.to_ports)
        swap_kw, swap_kvar = _in_state(swaps, sparse.diags_array(ratio[swapper]) @ swaps), _in_state(0 * swaps, swaps)
        # Each is independent causes x state, and its covariance is its transpose times itself.
        self.patterns: list[Any] = []
        for own in class_shares:
            self.patterns += [
                _stack((np.sqrt(own), load_kw), (swap_sd * np.sqrt(own[swapper]), swap_kw)),
                _stack((own, load_kw)),
                _stack((share_sd * own, load_kw), (_RATIO_SD * own, load_kvar)),
            ]
        # Q moves between a customer's phases apart from P, or each phase's Q would be fixed by its P.
        reactive = _stack((np.sqrt(share), load_kvar), (swap_sd * np.sqrt(share[swapper]), swap_kvar))
        self.patterns += [reactive, _stack((roof_sd_kw, pv_kw))]
        self.kinds = np.array(["appliance", "habit", "share"] * len(class_shares) + ["reactive", "roof"])

        self._most_pv_kw = pv_reach_kw(problem).sum(axis=1)
        is_load = problem.circuit.is_load
        self._least_kw = np.where(is_load, 0.0, -(pv.capacity_kw @ pv.to_ports))
        self._most_kw = np.where(is_load, np.inf, 0.0)
        self._port_ratio = (share * ratio) @ loads.to_ports / np.maximum(share @ loads.to_ports, 1e-12)
        # The load never falls far under the night's least, whatever a first guess says.
        base_kw = base_load_kw(problem.head.p_kw[dark_hours(problem.profiles, pv.classes)[problem.hour]])
        self._least_level_kw = max(1e-3 * loads.capacity_kw.sum(), base_kw / 2)

    def moments(self, rows: Ints) -> Moments:
        hyper, hour = self.hyper, self.problem.hour[rows]
        sun = self._sun[hour]
        # Dawn and dusk move with the seasons, so the spread falls off more slowly than the mean.
        sky, sky_sd = _SKY_MEAN * sun, _SKY_SD * np.sqrt(sun)
        load_kw, pv_kw = self._totals(rows, sky @ self._pv_kw, sky_sd @ self._pv_kw)
        # A class with no load at this hour takes none, unless all are like that.
        shape = self._hourly[hour] + 1e-9
        per_size = shape / (shape @ self._class_share)[:, None]
        level_kw = np.maximum(load_kw, self._least_level_kw)
        level = per_size * level_kw[:, None]

        by_class = np.stack([hyper.appliance_kw * level, hyper.habit * level**2, level**2], axis=2)
        output = pv_kw / max(self._pv_kw.sum(), 1e-12)
        weights = np.column_stack(
            [by_class.reshape(len(rows), 3 * level.shape[1]), hyper.line.scatter_kvar * level_kw, output**2]
        )

        classes = level.shape[1]
        factors = np.zeros((len(rows), len(self.directions), 4))
        factors[:, :classes, 0] = per_size * (_LEVEL_SD_SHARE * (level_kw + sun @ self._pv_kw))[:, None]
        factors[:, classes:-2, 1] = sky_sd
        factors[:, -2, 2] = DAY_RATIO_SD * level_kw
        factors[:, -1, 3] = hyper.source_sd_pu
        rest = np.broadcast_to([hyper.line.offset_kvar, hyper.source_pu], (len(rows), 2))
        return Moments(np.column_stack([per_size * load_kw[:, None], sky, rest]) @ self.directions, weights, factors)

    def bound(self, states: Floats) -> Floats:
        """No load gives power, and no PV takes it or passes its capacity."""
        bounded, ports = states.copy(), len(self._least_kw)
        bounded[:, :ports] = states[:, :ports].clip(self._least_kw, self._most_kw)
        # The Q that went with that P goes too, or it would grow without end while P stays at its bound.
        bounded[:, ports:-1] += self._port_ratio * (bounded - states)[:, :ports]
        return bounded

    def _totals(self, rows: Ints, pv_kw: Floats, pv_sd_kw: Floats) -> tuple[Floats, Floats]:
        """A first guess at gross load and PV, which sets the size of the variances."""
        p_kw, hour = self.problem.head.p_kw[rows], self.problem.hour[rows]
        by_q_kw, variance = self.hyper.line.implied_load(self.problem.q_kvar[rows], np.maximum(p_kw + pv_kw, 0.0))
        trust = pv_sd_kw**2 / (pv_sd_kw**2 + variance + 1e-12)
        pv_kw = np.maximum(pv_kw + trust * (by_q_kw - p_kw - pv_kw), -p_kw).clip(0.0, self._most_pv_kw[hour])
        return np.maximum(p_kw + pv_kw, 0.0), pv_kw


def _classes(hourly: Floats, size: Floats) -> tuple[Floats, Floats]:
    """The distinct daily shapes as 24 x classes, and the members' sizes as classes x customers."""
    shapes, member_of = np.unique(hourly, axis=1, return_inverse=True)
    return shapes, np.where(member_of.ravel() == np.arange(shapes.shape[1])[:, None], size, 0.0)


def _in_state(kw: Any, kvar: Any) -> Any:
    return sparse.hstack([kw, kvar, sparse.csr_array((kw.shape[0], 1))], format="csr")


def _stack(*parts: tuple[Floats, Any]) -> Any:
    """Rows scaled by their standard deviations, without those that have none."""
    return sparse.vstack(
        [(sparse.diags_array(sd) @ rows)[sd > 0] for sd, rows in parts if len(sd)] or [parts[0][1]], format="csr"
    )


def _phase_swaps(to_ports: Any) -> tuple[Ints, Floats, Any]:
    """For each connection: its customer, a standard deviation, and load that moves to it from the customer's others."""
    customer, port = to_ports.nonzero()
    counts = np.bincount(customer)[customer]
    onto = sparse.csr_array((np.ones(len(port)), (np.arange(len(port)), port)), (len(port), to_ports.shape[1]))
    return customer, np.sqrt(_SINGLE_PHASE_SHARE / counts) * (counts > 1), onto - to_ports[customer]
