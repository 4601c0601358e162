"""What wrong phases, impedances and gains add to the error of an estimate.

A load on another phase, or a line with another impedance, is the same as currents injected into the model as it is.
These move the readings too, and the estimator takes part of that for load. What is left is sampled in a few
snapshots, and grows in time with the square of the power that flows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.calibration import ModelDoubt, gain_key
from dssrecon.core.customer import Customer, PhaseDoubt
from dssrecon.core.problem import Problem
from dssrecon.core.spurs import with_stated_doubt
from dssrecon.core.watch import Doubted, root_rows
from dssrecon.methods.base import BAND_SIGMAS, RecordDoubt
from dssrecon.methods.refined.fit import Fit
from dssrecon.methods.refined.sensitivity import Jacobian, Sensitivities

_SNAPSHOTS, _SAMPLES = 12, 16
# Where meters show wrong phases, the impedances are taken to be this far off too.
_UNTIDY_IMPEDANCE_PERCENT = 25.0
# The chance of a wrong phase where a meter has shown one; and the share of wrong ones that a meter does not show.
_SHOWN, _MISSED = 0.99, 0.25
# What a wrong record does to a meter's voltage mostly lasts, and is then taken for its gain. This share moves.
_MOVING = 0.4
_BISECTIONS = 9


def stated_doubt(problem: Problem, impedance_percent: float | None) -> ModelDoubt:
    """A calibration's, or else the user's. Half of the variance is shared by the lines that are alike."""
    if problem.case.calibration:
        return problem.calibration.doubt
    feeder, random, impedances = problem.feeder, np.random.default_rng(3), []
    of_type: dict[float, Floats] = {}
    for one in feeder.branches if impedance_percent else ():
        if one.kind == "line" and one.name not in feeder.head.branches:
            shared = of_type.setdefault(round(np.arctan2(one.x_ohm, one.r_ohm), 3), random.standard_normal(_SAMPLES))
            both = (shared + random.standard_normal(_SAMPLES)) / 2**0.5
            impedances.append(([one.name], (both * (impedance_percent or 0) / 100).tolist()))
    sd = (problem.case.ratio_percent or 0.0) / 100
    return ModelDoubt(impedances, {one.name: sd for one in feeder.branches if one.kind == "transformer"})


def record_doubt(fit: Fit, problem: Problem, contracts: Sequence[Customer]) -> RecordDoubt:
    case, percent = problem.case, problem.case.impedance_percent
    if fit.blame.wrong_phase_share and not (case.calibration or case.wrong_phase_percent):
        share, misfits = min(fit.blame.wrong_phase_share, 2 / 3), fit.blame.misfits
        shown = {one.reading.meter for one in fit.blame.set_aside if one.reading in misfits}
        by_meter = {one.meter: _SHOWN if one.meter in shown else _MISSED * share for one in misfits if one.meter}
        contracts = with_stated_doubt(problem.feeder, contracts, share, by_meter)
        percent = percent or _UNTIDY_IMPEDANCE_PERCENT
    return RecordDoubt([one.doubt for one in contracts], stated_doubt(problem, percent))


def drawn_turns(spurs: Ints, chances: Floats, count: int) -> Ints:
    """`count` x those given. Each turn comes about as often as its chance, and those of one spur are the same."""
    distinct, places = np.unique(spurs, return_inverse=True)
    ranks = np.random.default_rng(4).permuted(np.tile(np.arange(count)[:, None], len(distinct)), axis=0)
    return np.asarray((((ranks + 0.5) / count)[:, places, None] > chances.cumsum(axis=1)[:, :2]).sum(axis=2))


def mixed_band_volt(sd_volt: Floats, shift_volt: Floats, chances: Floats) -> Floats:
    """Half the band about zero of a mixture of normals. The last axis of `shift_volt` and `chances` is by part."""
    low, high = np.zeros_like(sd_volt), np.abs(shift_volt * (chances > 0)).max(axis=-1) + BAND_SIGMAS * sd_volt
    sd_volt = sd_volt[..., None] + 1e-9
    for _ in range(_BISECTIONS):
        half = (low + high) / 2
        held = ndtr((half[..., None] - shift_volt) / sd_volt) - ndtr((-half[..., None] - shift_volt) / sd_volt)
        enough = (held * chances).sum(axis=-1) >= 2 * ndtr(BAND_SIGMAS) - 1
        low, high = np.where(enough, low, half), np.where(enough, half, high)
    return np.asarray((low + high) / 2)


class RecordErrors:
    def __init__(self, fit: Fit, problem: Problem, network: Sensitivities) -> None:
        """The estimator's answer is on the fit's own feeder, and the effect is on this one."""
        model, self._fit, self._layout = fit.estimator.model, fit, network.layout
        self._doubts, self._model_doubt = record_doubt(fit, problem, network.layout.contracts)
        sds = self._model_doubt.ratio_sd
        behind = {problem.feeder.head.bus: 0.0}
        for bus in fit.tree.order[1:]:
            above, branch = fit.tree.parent[bus]
            behind[bus] = behind[above] + (sds.get(branch.name, 0.0) ** 2 if branch else 0.0)
        # By point, as a share of its voltage. A voltage that is read behind a transformer shows how far off it is.
        read = {fit.tree.transformer.get(one.bus) for one in fit.blame.misfits}
        self.ratio_variance = np.array(
            [behind.get(bus, 0.0) * (fit.tree.transformer.get(bus) not in read) for bus, _ in problem.points]
        )
        self._any = bool(self._model_doubt.impedances or self._model_doubt.gains) or (
            any(self._doubts) and not problem.circuit.balanced
        )
        self._usual = 1.0
        if not self._any:
            return
        block = fit.estimator.block(fit.sample[np.linspace(0, len(fit.sample) - 1, _SNAPSHOTS).round().astype(int)])
        states = block.states()
        self._usual = max(float(self.flow(states).mean()), 1e-12)
        self._of_phases, self._of_lines = self._node_changes(problem, network, states)
        own = self._of_phases + self._of_lines
        if network is not model.network:
            own = np.add(*self._node_changes(model.problem, model.network, states))
        seen = (model.h.jacobian.rows @ own).real.T.reshape(_SNAPSHOTS, _SAMPLES, -1)
        if not problem.case.calibration:
            seen = seen * np.where(model.readings.is_voltage & ~model.readings.of("at_head", bool), _MOVING, 1)
        gains = [self._model_doubt.gains.get(gain_key(one.place, one.phase), [0.0]) for one in model.readings]
        gain_volt = np.array([np.resize(own, _SAMPLES) for own in gains]).T * model.readings.of("base_volt")
        self._answer, self._answer_to_gains = (
            block.correction(one).reshape(_SNAPSHOTS * _SAMPLES, -1)
            for one in (seen, np.broadcast_to(gain_volt, seen.shape))
        )

    def doubted(self, problem: Problem) -> Doubted:
        """The connections whose phase is in doubt, whether or not the estimate allows for that."""
        watch, contracts = problem.watch, problem.loads.customers + problem.pv.customers  # a change may add some
        if watch.doubted.rows.size or problem.circuit.balanced:
            return watch.doubted
        pairs = zip(contracts, record_doubt(self._fit, problem, contracts).phases, strict=True)
        own = zip(watch.of_contract, (doubt for one, doubt in pairs if one.registered), strict=True)
        each = sorted(((row, doubt) for rows, doubt in own if doubt for row in rows), key=lambda p: -p[1].chances[0])
        place = {point: index for index, point in enumerate(problem.points)}
        return Doubted([(row, watch.connections[row][1], doubt) for row, doubt in dict(each).items()], place)

    def flow(self, states: Floats) -> Floats:
        """Snapshots x 1: the square of the power that flows, against the usual."""
        return np.asarray(np.abs(states[:, self._layout.p]).sum(axis=1, keepdims=True) ** 2 / self._usual)

    def variance_of(
        self, jacobian: Jacobian, shown: Any = 0.0, of_ratios: Any = 0.0, *, currents: bool = False
    ) -> Callable[[Any], Floats]:
        """A function from `flow` to the outputs' variances. They are at least those that the meters have `shown`.

        An impedance hardly changes a current, but through the loads that the estimator makes of it.
        """
        if not self._any:
            return lambda _: np.zeros(jacobian.count) + shown + of_ratios
        changes = (jacobian.rows @ (self._of_phases if currents else self._of_phases + self._of_lines)).real
        usual = ((changes.T - jacobian(self._answer)) ** 2).mean(axis=0)
        of_gains = (jacobian(self._answer_to_gains) ** 2).mean(axis=0)
        return lambda flow: np.maximum(flow * usual + of_gains, shown) + of_ratios

    def _node_changes(self, problem: Problem, network: Sensitivities, states: Floats) -> tuple[Complexes, Complexes]:
        """Nodes x (snapshots and samples): for the phases, and for the impedances."""
        linear, branches = network.linear, network.readout.branches
        node_volt = network.node_volt[:, None] + linear.to_nodes @ linear.state(
            network.drives @ (states - network.usual).T
        )
        index = {branch.name: k for k, branch in enumerate(problem.feeder.branches)}
        shares = np.zeros((branches.count, _SAMPLES))
        for names, own in self._model_doubt.impedances:
            shares[[index[name] for name in names if name in index]] = np.resize(own, _SAMPLES)
        amp = (branches.amp @ node_volt)[:, :, None] * shares[branches.branch, None]
        factors = splu(linear.model.y.tocsc())
        of_lines = factors.solve(branches.volt.T @ amp.reshape(len(amp), -1))
        if problem.circuit.balanced or not any(self._doubts):
            return 0 * of_lines, of_lines
        return factors.solve(_moved_currents(problem, network, states, self._doubts)), of_lines


def _moved_currents(
    problem: Problem, network: Sensitivities, states: Floats, doubts: Sequence[PhaseDoubt | None]
) -> Any:
    layout, place = network.layout, {point: index for index, point in enumerate(problem.points)}
    each = [(k, doubt) for k, contract in enumerate(layout.contract) if (doubt := doubts[contract])]
    roots = [(doubt.root, problem.circuit.ports[layout.port[k]].connection) for k, doubt in each]
    across = root_rows(roots, place) @ network.readout.points
    per_kva = sparse.diags_array(-1e3 / (across @ network.node_volt).conj()) @ across.conj()
    spurs, chances = np.array([doubt.spur for _, doubt in each]), np.array([doubt.chances for _, doubt in each])
    change = np.eye(3)[drawn_turns(spurs, chances, _SNAPSHOTS * _SAMPLES)] - [1, 0, 0]
    s_kva = (states[:, layout.p] - 1j * states[:, layout.q])[:, [k for k, _ in each]].repeat(_SAMPLES, axis=0)
    return per_kva.T @ (change * s_kva[..., None]).reshape(len(change), -1).T
