"""The phases of customers with no meter, from three marks on the other readings: their variance, mean load and PV."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats
from dssrecon.studies.calibrate.evidence import Coefficient, Evidence
from dssrecon.studies.calibrate.movers import Movers
from dssrecon.studies.calibrate.offsets import Belief
from dssrecon.studies.calibrate.propagation import Feature, propagate

# A log-normal size is a mixture of normals at these of its standard deviations.
_KNOTS = np.linspace(-2.5, 2.5, 7)
_HIDDEN_PV_SHARE, _ROOF_KW, _ROOF_SD_KW = 0.02, 4.0, 1.5
_VARIANCE_FACTS = 0.5
# The chance that a customer is not what its contract says, so that its marks are another's.
_MISLED = 0.02
_TRUSTED = 1e-5


@dataclass(frozen=True)
class Unmetered:
    chances: list[Floats]  # by mover, and by option; those with a meter keep theirs
    hidden_pv: dict[int, tuple[float, float]]  # by mover: the chance that it has PV that is not on record, and its kW


def weigh_unmetered(
    evidence: Evidence, movers: Movers, chances: Sequence[Floats], wrong_shares: Floats, offsets: Belief
) -> Unmetered:
    """`wrong_shares` are by mover. `offsets` is what the movement alone says of them."""
    history = movers.history
    items = [k for k, mover in enumerate(movers) if not mover.places and mover.spur]
    if not items or wrong_shares.max() < _TRUSTED:
        return Unmetered(list(chances), {})
    cells = np.array([(site, item) for item, k in enumerate(items) for site in movers[k].sites]).T
    members = sparse.csr_array((np.ones(cells.shape[1]), tuple(cells)), (len(history.sites), len(items)))
    site_chances, others = movers.site_chances(chances), members.sum(axis=1) == 0
    level, sun = evidence.coefficients

    mean_kw = np.maximum(level.expected_kw @ members, 0.1 * history.load_kw @ members + 1e-3)
    of_level = _log_normal(mean_kw, np.sqrt(level.sd_kw**2 @ members) / mean_kw)
    # Generation that the head shows and no meter does is somewhere, and not a little everywhere.
    guessed_kw = history.guessed_pv_kw * ~others
    share = np.clip(guessed_kw.sum() / _ROOF_KW / len(items), _HIDDEN_PV_SHARE, 0.5)
    sunny_kw, sd_kw = (sun.expected_kw + guessed_kw) @ members, np.sqrt(sun.sd_kw**2 @ members)
    of_sun = (
        np.tile([1 - share, share], (len(items), 1)),
        np.column_stack([sunny_kw, sunny_kw - _ROOF_KW]),
        np.column_stack([sd_kw, np.hypot(sd_kw, _ROOF_SD_KW)]),
    )
    features = [
        _of_variance(evidence, members),
        *(
            Feature(*_of_coefficient(one, evidence, members, site_chances, others, offsets), *prior)
            for one, prior in ((level, of_level), (sun, of_sun))
        ),
    ]
    spurs = [spur for k in items if (spur := movers[k].spur)]
    prior = np.array([spur.chances(share) for spur, share in zip(spurs, wrong_shares[items], strict=True)])
    by_turn, parts = propagate(features, prior)
    by_turn += _MISLED * (prior - by_turn)
    found = list(chances)
    for k, spur, own in zip(items, spurs, by_turn, strict=True):
        found[k] = own[list(spur.turns)]
    hidden = zip(parts[2][0][:, 1].tolist(), (sunny_kw - parts[2][1][:, 1]).tolist(), strict=True)
    return Unmetered(found, dict(zip(items, hidden, strict=True)))


def _log_normal(mean: Floats, sd: Any) -> tuple[Floats, Floats, Floats]:
    weights, sd = np.exp(-(_KNOTS**2) / 2), np.broadcast_to(sd, mean.shape)[:, None].clip(0.05, 1.2)
    sizes = np.exp(sd * _KNOTS)
    sizes *= mean[:, None] / (sizes @ weights / weights.sum())[:, None]
    return np.tile(weights / weights.sum(), (len(mean), 1)), sizes, sizes * sd * np.diff(_KNOTS)[0] / 2


def _marks(per_kw: Floats, members: Any, sizes: Floats) -> Floats:
    """Readings x items and their turns. The customers on one lateral count by their sizes."""
    weights = members * (np.abs(sizes) + 1e-9)[:, None]
    weights = sparse.csr_array(weights / weights.sum(axis=0))
    return np.stack([one @ weights for one in per_kw], axis=2).reshape(per_kw.shape[1], -1)


def _of_coefficient(
    one: Coefficient, evidence: Evidence, members: Any, chances: Floats, others: Bools, offsets: Belief
) -> tuple[Floats, Floats]:
    residual, covariance = one.given(chances, others, evidence.turns)
    marks = _marks(one.per_kw, members, np.hypot(one.expected_kw, one.sd_kw))
    weighted = np.linalg.solve(covariance + one.design @ offsets.covariance @ one.design.T, marks)
    return marks.T @ weighted, (residual - one.design @ offsets.mean) @ weighted


def _of_variance(evidence: Evidence, members: Any) -> Feature:
    """The scatter's Wishart likelihood, to second order about the fit, with all other variances integrated out."""
    noise, history = evidence.noise, evidence.response.history
    causes, count = noise.causes, 3 * members.shape[1]
    own = (causes.kind == "load") & (members.sum(axis=1) > 0)[causes.site]
    usual = np.bincount(causes.site[own], noise.start[own], len(history.sites)).astype(float)
    marks = _marks(evidence.coefficients[0].per_kw, members, usual)
    # The others, in units of how far each may be from its fit.
    effects = np.hstack([marks, causes.effects[:, ~own] * np.sqrt(np.maximum(causes.variance, noise.start)[~own])])
    whiten = np.linalg.cholesky(noise.precision).T
    effects, owned = whiten @ effects, whiten @ (causes.effects[:, own] * np.sqrt(causes.variance[own]))
    surprise = whiten @ noise.scatter @ whiten.T - np.eye(len(whiten))
    # If the best fit is poor, the steps are worth less than their number.
    facts = _VARIANCE_FACTS * min(history.trend.facts, len(surprise) * (len(surprise) + 1) / (surprise**2).sum())
    normal = facts / 2 * (effects.T @ effects) ** 2
    pull = facts / 2 * (effects * ((surprise + owned @ owned.T) @ effects)).sum(axis=0)
    through = np.linalg.solve(normal[count:, count:] + np.eye(len(normal) - count), normal[count:, :count])
    normal, pull = normal[:count, :count] - normal[:count, count:] @ through, pull[:count] - pull[count:] @ through
    return Feature(normal, pull, *_log_normal(usual @ members, history.variance_sd))
