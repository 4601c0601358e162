"""The phases of whatever has a meter, from its voltage and from the mark of its power on all other readings.

Each meter in turn is left out. The others say how its voltage would move on each phase, and where its power went.
At first the meters are barely heeded, so that those on a wrong phase cannot vouch for each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from dssrecon.backends.base import Network
from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.calibration import CLEAR, HEAD
from dssrecon.core.measurement import Reading
from dssrecon.core.spurs import possible_turns
from dssrecon.studies.calibrate.causes import causes_of, effect, unread_causes
from dssrecon.studies.calibrate.history import History
from dssrecon.studies.calibrate.movers import ORDERS, Movers, Order
from dssrecon.studies.calibrate.noise import Noise, fit_noise, mean_residual
from dssrecon.studies.calibrate.relabel import relabellings
from dssrecon.studies.calibrate.response import Response, turned
from dssrecon.studies.calibrate.trend import FACTS_IN_A_STEP
from dssrecon.studies.calibrate.wrong_share import wrong_shares

Strangers = dict[str, tuple[Reading, float]]  # by place: one of its readings, and the chance
ELSEWHERE = 3  # after the three turns
# The least noise of a customer's voltage in each round, as a share of it.
_NOISE_SHARES = (0.01, 0.004, 0.002, *[0.0] * 7)
# Of the likelihood of all readings together, which errors in the model move too.
_JOINT_WEIGHT = 0.25
# However many the readings, a wrong model leaves this much doubt in a slope that should be 0 or 1.
_SLOPE_SD = 0.12
_STRANGER_LOG_ODDS = float(np.log(0.01))
# A stranger's voltage is further from the others' than theirs are from each other, by this ratio of variances.
_STRANGER_MISFIT = 4.0
# However many the steps, another order of the head's phases must lessen the misfit of each by this much.
_LEAST_ORDER_GAIN = 1.0
# The noise was fitted to the head's own labels, which favours them by up to this ratio.
_WORTH_A_FIT = 1.2


@dataclass(frozen=True)
class Metered:
    """Log-likelihoods are against the likeliest phase, for each turn and for `ELSEWHERE`."""

    chances: list[Floats]  # by mover, and by option
    wrong_share: float  # of the records
    of_voltage: Floats  # readings x 4
    of_power: Floats  # sites x 4
    misfit_volt: Floats  # readings x 4: how far its movement is from what the others say
    strangers: Strangers
    head_order: tuple[Order, float]  # the phases of the head's 1, 2 and 3 by these meters' readings, and its chance
    response: Response  # of the records


def find_phases(network: Network, movers: Movers, assumed_share: float) -> Metered:
    search = _Search(network, movers)
    options, share = np.zeros(len(movers), int), assumed_share
    has_meter = np.array([bool(mover.places) for mover in movers], bool)
    for noise_share in _NOISE_SHARES:
        of_voltage, of_power, misfit_volt = search.weigh(options, share, noise_share)
        evidence = [_by_option(movers, k, of_voltage, of_power) for k in range(len(movers))]
        share = assumed_share if noise_share else wrong_shares([softmax(own) for own in evidence], assumed_share)[0]
        chances = [softmax(np.log(m.prior(share)) + own) for m, own in zip(movers, evidence, strict=True)]
        options, before = np.array([own.argmax() for own in chances], int) * has_meter, options
        if not noise_share:
            options = search.best_named(options, assumed_share)
            if (options == before).all():
                break
    strangers = _strangers(movers.history, of_voltage, of_power, misfit_volt)
    order = search.head_order(options, assumed_share)
    return Metered(chances, share, of_voltage, of_power, misfit_volt, strangers, order, search.response)


def _by_option(movers: Movers, number: int, of_voltage: Floats, of_power: Floats) -> Floats:
    mover = movers[number]
    turns = (movers.turns_of(mover, option) for option in range(len(mover.orders)))
    return np.array(
        [of_power[list(mover.sites), s].sum() + of_voltage[list(mover.readings), r].sum() for s, r in turns]
    )


def _strangers(history: History, of_voltage: Floats, of_power: Floats, misfit_volt: Floats) -> Strangers:
    misfit = misfit_volt[:, :ELSEWHERE].min(axis=1) ** 2 / history.noise
    usual = max(float(np.median(misfit[~history.at_head])), 1.0) if (~history.at_head).sum() > 2 else 1.0
    fits = {one.place for one, own in zip(history.readings, misfit, strict=True) if own < _STRANGER_MISFIT * usual}
    sensors = {one.place: one for one in (*history.readings, *history.powers) if not one.at_head}
    log_odds = dict.fromkeys((HEAD, *sensors), _STRANGER_LOG_ODDS)
    of_powers = (history.covers > 0) @ of_power[:, ELSEWHERE] * ~history.is_q
    for one, own in zip((*history.readings, *history.powers), np.r_[of_voltage[:, ELSEWHERE], of_powers], strict=True):
        log_odds[one.place] += own
    likely = (place for place in sensors if log_odds[place] > 0 and place not in fits)
    return {place: (sensors[place], float(expit(log_odds[place]))) for place in likely}


class _Search:
    """Stays on the network of the records. What is on another phase differs as that phase does at its root."""

    def __init__(self, network: Network, movers: Movers) -> None:
        self._movers, self._history = movers, (history := movers.history)
        count, feeder = len(history.readings), network.feeder
        moved = [(k, mover.root) for mover in movers for k in mover.readings]
        at_roots: list[Reading] = []
        for k, root in moved:
            one = replace(history.readings[k], bus=root)
            turns = possible_turns(feeder.bus[root], one.across[0])
            at_roots += [turned(one, turn if turn in turns else 0) for turn in range(3)]
        self.response = Response(network, movers, np.zeros(len(movers), int), at_roots)
        rows, firsts = np.array([k for k, _ in moved], int), count + 3 * np.arange(len(moved))
        shape = (count, count + len(at_roots))
        roots = [sparse.csr_array((np.ones(len(rows)), (rows, firsts + turn)), shape) for turn in range(3)]
        # For each turn, from the response's readings to the history's.
        self._on_turn = [sparse.csr_array(sparse.eye_array(*shape) + own - roots[0]) for own in roots]
        # Readings x sites: whether they are one connection, which moves as one.
        self._paired = np.zeros((count, len(history.sites)), bool)
        for mover in movers:
            for k in mover.readings:
                same = [
                    j for j in mover.sites if mover.spur or history.sites[j].connection in history.readings[k].across
                ]
                self._paired[k, same] = True
        self._power = history.trend.movement(history.s_kva)

    def weigh(self, options: Ints, wrong_share: float, noise_share: float) -> tuple[Floats, Floats, Floats]:
        """Against these options: the evidence of the voltages and of the powers, and the voltages' misfit."""
        noise, effects, now, per_kva, expected = self._fit(options, wrong_share, noise_share)
        moving = self._history.trend.movement(np.where(np.isnan(expected), self.response.level, expected))
        of_voltage, misfit_volt = self._of_voltage(noise, effects, now, per_kva, moving)
        return of_voltage, self._of_power(noise, now, per_kva), misfit_volt

    def best_named(self, options: Ints, wrong_share: float) -> Ints:
        def log_odds(own: Ints) -> float:
            misfit = _misfit(self._fit(own, wrong_share, 0.0)[0])
            prior = sum(np.log(mover.prior(wrong_share)[k]) for mover, k in zip(self._movers, own, strict=True))
            return float(prior - _JOINT_WEIGHT * self._history.trend.facts * misfit / 2)

        trials = list(relabellings(self._movers, options))
        return max([options, *trials], key=log_odds) if trials else options

    def head_order(self, options: Ints, wrong_share: float) -> tuple[Order, float]:
        """Where laterals and three-phase meters hold the others to their names, it is the head that does not fit."""
        history = self._history
        place = {(one.quantity, one.phase): k for k, one in enumerate(history.readings) if one.at_head and one.phase}
        if not place or len(place) < 3 * len({quantity for quantity, _ in place}) or history.at_head.all():
            return ORDERS[0], 1.0

        def columns(order: Order) -> Ints:
            labels = {place[quantity, order[label - 1]]: k for (quantity, label), k in place.items()}
            return np.array([labels.get(k, k) for k in range(len(history.readings))])

        noise = self._fit(options, wrong_share, 0.0)[0]
        level = self.response.level[: len(history.readings)]
        read = history.trend.movement(np.where(np.isnan(history.values), level, history.values))

        def surprise(order: Order) -> float:
            movement = noise.movement + read[:, columns(order)] - read
            return float(noise.weights @ ((movement @ noise.precision) * movement).sum(axis=1))

        order = min(ORDERS[1:], key=surprise)
        if surprise(order) > _WORTH_A_FIT * surprise(ORDERS[0]):
            return ORDERS[0], 1.0
        gain = _misfit(noise) - _misfit(self._fit(options, wrong_share, 0.0, columns(order))[0])
        return order, float(expit(_JOINT_WEIGHT * history.trend.facts * (gain - _LEAST_ORDER_GAIN) / 2))

    def _fit(
        self, options: Ints, wrong_share: float, noise_share: float, columns: Ints | slice = slice(None)
    ) -> tuple[Noise, Floats, Any, Any, Floats]:
        """`columns` puts the readings' values in another order."""
        history, response, movers = self._history, self.response, self._movers
        values = history.values[:, columns]
        site_turns, turns = movers.turns(options)
        now: Any = sum(sparse.diags_array(1.0 * (turns == turn)) @ own for turn, own in enumerate(self._on_turn))
        per_kva = response.per_kva[site_turns, :, np.arange(len(site_turns))].T
        moved = effect(per_kva - response.per_kva[0], history.s_kva).T
        expected = response.expected + moved

        chances = [
            np.eye(len(m.orders))[own] if m.places else m.prior(wrong_share)
            for m, own in zip(movers, options, strict=True)
        ]
        causes = unread_causes(history, response.per_kva, response.per_source, movers.site_chances(chances))
        (doubted,) = np.nonzero(history.has_p & np.isin(range(len(site_turns)), [k for m in movers for k in m.sites]))
        for step in (1, 2):
            other = response.per_kva[(site_turns[doubted] + step) % 3, :, doubted].T - per_kva[:, doubted]
            variance = (self._power.real[:, doubted] ** 2).mean(axis=0) * wrong_share / 2
            causes += causes_of(other.real + history.q_over_p * other.imag, variance, "doubt")
        seen = replace(causes, effects=now @ causes.effects)
        mean = mean_residual(values, (response.estimated + moved) @ now.T, expected @ now.T)
        least = (noise_share * history.readings.of("base_volt") * ~history.at_head) ** 2
        gaps = effect(now @ per_kva, history.along)
        noise = fit_noise(history, values - expected @ now.T, mean, seen, gaps, causes.kind == "doubt", least)
        return noise, causes.effects, now, per_kva, expected

    def _of_voltage(
        self, noise: Noise, effects: Floats, now: Any, per_kva: Any, expected: Floats
    ) -> tuple[Floats, Floats]:
        precision, count = noise.precision, effects.shape[1]
        others = precision / np.diag(precision)[:, None]
        left_out = noise.movement @ others.T
        weights = self._history.trend.seen(np.isfinite(self._history.values)) * noise.weights[:, None]
        to_causes = noise.causes.variance[:count, None] * (precision @ now @ effects).T
        evidence, misfit = [], []
        for turn, rows in enumerate([*self._on_turn, 0 * now]):
            own = rows @ effects
            if turn == ELSEWHERE:  # it follows the supply, and nothing on this feeder
                own[:, 2] = now @ effects[:, 2]
            gain = own @ to_causes
            gain -= np.diag(gain)[:, None] * others
            residual = noise.movement + expected @ (now - rows).T - noise.movement @ gain.T
            if turn != ELSEWHERE:
                change = self.response.per_kva[turn] - per_kva
                residual -= effect((rows @ change - gain @ (now @ change)) * self._paired, self._power).T
            evidence.append(slope_evidence(left_out, left_out - residual, weights))
            misfit.append(np.sqrt((weights * residual**2).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)))
        return np.column_stack(evidence), np.column_stack(misfit)

    def _of_power(self, noise: Noise, now: Any, per_kva: Any) -> Floats:
        history, precision, p_kw = self._history, noise.precision, self._power.real
        ratio = (p_kw * self._power.imag).sum(axis=0) / np.maximum((p_kw**2).sum(axis=0), 1e-12)
        read: Bools = (~history.gaps & ~history.is_q) @ history.covers > 0
        weights = history.trend.seen(read) * noise.weights[:, None]
        evidence = []
        for other in (*self.response.per_kva, 0):
            change = now @ (other - per_kva)
            mark = change.real + ratio * change.imag
            # Its own voltage has been counted.
            pulls = precision @ np.where(self._paired, 0, mark)
            for site in np.flatnonzero(self._paired.any(axis=0)):
                (own,) = np.nonzero(self._paired[:, site])
                pulls[:, site] -= precision[:, own] @ np.linalg.solve(precision[np.ix_(own, own)], pulls[own, site])
            size = (pulls * mark).sum(axis=0)
            found_kw = noise.movement @ pulls / np.maximum(size, 1e-30)
            evidence.append(slope_evidence(found_kw, p_kw, weights) * (size > 1e-9))
        return np.column_stack(evidence)


def _misfit(noise: Noise) -> float:
    """Minus twice the log-likelihood of one step."""
    return float(np.linalg.slogdet(noise.covariance)[1] + (noise.precision * noise.scatter).sum())


def slope_evidence(seen: Floats, mark: Floats, weights: Floats) -> Floats:
    """By column, the log-likelihood that `seen` is `mark` plus noise, against that it is noise alone."""
    both, of_mark, of_seen = ((weights * one).sum(axis=0) for one in (seen * mark, mark**2, seen**2))
    noise = np.minimum(of_seen, of_seen - 2 * both + of_mark) / np.maximum(weights.sum(axis=0), 1)
    return np.asarray((both - of_mark / 2) / (noise / FACTS_IN_A_STEP + _SLOPE_SD**2 * of_mark + 1e-30))


def clear_options(chances: Sequence[Floats]) -> Ints:
    """For each mover the option that is clear, or else the one on record."""
    return np.array([own.argmax() if own.max() >= CLEAR else 0 for own in chances], int)
