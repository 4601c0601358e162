"""A head meter whose current transformers have another ratio than it is set for, or whose phases are mislabelled."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dssrecon.core.arrays import Floats
from dssrecon.studies.calibrate.history import History
from dssrecon.studies.calibrate.movers import ORDERS, Movers, Order
from dssrecon.studies.calibrate.response import Response

_SIGMAS, _SUSPECT_SIGMAS = 4.0, 3.0
# What no number of readings gets under: for losses and the meters' own errors; for each unread load's correlation with
# the read ones; and for energy that is in no contract.
_SLOPE_SD, _TOGETHER_SD, _ENERGY_SD = 0.015, 0.003, 0.04
_ALONE_SD = 0.05
# Meters are not put in at random. Those without one may all differ from the rest, by this share of one load's spread.
_UNFAIR_SAMPLE = 1 / 3
# A customer's meter may have a wrong ratio too. That counts by the square of its share in the movement.
_METER_RATIO_SD = 0.3
_LEAST_SLOPE = 0.5
_DARK = 0.02
_WRONG_ORDER_CHANCE = 0.05
_LEAST_STEPS, _LEAST_METERS = 20, 5


@dataclass(frozen=True)
class Slope:
    """What the head shows of each kW that the customers' meters do."""

    value: float
    sd: float
    parts: tuple["Slope", ...] = ()  # by each kind of evidence

    def differs_from(self, value: float) -> bool:
        """No one kind is enough: clocks that are a little apart lower the one, and unrecorded load raises the other."""
        side = np.sign(self.value - value)
        agreed = all(side * (one.value - value) > _SIGMAS / 2 * one.sd for one in self.parts)
        return agreed and abs(self.value - value) > _SIGMAS * self.sd

    @property
    def is_suspect(self) -> bool:
        """The head and the customers do not add up, for whatever cause."""
        return bool(abs(self.value - 1) > _SUSPECT_SIGMAS * self.sd)

    def over(self, factor: float) -> "Slope":
        return Slope(self.value / factor, self.sd / abs(factor), tuple(one.over(factor) for one in self.parts))


def head_slopes(response: Response, *, by_phase: bool) -> dict[int, Slope]:
    """By the head's phase, with 0 for its total. Unless `by_phase`, only the sign of a phase's means anything."""
    history = response.history
    rows = {one.phase: k for k, one in enumerate(history.readings) if one.at_head and one.quantity == "p_kw"}
    parts = {phase: [k] for phase, k in rows.items()}
    parts[0] = [k for phase, k in rows.items() if phase] or parts[0]
    found = {}
    for phase, own in parts.items():
        marks = own if by_phase else parts[0]
        per_kw = response.per_kva_now[marks].real.sum(axis=0)
        series = history.values[:, own].sum(axis=1), response.expected[:, marks].sum(axis=1)
        tried = [_by_movement(history, *series, per_kw), _by_energy(history, *series, per_kw)]
        if slopes := tuple(one for one in tried if one):
            weights = np.array([one.sd for one in slopes]) ** -2
            value = float(weights @ [one.value for one in slopes] / weights.sum())
            found[phase] = Slope(value, weights.sum() ** -0.5 + _ALONE_SD * (len(slopes) == 1), slopes)
    return found


def _by_movement(history: History, read_kw: Floats, expected_kw: Floats, per_kw: Floats) -> Slope | None:
    trend = history.trend
    usable = trend.seen(np.isfinite(read_kw + expected_kw))
    dark = usable & trend.seen(history.sky < _DARK)  # one cloud passes over all roofs, metered or not
    rows = dark if dark.sum() >= 2 * _LEAST_STEPS else usable
    if rows.sum() < _LEAST_STEPS:
        return None
    both = np.column_stack([read_kw, expected_kw])
    read, expected = trend.movement(np.where(np.isnan(both), np.nanmean(both, axis=0), both))[rows].T
    each = trend.movement(history.s_kva.real * (per_kw * history.has_p))[rows]
    mark = each.sum(axis=1)
    if mark @ expected <= 0:
        return None
    # Loads move together a little. The unread ones follow the read ones as those follow each other.
    load_kw = np.abs(history.load_kw * per_kw)
    unread = load_kw @ ~history.has_p / max(load_kw @ history.has_p, 1e-9)
    together = unread * (1 - (each**2).sum() / (mark @ mark))
    raw = mark @ read / (mark @ expected)
    chance = 2**0.5 * np.linalg.norm(mark * (read - raw * expected)) / (mark @ expected)
    lasting = _SLOPE_SD + abs(together) / 2 + _TOGETHER_SD * np.abs(per_kw) @ ~history.has_p
    shares = (each**2).sum(axis=0) / (each**2).sum()
    chance = np.hypot(chance, _METER_RATIO_SD * shares @ shares)
    value = raw / (1 + max(together, 0))
    return Slope(float(value), float(np.hypot(chance, lasting * max(abs(value), _LEAST_SLOPE))))


def _by_energy(history: History, read_kw: Floats, expected_kw: Floats, per_kw: Floats) -> Slope | None:
    """In the dark, the unread loads take as much for their share as the read ones do."""
    rows = np.isfinite(read_kw + expected_kw) & (history.sky < _DARK) & history.trend.fitted
    read, unread = history.has_p & (history.share > 0) & (history.plant_kw == 0), ~history.has_p
    if rows.sum() < _LEAST_STEPS or read.sum() < _LEAST_METERS:
        return None
    mean_kw, share = history.s_kva.real[rows].mean(axis=0), history.share
    rate_kw = mean_kw[read].sum() / share[read].sum()
    total_kw = expected_kw[rows].mean() + (rate_kw * share - mean_kw) @ (per_kw * unread)
    if total_kw <= 0:
        return None
    spread = ((mean_kw - rate_kw * share)[read] ** 2).sum() / (share[read] ** 2).sum()
    own, of_rate = share * per_kw * unread, (share[read] ** 2).sum() / share[read].sum() ** 2
    variance = spread * (own @ own + own.sum() ** 2 * of_rate) + (history.plant_kw @ (per_kw * unread) / 2) ** 2
    variance += (_UNFAIR_SAMPLE * history.load_sd * rate_kw * own.sum()) ** 2
    value = read_kw[rows].mean() / total_kw
    return Slope(float(value), float(np.hypot(variance**0.5 / total_kw, _ENERGY_SD) * max(abs(value), _LEAST_SLOPE)))


def head_order(movers: Movers, chances: list[Floats], learned_share: float, wrong_share: float) -> tuple[Order, float]:
    """The likeliest phases of the head's 1, 2 and 3, and its chance. The meters' phases were found by its labels."""
    history = movers.history
    if {one.phase for one in history.readings if one.at_head} < {0, 1, 2, 3} - {0} or not any(m.places for m in movers):
        return ORDERS[0], 1.0
    log_odds = np.log(np.r_[1 - _WRONG_ORDER_CHANCE, np.full(5, _WRONG_ORDER_CHANCE / 5)])
    for mover, own in zip(movers, chances, strict=True):
        phases = movers.phases_of(mover)
        likelihood, (right, wrong, *_) = own / mover.prior(learned_share), mover.prior(wrong_share)
        for number, order in enumerate(ORDERS if mover.places else ()):
            agree = [all(order[option[p - 1] - 1] == p for p in phases) for option in mover.orders]
            log_odds[number] += np.log(likelihood @ np.where(agree, right, wrong))
    return ORDERS[int(log_odds.argmax())], float(softmax(log_odds).max())
