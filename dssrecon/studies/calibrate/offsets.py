"""Impedances, ratios and gains: their posterior, and the few of them that are clear enough to change."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.calibration import Record
from dssrecon.core.case import Case
from dssrecon.studies.calibrate.evidence import Normal
from dssrecon.studies.calibrate.history import History
from dssrecon.studies.calibrate.sections import Ratio, Section

TYPE, SECTION, RATIO, GAIN, HEAD_GAIN = "cable type", "impedance", "ratio", "gain", "head gain"
# The head is the reference for the others' gains, to this share of its stated accuracy, unless many contradict it.
_HEAD_GAIN_SHARE = 0.2
_TAIL_DEGREES = 4
# A ratio that is off at all is not drawn back toward its record.
_RATIO_TAIL = 20.0
_STATED_WEIGHT = 1.0
_PASSES = 8
# In standard deviations of its posterior: how far from the record a value must be to take its place.
CLEAR_SIGMAS = {TYPE: 2.0, SECTION: 3.0, RATIO: 3.0}
_LEAST_FACTOR = 0.1
# Sections whose marks on the readings are correlated this much may be taken for each other.
_ALIKE = 0.7


class Trust(NamedTuple):
    """How far the records may be off, before the readings. The meters correct each of these."""

    wrong_phase_percent: float = 20.0
    impedance_percent: float = 25.0
    ratio_percent: float = 2.5

    @classmethod
    def of(cls, case: Case) -> "Trust":
        """With no meter to check them by, the records stay as trusted as in any run."""
        usual = cls(0.0, 0.0, 0.0) if case.sensors is None else cls()
        return usual._replace(**{name: own for name in cls._fields if (own := getattr(case, name)) is not None})


@dataclass(frozen=True)
class Belief:
    mean: Floats
    covariance: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def fixed(self, which: int, value: float = 0.0) -> "Belief":
        """Given the value of one."""
        column = self.covariance[which]
        gain = column / max(column[which], 1e-300)
        mean = self.mean + gain * (value - self.mean[which])
        mean[which] = value
        return Belief(mean, self.covariance - np.outer(gain, column))


class Unknowns:
    """The cable types, and then the offsets, of which a section's is only its own part beside its type's."""

    def __init__(self, history: History, sections: Sequence[Section], ratios: Sequence[Ratio], trust: Trust) -> None:
        self.sections, self.ratios, case = sections, ratios, history.problem.case
        self.types = [name for name in dict.fromkeys(one.type for one in sections) if name]
        counts = {TYPE: len(self.types), SECTION: len(sections), RATIO: len(ratios)}
        self.kind = np.r_[np.repeat(list(counts), list(counts.values())), np.where(history.at_head, HEAD_GAIN, GAIN)]
        of_type = np.array([[one.type == name for name in self.types] for one in sections], float)
        of_type = sparse.csr_array(of_type.reshape(len(sections), len(self.types)))
        of_type.resize(count := len(self.kind) - len(self.types), len(self.types))
        self.to_offsets = sparse.hstack([of_type, sparse.eye_array(count)], format="csr")

        percents = {
            TYPE: trust.impedance_percent / 2**0.5,
            SECTION: trust.impedance_percent / 2**0.5,
            RATIO: trust.ratio_percent,
            GAIN: case.sensor_gain_percent,
            HEAD_GAIN: _HEAD_GAIN_SHARE * case.head_voltage_percent,
        }
        self.stated = np.array([percents[kind] / 100 for kind in self.kind]) ** 2 + 1e-14

    def variances(self, normal: Normal) -> Floats:
        """The prior's, as the evidence has them: a scale for each kind, and Student's t about it."""
        scale, tail = np.ones((2, len(self.kind)))
        for _ in range(_PASSES):
            variance = self.stated * scale * tail
            belief = self.belief(normal, variance)
            squares, left = belief.mean**2 / self.stated, belief.sd**2 / self.stated
            for own in (self.kind == kind for kind in (TYPE, SECTION, GAIN)):
                seen = (1 - left / (scale * tail))[own].sum()
                scale[own] = ((squares / tail)[own].sum() + _STATED_WEIGHT) / (seen + _STATED_WEIGHT)
            tail = (_TAIL_DEGREES + (squares + left) / scale) / (_TAIL_DEGREES + 1)
            tail[self.kind == RATIO] = 1 + _RATIO_TAIL * squares[self.kind == RATIO]
        return np.asarray(self.stated * scale * tail)

    def belief(self, normal: Normal, variance: Floats) -> Belief:
        scaled = sparse.csr_array(self.to_offsets * np.sqrt(variance))
        covariance = np.linalg.inv(scaled.T @ normal.matrix @ scaled + np.eye(len(variance)))
        mean = np.sqrt(variance) * (covariance @ (normal.pull @ scaled))
        return Belief(mean, covariance * np.sqrt(np.outer(variance, variance)))

    def of_type(self, belief: Belief, clear: Belief, name: str) -> tuple[float, float]:
        """The mean offset of a cable type's sections, but for those that are off by themselves; and its doubt."""
        own = np.array([one.type == name for one in self.sections])
        usual = own & (clear.mean[self.kind == SECTION] == 0)
        weights = self.to_offsets[np.flatnonzero(usual if usual.any() else own)].mean(axis=0)
        return float(weights @ belief.mean), float(np.sqrt(weights @ belief.covariance @ weights))

    def rivals(self, belief: Belief, variance: Floats, number: int) -> Floats:
        """By section: the chance that it is the one that is off, where the fit has put that on this one."""
        (own,) = np.nonzero(self.kind == SECTION)
        variance, more = variance[own], max(variance[own[number]] - np.median(variance[own]), 0)
        # What one more offset would explain, once this section is trusted like any other.
        matrix = np.diag(1 / variance) - belief.covariance[np.ix_(own, own)] / np.outer(variance, variance)
        pull, column = belief.mean[own] / variance, matrix[number]
        gain = column * more / max(1 - more * column[number], 1e-12)
        pull, matrix = pull + gain * pull[number], matrix + np.outer(gain, column)
        size = np.maximum(np.diag(matrix), 1e-12)
        alike = (matrix[number] > _ALIKE * np.sqrt(size * size[number])) & (pull > -size)
        return np.asarray(softmax(np.where(alike | (own == own[number]), pull**2 / size / 4, -np.inf)))

    def offsets(self, values: Floats) -> Floats:
        return np.asarray(np.maximum(self.to_offsets @ values, _LEAST_FACTOR - 1))

    def of_kinds(self, *kinds: str) -> Bools:
        """By offset."""
        return np.isin(self.kind[len(self.types) :], kinds)

    def clear(self, belief: Belief, records: Mapping[str, Record], frozen: Collection[str]) -> Belief:
        """Put the least clear back to its record, which may make another clearer, until all that are left are clear."""
        for which in np.flatnonzero(np.isin(self.kind, list(frozen))).tolist():
            belief = belief.fixed(which)
        least: Any = np.array([CLEAR_SIGMAS.get(kind, 0.0) * (kind not in frozen) for kind in self.kind])
        (ratios,) = np.nonzero(self.kind == RATIO)
        read = ratios[[bool(one.readings) for one in self.ratios]] if self.ratios else ratios
        wrong = np.abs(belief.mean[read]) > least[read] * belief.sd[read]
        if wrong.sum() > max(len(read) / 2, 1):  # then the records of the others are worth no more than their fit
            least[read] = 0
        while (open_ := np.flatnonzero(least)).size:
            clearness = np.abs(belief.mean[open_]) / (belief.sd[open_] * least[open_] + 1e-300)
            if clearness.min() >= 1:
                break
            belief, least[open_[clearness.argmin()]] = belief.fixed(open_[clearness.argmin()]), 0
        for which, ratio in zip(ratios.tolist(), self.ratios, strict=True):
            tap, found = records[ratio.names[0]].tap, belief.mean[which]
            if tap and tap.step > 2 * CLEAR_SIGMAS[RATIO] * belief.sd[which] and abs(found) > 1e-9:
                sign = tap.sign * ratio.sign
                value = tap.value + tap.step * round(tap.value * ((1 + found) ** sign - 1) / tap.step)
                at_position = (value / tap.value) ** sign - 1
                near = abs(at_position - found) < CLEAR_SIGMAS[RATIO] * belief.sd[which]
                belief = (
                    belief.fixed(which, at_position) if near and tap.least - 1e-6 < value < tap.most + 1e-6 else belief
                )
        return Belief(np.where(np.abs(belief.mean) < 1e-9, 0, belief.mean), belief.covariance)
