"""What the readings' movement, their level and their part that follows the sun say, on one guess at the network.

Each is linear in the offsets: each section's impedance, each ratio, and each reading's gain, as shares over the record.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Bools, Floats
from dssrecon.studies.calibrate.causes import effect, mean_per_kva, unread_causes
from dssrecon.studies.calibrate.noise import fit_noise, mean_residual
from dssrecon.studies.calibrate.response import Response
from dssrecon.studies.calibrate.sections import Ratio, Section
from dssrecon.studies.calibrate.trend import FACTS_IN_A_STEP, LEVEL, SUN

# Lasting errors, as shares. A customer's mean load strays by its `History.load_sd`.
_ROOF_SD, _SUNNY_LOAD_SD, _PLANT_SD = 0.25, 0.3, 0.3
_REACTIVE_SD, _POWER_METER_SD = 0.1, 0.005
# The common causes' lasting errors, in their standard deviations from step to step.
_COMMON_SD = {"level": (2.0, 2.0), "sky": (1.0, 5.0), "level of Q": (10.0, 10.0), "inverters": (2.0, 10.0)}
_SOURCE_SD_PU = np.array([0.01, 0.01, 0.02])
_LEAST_NOISE_SHARE = 0.1


class Normal(NamedTuple):
    """A log-likelihood of x: pull' x - x' matrix x / 2."""

    matrix: Floats
    pull: Floats


@dataclass(frozen=True)
class Coefficient:
    """The readings' level, or their part that follows the sun: `residual` is `design` x the offsets, plus errors."""

    residual: Floats
    design: Floats
    covariance: Floats  # of all errors but those in the power of sites that no meter reads
    # By site: that power as it was expected, its standard deviation, and turns x readings x sites of its effect.
    expected_kw: Floats
    sd_kw: Floats
    per_kw: Floats

    def given(self, chances: Floats, counted: Bools, turns: Floats) -> tuple[Floats, Floats]:
        """The residual and covariance with the `counted` sites on each turn by its chance, and the others on none.

        `turns` marks those on which they were expected.
        """
        mean, was = (np.einsum("trs,st->rs", self.per_kw, one) for one in (chances, turns))
        residual = self.residual + (was - mean * counted) @ self.expected_kw
        spread = np.sqrt((self.expected_kw**2 + self.sd_kw**2) * counted * chances.T)[:, None] * self.per_kw
        mean_kw = mean * self.expected_kw * counted
        return residual, self.covariance + (spread @ spread.mT).sum(axis=0) - mean_kw @ mean_kw.T


class Evidence:
    def __init__(
        self, response: Response, chances: Floats, sections: Sequence[Section], ratios: Sequence[Ratio], offsets: Floats
    ) -> None:
        """`chances` is sites x turns, and `offsets` are those that the response's network has."""
        self.response, history = response, response.history
        self.turns = np.eye(3)[response.site_turns]
        self._chances = chances
        causes = unread_causes(history, response.per_kva, response.per_source, chances)
        self.noise = noise = fit_noise(
            history,
            history.values - response.expected,
            mean_residual(history.values, response.estimated, response.expected),
            causes,
            effect(response.per_kva_now, history.along),
            np.isin(causes.kind, ("load", "reactive", "even")),
        )
        effects, currents, owner = response.of_sections(sections)
        shape = (len(owner), len(offsets))
        to_offsets = sparse.csr_array((1 / (1 + offsets[owner]), (range(len(owner)), owner)), shape)

        # The currents are those of the power that is read, which the other loads' noise has no part in.
        moving = history.trend.movement(currents) * np.sqrt(noise.weights[:, None])
        pulls = noise.precision @ effects
        weight = FACTS_IN_A_STEP * np.isfinite(history.values).mean()
        matrix = weight * to_offsets.T @ ((effects.T @ pulls) * (moving.T @ moving)) @ to_offsets
        pull = weight * ((noise.movement * np.sqrt(noise.weights[:, None])) @ pulls * moving).sum(axis=0) @ to_offsets
        self.movement = Normal(matrix, pull + matrix @ offsets)

        level_volt = response.level * history.readings.is_voltage
        scales = np.zeros((len(level_volt), len(offsets)))
        scales[:, -len(level_volt) :] = np.diag(level_volt)
        for column, ratio in enumerate(ratios, len(sections)):
            scales[list(ratio.readings), column] = level_volt[list(ratio.readings)] / (1 + offsets[column])
        of_residual, of_currents = (history.trend.coefficients(one) for one in (noise.filled, currents))
        self.coefficients = []
        for which in (LEVEL, SUN):
            design = (effects * of_currents[which]) @ to_offsets + scales * (which == LEVEL)
            self.coefficients.append(self._coefficient(which, of_residual[which] + design @ offsets, design))

    def whole(self, chances: Floats) -> Normal:
        """All of it, with the sites on each turn by its chance."""
        matrix, pull = self.movement
        for one in self.coefficients:
            residual, covariance = one.given(chances, np.ones(len(chances), bool), self.turns)
            weighted = np.linalg.solve(covariance, one.design)
            matrix, pull = matrix + one.design.T @ weighted, pull + residual @ weighted
        return Normal(matrix, pull)

    def _coefficient(self, which: int, residual: Floats, design: Floats) -> Coefficient:
        response, history, noise = self.response, self.response.history, self.noise
        load_kw, unread = history.load_kw, ~history.has_p
        of_power = history.trend.coefficients(history.s_kva)[which]
        sunny_kw = np.hypot(_ROOF_SD * history.pv_kw, _SUNNY_LOAD_SD * load_kw)
        sd_kw = np.hypot(history.load_sd * load_kw if which == LEVEL else sunny_kw, _PLANT_SD * history.plant_kw) + 1e-3

        causes = unread_causes(history, response.per_kva, response.per_source, self._chances)
        lasting = np.zeros(len(causes.kind))
        for kind, sds in _COMMON_SD.items():
            lasting[causes.kind == kind] = sds[which] ** 2
        lasting[causes.kind == "source"] = _SOURCE_SD_PU**2
        # What a meter of several sites leaves open, and Q.
        own = np.where(causes.kind == "reactive", _REACTIVE_SD * np.abs(load_kw)[causes.site], 0.0)
        own += np.where(causes.kind == "load", (sd_kw * ~unread)[causes.site], 0.0)
        lasting += causes.chance * own**2
        lasting[causes.kind == "meter"] = (_POWER_METER_SD * np.abs(history.covers @ of_power)) ** 2

        head_kw = _POWER_METER_SD * np.abs(effect(mean_per_kva(response.per_kva, self._chances), of_power[None])[:, 0])
        floor = _LEAST_NOISE_SHARE**2 * history.noise + (head_kw * ~history.readings.is_voltage) ** 2
        covariance = noise.covariance * min(history.trend.variance[which], 1e4) + np.diag(floor)
        covariance += (causes.effects * lasting) @ causes.effects.T
        per_kw = (response.per_kva * (history.slope.conj() if which == LEVEL else 1)).real
        return Coefficient(residual, design, covariance, of_power.real * unread, sd_kw * unread, per_kw)
