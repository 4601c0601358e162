"""What moves the readings beside the power that is read: other loads, the sky, the source, and the meters' noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.studies.calibrate.history import History

# Standard deviations to start from. The variance of a load is as in the refined method's prior.
_REACTIVE_SHARE = 0.1
_ROOF_SHARE, _PLANT_SHARE = 0.03, 0.2
_LEVEL_SHARE, _SKY_SHARE = 0.1, 0.05
_SOURCE_SD_PU = np.array([0.002, 0.002, 0.01])


@dataclass(frozen=True)
class Causes:
    """Independent of each other."""

    effects: Floats  # readings x causes
    variance: Floats
    kind: Any
    site: Ints  # -1 for one that is common to several
    chance: Floats  # that its site is on the phase that it stands for

    def __add__(self, other: "Causes") -> "Causes":
        return Causes(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


def causes_of(effects: Floats, variance: Any, kind: str, site: Any = -1, chance: Any = 1.0) -> Causes:
    return Causes(effects, *(np.broadcast_to(one, effects.shape[1]) for one in (variance * chance, kind, site, chance)))


def effect(per_kva: Complexes, directions: Any) -> Floats:
    """Readings x directions, from readings x sites and directions x sites of complex power."""
    return np.asarray((directions.conj() @ per_kva.T).real.T)


def load_variance(history: History) -> Floats:
    """By site."""
    load_kw, generation_kw = history.load_kw, _ROOF_SHARE * history.pv_kw + _PLANT_SHARE * history.plant_kw
    return np.asarray(np.abs(load_kw) + (load_kw / 2) ** 2 + generation_kw**2 + 1e-4)


def gap_variance(history: History) -> Floats:
    """By power reading: that of what it would have read."""
    return np.asarray(history.covers @ load_variance(history) * np.where(history.is_q, _REACTIVE_SHARE**2, 1))


def mean_per_kva(per_kva: Complexes, chances: Floats) -> Complexes:
    """From turns x readings x sites, and sites x turns."""
    return np.asarray(np.einsum("trs,st->rs", per_kva, chances))


def unread_causes(history: History, per_kva: Complexes, per_source: Floats, chances: Floats) -> Causes:
    """All but the readings' own noise. A site whose phase is in doubt has its causes on each."""
    count, variance = len(history.sites), load_variance(history)
    covers, along = history.covers, history.along
    unread = {
        kind: sparse.csr_array(sparse.diags_array(unit) - (covers * own[:, None]).T @ along)
        for kind, unit, own in (("load", history.slope, ~history.is_q), ("reactive", np.full(count, 1j), history.is_q))
    }
    found = causes_of(per_source, _SOURCE_SD_PU**2, "source")
    for (kind, directions), size in zip(unread.items(), (1.0, _REACTIVE_SHARE**2), strict=True):
        for turn in range(3):
            (own,) = np.nonzero((abs(directions).sum(axis=1) > 1e-6) & (chances[:, turn] > 0))
            found += causes_of(
                effect(per_kva[turn], directions[own]), size * variance[own], kind, own, chances[own, turn]
            )

    mean = mean_per_kva(per_kva, chances)
    # A customer's connections also move together.
    (several,) = np.nonzero(np.diff(history.shares.indptr) > 1)
    even = history.shares[several] @ unread["load"]
    found += causes_of(effect(mean, even), (history.shares[several] > 0) @ variance, "even")
    sun_kw = (history.pv_kw + history.guessed_pv_kw) * ~history.has_p
    common = {
        "level": _LEVEL_SHARE * history.load_kw @ unread["load"],
        "sky": _SKY_SHARE * sun_kw,
        "level of Q": _LEVEL_SHARE * _REACTIVE_SHARE * history.load_kw @ unread["reactive"],
        "inverters": _SKY_SHARE * (history.pv_kw @ unread["reactive"]) / 2,
    }
    for kind, direction in common.items():
        found += causes_of(effect(mean, direction[None]), 1.0, kind)
    return found + causes_of(effect(mean, along), history.powers.at(history.rows[:, 0])[1].mean(axis=0), "meter")
