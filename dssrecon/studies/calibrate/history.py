"""The period's readings side by side, and what is known of each customer's power without the network."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.customer import premises_of
from dssrecon.core.feeder import Connection
from dssrecon.core.measurement import Reading, Readings, gather_readings
from dssrecon.core.problem import Problem
from dssrecon.errors import InputError
from dssrecon.inputs.screening.stuck import sound_readings
from dssrecon.methods.base import Estimate, Method
from dssrecon.methods.refined.habits import load_shares
from dssrecon.methods.refined.measurement_function import metered_powers, separate
from dssrecon.methods.refined.method import RefinedMethod
from dssrecon.methods.refined.state import StateLayout
from dssrecon.studies.calibrate.trend import Trend

LEAST_STEPS = 20
_MOST_STEPS = 3000
_SHORTEST_STEP_S, _LONGEST_STEP_S = 300, 3600
_EVERY_NTH_DAY = 4
_BLOCK_ROWS = 200
# Of logarithms. They weigh as much as this many meters.
_MEAN_SD, _MEAN_SD_BY_ENERGY, _VARIANCE_SD = 0.55, 0.3, 0.8
_ASSUMED_WEIGHT = 5


class Site(NamedTuple):
    """One connection of one customer, which carries the net power of these contracts."""

    bus: str
    connection: Connection
    contracts: tuple[int, ...]  # among the loads and then the PV


class History:
    """Time is in steps that nearly all meters resolve. `readings` are the head's, and all voltages."""

    def __init__(self, problem: Problem, batch: BatchBackend) -> None:
        self.problem, layout = problem, StateLayout(problem)
        self.contracts = layout.contracts
        causes = [one for one in problem.warnings if "sensor" in one.casefold()]
        if problem.case.sensors is not None and not problem.sensors and causes:
            raise InputError(["No reading of --sensors can be used, so there is nothing to calibrate by.", *causes])
        gathered, self.warnings = gather_readings(problem)
        sound, self.set_aside = sound_readings(problem, gathered, self.warnings)
        self.rows = rows = _steps(problem, sound)
        self.hour = problem.hour[rows[:, 0]]
        self.held_out = _held_out(problem, rows[:, 0])

        means = {one: one.values[rows].mean(axis=1) for one in sound}
        usable = [one for one in sound if np.isfinite(means[one][~self.held_out]).sum() >= LEAST_STEPS / 2]
        if problem.case.sensors is not None and all(one.at_head for one in usable):
            raise InputError(
                f"No customer's meter has {LEAST_STEPS} sound readings beside the head's, so there is nothing to "
                "calibrate by. Give --sensors with a day or more of the same period as --head, or leave it out."
            )
        self.readings = Readings(one for one in usable if one.at_head or one.quantity == "vm_volt")
        self.values = np.column_stack([means[one] for one in self.readings])
        self.noise = self.readings.at(rows[:, 0])[1].mean(axis=0)
        self.at_head: Bools = self.readings.of("at_head", bool)

        self.sites, to_sites = _sites(problem, layout)
        powers = [one for one in usable if not one.at_head and one.quantity != "vm_volt"]
        sums = metered_powers(problem, layout, powers)
        chosen = np.flatnonzero(separate(sums))
        self.powers = Readings(powers[k] for k in chosen)
        self.is_q: Bools = self.powers.of("quantity", object) == "q_kvar"
        # Power readings x sites: the share of each site that one counts.
        of_sites = (sums[:, layout.p] + sums[:, layout.q])[chosen] @ to_sites
        self.covers = sparse.csr_array(of_sites / to_sites.sum(axis=0))
        self.control_steps = self._control_steps(batch)
        self._expect(batch, layout, to_sites)
        self._put_in(np.array([means[one] for one in self.powers]).reshape(-1, len(rows)).T)
        follows = np.r_[False, rows[1:, 0] == rows[:-1, -1] + 1]
        step_s = rows.shape[1] * problem.head.timeline.step_s
        self.trend = Trend(~self.held_out, follows, step_s, _of_day(problem)[rows[:, 0]] // rows.shape[1], self.sky)
        self._learn_spreads()

    def _control_steps(self, batch: BatchBackend) -> Ints | None:
        """Steps in time x `Circuit.controls`, as a run on the records finds them."""
        if not self.problem.circuit.controls:
            return None
        self.warnings.append(
            "The positions of taps and capacitors are taken from a run on the records. Where no voltage is read close "
            "behind a regulator, a wrong position can pass for a wrong gain."
        )
        steps = estimate_all(RefinedMethod(self.problem, lambda: batch), self.rows.ravel()).steps
        return np.asarray(np.rint(np.reshape(steps, (*self.rows.shape, -1)).mean(axis=1)), int)  # type: ignore[arg-type]

    @property
    def hides_unbalance(self) -> bool:
        """A balanced run takes the drop that a one-phase customer has for a gain or an impedance."""
        return self.problem.circuit.balanced and any(len(one.connections) < 3 for one in self.contracts)

    @property
    def hides_taps(self) -> bool:
        """A regulator behind the head moves with the load, so a wrong position passes for an impedance."""
        feeder, taps = self.problem.feeder, (one for one in self.problem.circuit.controls if one.kind == "tap")
        return any(feeder.bus[one.bus].fed and one.bus != feeder.head.bus for one in taps)

    def _learn_spreads(self) -> None:
        """How far the logarithms of a load's mean and variance stray from its share, as the metered loads' do."""
        loads = self.problem.loads.customers
        self.share = share = load_shares(self.problem) @ self.shares[: len(loads)]
        by_energy = np.array([one.annual_kwh is not None for one in loads]) @ self.shares[: len(loads)] > 0
        read = self.has_p & (share > 0) & (self.load_kw > 0)

        def pooled(values: Floats, assumed: float) -> float:
            logs = np.log(values[read] / share[read] + 1e-9)
            squares = ((logs - np.median(logs)).clip(-3 * assumed, 3 * assumed) ** 2).sum() if read.any() else 0.0
            return float(np.sqrt((squares + _ASSUMED_WEIGHT * assumed**2) / (read.sum() + _ASSUMED_WEIGHT)))

        self.load_sd = pooled(self.load_kw, _MEAN_SD_BY_ENERGY if by_energy.mean() > 0.5 else _MEAN_SD)
        self.variance_sd = pooled((self.trend.movement(self.s_kva.real) ** 2).mean(axis=0), _VARIANCE_SD)

    def _expect(self, batch: BatchBackend, layout: StateLayout, to_sites: Any) -> None:
        """The usual load by the hour, and generation by the weather: from totals, in which no phase plays a part."""
        problem, count = self.problem, len(self.problem.loads.customers)
        head = replace(problem.head, phase_p_kw=None, phase_q_kvar=None, vm_volt=None, phase_vm_volt=None)
        powers = tuple(one for one in problem.sensors if one.quantity != "vm_volt")
        totals = replace(problem, head=head, sensors=powers)
        estimate = estimate_all(RefinedMethod(totals, lambda: batch), self.rows.ravel())
        kw = estimate.contract_kw.reshape(*self.rows.shape, -1).mean(axis=1)
        self.q_over_p = float(estimate.s_kva[:, problem.circuit.is_load].imag.sum() / max(kw[:, :count].sum(), 1e-9))
        for hour in np.unique(self.hour):
            kw[self.hour == hour, :count] = kw[self.hour == hour, :count].mean(axis=0)

        pv, classes, shapes = problem.pv, np.array(problem.pv.classes, str), problem.profiles.shapes
        solar = np.array([name in shapes and shapes[name][0] == 0 for name in classes], bool)
        for members in (solar, *(classes == name for name in np.unique(classes[~solar]))):
            output = -kw[:, count:] @ members / max(pv.capacity_kw @ members, 1e-9)
            kw[:, count + np.flatnonzero(members)] = -np.outer(output, pv.capacity_kw[members])
        # What a kW of PV gives.
        self.sky: Floats = -kw[:, count:] @ solar / max(pv.capacity_kw @ solar, 1e-9)

        self.shares = shares = sparse.csr_array(layout.shares @ to_sites)  # contracts x sites
        load_kw = kw[:, :count] @ shares[:count]
        self.s_kva: Complexes = kw @ shares + 1j * self.q_over_p * load_kw
        # By site: its mean load, and the capacity of its PV, of other generation, and of PV whose place is a guess.
        self.load_kw: Floats = load_kw.mean(axis=0)
        guessed = np.array([not one.registered for one in pv.customers], bool)
        self.pv_kw, self.plant_kw, self.guessed_pv_kw = (
            (pv.capacity_kw * own) @ shares[count:] for own in (solar & ~guessed, ~solar, guessed)
        )

    def _put_in(self, values: Floats) -> None:
        """Each power reading takes the place of what was expected of its sites."""
        covers, is_q = self.covers, self.is_q
        self.has_p: Bools = (~is_q) @ covers > 0
        # By site: the direction in which its load moves, as far as no reading says otherwise.
        self.slope: Complexes = 1 + 1j * self.q_over_p * (is_q @ covers == 0)
        weights = covers * (self.load_kw + 0.1 * (self.pv_kw + self.plant_kw) + 1e-6)
        along = sparse.diags_array(1 / (weights * covers).sum(axis=1)) @ weights
        # Power readings x sites: where one more kW or kvar goes.
        self.along = sparse.csr_array(along * (~is_q[:, None] * self.slope + 1j * is_q[:, None]))
        self.gaps: Bools = np.isnan(values)
        self.power_values = values
        for own, part in ((~is_q, np.real), (is_q, np.imag)):
            missing = np.nan_to_num(values - part(self.s_kva) @ covers.T) * own
            self.s_kva = self.s_kva + missing @ self.along


def estimate_all(method: Method, rows: Ints) -> Estimate:
    """Its powers, source and steps. A block at a time, since an estimate holds on to all that its doubt needs."""
    names, parts = ("s_kva", "source_pu", "contract_kw", "steps"), []
    for block in np.array_split(rows, -(-len(rows) // _BLOCK_ROWS)):
        estimate = method.estimate(block)
        parts.append([getattr(estimate, name) for name in names])
    joined = (None if own[0] is None else np.concatenate(own) for own in zip(*parts, strict=True))
    fields: dict[str, Any] = dict(zip(names, joined, strict=True))
    return Estimate(**fields)


def _sites(problem: Problem, layout: StateLayout) -> tuple[list[Site], Any]:
    """And the matrix of connections x sites."""
    home, members = premises_of(layout.contracts), defaultdict(list)
    for place, (contract, port) in enumerate(zip(layout.contract, layout.port, strict=True)):
        bus, _, connection = problem.circuit.ports[port]
        members[home[contract], bus, connection].append(place)
    sites = [Site(bus, one, tuple(layout.contract[own].tolist())) for (_, bus, one), own in members.items()]
    places, owners = np.array([(place, k) for k, own in enumerate(members.values()) for place in own]).T
    return sites, sparse.csr_array((np.ones(len(places)), (places, owners)))


def _steps(problem: Problem, readings: Sequence[Reading]) -> Ints:
    """Steps x the snapshots that each is the mean of. Of a long period, whole days are taken at even intervals."""
    timeline = problem.head.timeline
    spans = [one.span for one in readings if not one.at_head and one.span * timeline.step_s <= _LONGEST_STEP_S]
    span = int(np.quantile(spans or [1], 0.8, method="higher"))
    span *= int(np.ceil(_SHORTEST_STEP_S / (span * timeline.step_s)))
    of_day = _of_day(problem)
    starts = np.flatnonzero(of_day[: max(len(of_day) - span + 1, 0)] % span == 0)
    rows = starts[:, None] + np.arange(span)
    alone = problem.case.sensors is None
    read = np.any([np.isfinite(one.values) for one in readings if not one.at_head] or [0 * of_day + alone], axis=0)
    rows = rows[(np.isfinite(problem.head.p_kw) & read)[rows].all(axis=1)]
    if len(rows) < LEAST_STEPS and alone:
        raise InputError(f"The head has {len(rows)} steps, and a calibration needs {LEAST_STEPS}. Give a day or more.")
    if len(rows) < LEAST_STEPS:
        raise InputError(
            f"The head and the customers' meters have {len(rows)} steps of {span * timeline.step_s / 60:g} minutes "
            f"in common, and a calibration needs {LEAST_STEPS}. Give --sensors with a day or more of the same period "
            "as --head."
        )
    day = _days(problem, rows[:, 0])
    kept = np.linspace(0, day.max(), max(int((day.max() + 1) * min(_MOST_STEPS / len(rows), 1)), 1)).round()
    return np.asarray(rows[np.isin(day, kept)])


def _of_day(problem: Problem) -> Ints:
    timeline = problem.head.timeline
    return np.asarray((timeline.local - timeline.local.normalize()).total_seconds() // timeline.step_s, int)


def _days(problem: Problem, rows: Ints) -> Ints:
    return np.unique(problem.head.timeline.local[rows].normalize(), return_inverse=True)[1]


def _held_out(problem: Problem, rows: Ints) -> Bools:
    """Every fourth day, or of fewer days the last quarter."""
    day = _days(problem, rows)
    chosen = day % _EVERY_NTH_DAY == 2
    enough = day.max() >= _EVERY_NTH_DAY - 1 and 0.1 < chosen.mean() < 0.4
    return np.asarray(chosen if enough else np.arange(len(rows)) >= len(rows) * (1 - 1 / _EVERY_NTH_DAY))
