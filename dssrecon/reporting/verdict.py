"""The verdict, in a few sentences and figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from dssrecon.reporting.source import Source
from dssrecon.reporting.thinning import Voltages
from dssrecon.reporting.trust import close_calls, main_doubt, too_short
from dssrecon.reporting.words import counted, joined, moment, percent, volts

_USUAL_SHARE = 0.8
_USUAL_HOURS = 8


class Figure(NamedTuple):
    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Verdict:
    tone: Literal["pass", "doubt", "fail"]
    headline: str
    paragraphs: list[str]
    figures: list[Figure]


@dataclass(frozen=True)
class _Extreme:
    """The lowest or the highest voltage of any customer, against that customer's nominal."""

    word: str
    point: "pd.Series[Any]"
    vm_volt: float
    time: pd.Timestamp
    band_volt: float | None

    @property
    def share(self) -> float:
        return float(self.vm_volt / self.point.nominal_volt)

    @property
    def figure(self) -> Figure:
        side = "above" if self.share >= 1 else "below"
        detail = f"{100 * abs(self.share - 1):.1f} % {side} {self.point.nominal_volt:,.0f} V"
        return Figure(f"{self.word} at a customer", volts(self.vm_volt), detail)

    @property
    def sentence(self) -> str:
        band = "" if self.band_volt is None else f" ± {volts(self.band_volt)}"
        phase = f", phase {self.point.phase}" if self.point.phase else ""
        return (
            f"The worst voltage is {volts(self.vm_volt)}{band}, at bus {self.point.bus}{phase}, on {moment(self.time)}."
        )


def verdict(source: Source, voltages: Voltages | None) -> Verdict:
    summary, name = source.summary, source.limits.name
    if not summary["solved"]:
        causes = [f"{status} ({count:,})" for status, count in source.snapshots.status.value_counts().items()]
        sentence = f"Nothing can be said about the voltages. The snapshots' status: {joined(causes)}."
        return Verdict("doubt", "No snapshot was solved, so there is no verdict.", [sentence], [])

    extremes = [_extreme(source, voltages, which) for which in ("min", "max")]
    worst = extremes[int(source.stress(np.array([one.share for one in extremes])).argmax())]
    failing, customers = summary["customers_failing"], summary["customers"]
    overloaded = int((source.branches.loading_max_percent > 100).sum())
    whole = summary["solved"] == summary["snapshots"]
    tone: Literal["pass", "doubt", "fail"]
    if failing == customers > 1:
        tone, headline = "fail", f"All {customers:,} customers fail {name}."
    elif failing:
        tone = "fail"
        headline = f"{failing:,} of {counted(customers, 'customer')} {'fails' if failing == 1 else 'fail'} {name}."
    else:
        tone = "pass" if whole and not (overloaded or close_calls(source) or too_short(source)) else "doubt"
        everyone = "The one customer meets" if customers == 1 else f"All {customers:,} customers meet"
        headline = f"{everyone} {name}{'' if whole else ' in the snapshots that were solved'}."
    paragraphs = [
        [*_causes(source), _time_outside(source), worst.sentence],
        [*_unbalance(source), *_overload(source, overloaded)],
        [main_doubt(source)],
    ]
    figures = [*(one.figure for one in extremes), *_other_figures(source)]
    return Verdict(tone, headline, [" ".join(sentences) for sentences in paragraphs if sentences], figures)


def _extreme(source: Source, voltages: Voltages | None, which: str) -> _Extreme:
    points = source.points[source.at_customer]
    share = points[f"vm_{which}_volt"] / points.nominal_volt
    place = int(points.index[int(share.argmin() if which == "min" else share.argmax())])
    point = source.points.iloc[place]
    time, band_volt = point[f"vm_{which}_time"], None
    if voltages and source.banded:
        (rows,) = np.nonzero(source.snapshots.time.iloc[voltages.rows] == time)
        band_volt = float(voltages.band_volt[rows[0], voltages.points == place][0]) if rows.size else None
    return _Extreme("Lowest" if which == "min" else "Highest", point, point[f"vm_{which}_volt"], time, band_volt)


def _causes(source: Source) -> Iterator[str]:
    limits, weeks = source.limits, source.weeks[source.weeks.verdict == "fail"]
    enough = 100 * limits.share - 1e-9
    lowest = weeks.vm_min_volt / weeks.nominal_volt
    causes = {
        "too low": (lowest < limits.lowest) | ((lowest < limits.low) & (weeks.within_percent < enough)),
        "too high": weeks.vm_max_volt > limits.high * weeks.nominal_volt,
        "too unbalanced": weeks.unbalance_within_percent < enough,
    }
    counts = {word: len(weeks[rows].drop_duplicates("premises")) for word, rows in causes.items()}
    found = {word: count for word, count in counts.items() if count}
    if len(found) == 1:
        yield f"{'Its' if len(set(weeks.premises)) == 1 else 'Their'} voltage is {next(iter(found))}."
    elif found:
        yield f"The voltage is {joined([f'{word} for {count:,}' for word, count in found.items()])} of them."


def _unbalance(source: Source) -> Iterator[str]:
    if (source.weeks.unbalance_within_percent < 100).any():
        peak = source.weeks.iloc[int(source.weeks.unbalance_max_percent.argmax())]
        time = source.snapshots.time.iloc[int(source.snapshots.unbalance_max_percent.argmax())]
        yield f"Unbalance peaks at {peak.unbalance_max_percent:.2f} % at bus {peak.bus} on {moment(time)}."


def _time_outside(source: Source) -> str:
    limits, nominal, share = source.limits, source.nominal_volt, source.summary["outside_limits_percent"]
    span = f"{100 * limits.low:g} to {100 * limits.high:g} % of nominal"
    if nominal:
        span = f"{round(limits.low * nominal, 1):,g} to {round(limits.high * nominal, 1):,g} V"
    if not share:
        return f"Every customer stays within {span}."
    time = "the time" if source.summary["solved"] == source.summary["snapshots"] else "the time solved"
    sentence = f"At least one customer is outside {span} for {percent(share)} of {time}{_usual_hours(source)}."
    weeks = source.weeks
    strays = weeks[(weeks.within_percent < 100) | (weeks.verdict == "fail")].drop_duplicates("premises")
    if brief := len(strays) - source.summary["customers_failing"]:
        allowed, verb = f"{100 * (1 - limits.share):.0f} % of a week", "passes" if brief == 1 else "pass"
        sentence += f" The standard allows dips for {allowed}, so {counted(brief, 'customer')} with short dips {verb}."
    return sentence


def _usual_hours(source: Source) -> str:
    """The shortest part of the day that holds most of the trouble, if there is a pattern."""
    time = source.snapshots.time[source.snapshots.customers_outside > 0]
    if time.dt.date.nunique() < 3 or source.summary["step_s"] > 3600:
        return ""
    by_hour = np.bincount(time.dt.hour, minlength=24)
    for hours in range(1, _USUAL_HOURS + 1):
        held = np.convolve(np.tile(by_hour, 2), np.ones(hours), "valid")[:24]
        if held.max() >= _USUAL_SHARE * len(time):
            return f", mostly between {held.argmax():02}:00 and {(held.argmax() + hours) % 24:02}:00"
    return ""


def _overload(source: Source, overloaded: int) -> Iterator[str]:
    if overloaded:
        worst = source.summary["worst_loading"]
        which = "One branch is overloaded" if overloaded == 1 else f"There are {overloaded:,} overloaded branches"
        yield f"{which}: {worst['element']} reaches {worst['percent']:,.1f} % of its rating."


def _other_figures(source: Source) -> Iterator[Figure]:
    summary = source.summary
    if worst := summary["worst_loading"]:
        yield Figure("Peak loading", f"{worst['percent']:,.1f} %", worst["element"])
    else:
        yield Figure("Peak loading", "Unknown", "no branch has a rating")
    if np.isfinite(unbalance := source.snapshots.unbalance_max_percent.max()):
        yield Figure("Peak unbalance", f"{unbalance:.2f} %", "at a customer's bus")
    share = f"{percent(100 * summary['loss_kwh'] / summary['load_kwh'])} of the load" if summary["load_kwh"] > 0 else ""
    yield Figure("Losses", f"{summary['loss_kwh']:,.{0 if summary['loss_kwh'] >= 100 else 1}f} kWh", share)
