"""The verdict, in a few sentences and figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dssrecon.core.standards import CLEAR
from dssrecon.core.words import counted, joined, off_nominal, percent, place, volts
from dssrecon.reporting.source import Source
from dssrecon.reporting.thinning import Voltages
from dssrecon.reporting.trust import main_doubt
from dssrecon.reporting.words import moment
from dssrecon.results.outcome import FAIL, PASS

_USUAL_SHARE = 0.8
_USUAL_HOURS = 8


class Figure(NamedTuple):
    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Verdict:
    tone: str  # pass, doubt or fail
    headline: str
    settle_by: str | None
    paragraphs: list[str]
    figures: list[Figure]


def verdict(source: Source, voltages: Voltages | None) -> Verdict:
    summary, outcome = source.summary, source.outcome
    if not summary["solved"]:
        causes = [f"{status} ({count:,})" for status, count in source.snapshots.status.value_counts().items()]
        sentence = f"Nothing can be said about the voltages. The snapshots' status: {joined(causes)}."
        return Verdict("doubt", outcome["headline"], outcome["settle_by"], [sentence], [])

    extremes = {word: _extreme(source, word) for word in ("lowest", "highest")}
    shares = np.array([one["vm_volt"] / one["nominal_volt"] for one in extremes.values()])
    worst = list(extremes.values())[int(source.stress(shares).argmax())]
    paragraphs = [
        [*_causes(source)],
        [_time_outside(source), _worst_voltage(source, voltages, worst)],
        [*_unbalance(source), *_overload(source)],
        [main_doubt(source)],
    ]
    figures = [
        Figure(f"{word.capitalize()} at a customer", volts(one["vm_volt"]), off_nominal(one))
        for word, one in extremes.items()
    ]
    return Verdict(
        {PASS: "pass", FAIL: "fail"}.get(outcome["outcome"], "doubt"),
        outcome["headline"],
        outcome["settle_by"],
        [" ".join(sentences) for sentences in paragraphs if sentences],
        [*figures, *_other_figures(source)],
    )


def _extreme(source: Source, word: str) -> dict[str, Any]:
    if f"{word}_customer" in source.summary:
        return dict(source.summary[f"{word}_customer"])
    # The first format has only the buses' own.
    points, end = source.points[source.at_customer], "min" if word == "lowest" else "max"
    row = (points[f"vm_{end}_volt"] / points.nominal_volt).agg(f"idx{end}")
    point = dict(points.loc[row])
    customer = next(who[0] for who, rows in source.customer_points.items() if row in rows)
    return point | {
        "vm_volt": point[f"vm_{end}_volt"],
        "time": point[f"vm_{end}_time"],
        "customer": customer,
        "to_phase": 0,
    }


def _worst_voltage(source: Source, voltages: Voltages | None, worst: dict[str, Any]) -> str:
    times, band = source.snapshots.time, ""
    (row,) = np.flatnonzero(times == pd.Timestamp(worst["time"]))[:1]
    if voltages and source.banded and not source.between_phases:
        point = voltages.points == source.place[worst["bus"], worst["phase"]]
        band = "".join(
            f" ± {volts(half[point][0])}" for half in voltages.band_volt[np.flatnonzero(voltages.rows == row)]
        )
    return f"The worst voltage is {volts(worst['vm_volt'])}{band}, at {place(worst)}, on {moment(times.iloc[row])}."


def _causes(source: Source) -> Iterator[str]:
    limits, weeks = source.limits, source.weeks[source.weeks.verdict == FAIL]
    if "reason" in weeks:
        causes = {word: weeks.reason.str.contains(f"{word}:") for word in ("low", "high", "unbalance")}
    else:
        enough, lowest = 100 * limits.share - 1e-9, weeks.vm_min_volt / weeks.nominal_volt
        causes = {
            "low": (lowest < limits.lowest) | ((lowest < limits.low) & (weeks.within_percent < enough)),
            "high": weeks.vm_max_volt > limits.high * weeks.nominal_volt,
            "unbalance": weeks.unbalance_within_percent < enough,
        }
    counts = {word.replace("nce", "nced"): weeks.premises[rows].nunique() for word, rows in causes.items()}
    if found := [f"too {word} for {counted(count, 'customer')}" for word, count in counts.items() if count]:
        yield f"By the estimate, the voltage is {joined(found)}."
    if not source.weighed:
        return
    chance, customer = source.outcome.get("fail_probability"), source.customers.iloc[0]
    if chance and CLEAR <= chance <= 1 - CLEAR:
        yield f"The probability that any customer fails is {100 * chance:.0f} %."
    if customer.outcome != PASS:
        yield f"The worst is customer {customer.customer} ({customer.likely_reason})."
    if customer.outcome == FAIL and not found:
        yield "The estimate alone passes, but it is smoother than real loads and a real supply are."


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
        return f"The estimate stays within {span} at every customer."
    time = "the time" if source.summary["solved"] == source.summary["snapshots"] else "the time solved"
    sentence = f"At least one customer is outside {span} for {percent(share)} of {time}{_usual_hours(source)}."
    weeks = source.weeks
    strays = weeks[(weeks.within_percent < 100) | (weeks.verdict == "fail")].drop_duplicates("premises")
    if brief := len(strays) - source.summary["customers_failing"]:
        allowed = f"{100 * (1 - limits.share):.0f} % of a week"
        sentence += f" For {counted(brief, 'customer')} that is brief enough, as the standard allows {allowed}."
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


def _overload(source: Source) -> Iterator[str]:
    branches, worst = source.branches, source.summary["worst_loading"]
    if overloaded := int((branches.loading_max_percent > 100).sum()):
        which = "One branch is overloaded" if overloaded == 1 else f"There are {overloaded:,} overloaded branches"
        yield f"{which}: {worst['element']} reaches {worst['percent']:,.1f} % of its rating."
    if "loading_peak_high_percent" in branches:
        maybe = branches[(branches.loading_peak_high_percent > 100) & (branches.loading_max_percent <= 100)]
        if len(maybe):
            name = maybe.element.iloc[int(maybe.loading_peak_high_percent.argmax())]
            noun = "more branch" if overloaded else "branch"
            which = name if len(maybe) == 1 else f"{counted(len(maybe), noun, noun + 'es')}, above all {name}"
            yield f"The true peak may overload {which}."


def _other_figures(source: Source) -> Iterator[Figure]:
    summary, weeks = source.summary, source.weeks
    worst = summary["worst_loading"]
    if not worst:
        yield Figure("Peak loading", "Unknown", "no branch has a rating")
    elif "peak_percent" in worst:
        detail = f"{worst['peak_low_percent']:,.0f} to {worst['peak_high_percent']:,.0f} %, {worst['peak_element']}"
        yield Figure("Likely peak loading", f"{worst['peak_percent']:,.0f} %", detail)
    else:
        yield Figure("Peak loading", f"{worst['percent']:,.1f} %", worst["element"])
    if np.isfinite(unbalance := weeks.unbalance_max_percent.max()):
        detail = "at a customer's bus"
        if "unbalance_max_high_percent" in weeks:
            low, high = weeks.unbalance_max_low_percent.max(), weeks.unbalance_max_high_percent.max()
            detail = f"by the estimate; likely {low:.2f} to {high:.2f} %"
        yield Figure("Peak unbalance", f"{unbalance:.2f} %", detail)
    share = f"{percent(100 * summary['loss_kwh'] / summary['load_kwh'])} of the load" if summary["load_kwh"] > 0 else ""
    yield Figure("Losses", f"{summary['loss_kwh']:,.{0 if summary['loss_kwh'] >= 100 else 1}f} kWh", share)
