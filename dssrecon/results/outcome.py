"""A feeder's outcome, which is pass, fail or cannot tell, and each customer's."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.schedule import GAP, OK
from dssrecon.core.standards import CLEAR, Limits
from dssrecon.core.words import counted, joined, percent
from dssrecon.results.periods import WEEK_S

PASS, FAIL, CANNOT_TELL = "pass", "fail", "cannot tell"
# More of a week than this, missing, could hold a whole failure unseen.
_MOST_GAPS = 0.05
_WORST: dict[str, np.ufunc] = {
    **dict.fromkeys(("vm_min_volt", "within_percent"), np.fmin),
    **dict.fromkeys(("vm_max_volt", "unbalance_max_percent", "fail_probability"), np.fmax),
}


@dataclass(frozen=True)
class Evidence:
    """What was measured, and by which method it was weighed."""

    measured: Collection[str]  # at the head, as `Problem.measured`
    sensors: Collection[Mapping[str, Any]]  # as in feeder.json
    balanced: bool
    gives_bands: bool


def outcomes(rows: Mapping[str, Any] | pd.DataFrame) -> Any:
    """For rows of limits.csv. With no probability, nothing is a clear pass."""
    if "fail_probability" not in rows:
        return np.where(rows["verdict"] == FAIL, FAIL, CANNOT_TELL).astype(object)
    clear = [rows["fail_probability"] < CLEAR, rows["fail_probability"] > 1 - CLEAR]
    return np.select(clear, [PASS, FAIL], CANNOT_TELL).astype(object)


def worst_first(weeks: pd.DataFrame, limits: Limits) -> pd.DataFrame:
    """By the probability of failing, and then by the least margin, as a share of what the standard allows."""
    return weeks.take(_worst_order(_arrays(weeks), limits))


def _arrays(frame: pd.DataFrame) -> dict[str, Any]:
    """On tables this small, pandas takes ten times as long as NumPy."""
    return {str(name): column.to_numpy() for name, column in frame.items() if name != "week_start"}


def _worst_order(weeks: Mapping[str, Any], limits: Limits) -> Any:
    nominal_volt = weeks["nominal_volt"]
    low = weeks.get("low_margin_volt", weeks["vm_min_volt"] - limits.low * nominal_volt)
    high = weeks.get("high_margin_volt", limits.high * nominal_volt - weeks["vm_max_volt"])
    unbalance = weeks.get("unbalance_margin_percent", np.nan) / (limits.unbalance_percent or np.nan)
    margin = np.fmin(np.minimum(low / (1 - limits.low), high / (limits.high - 1)) / nominal_volt, unbalance)
    chance = weeks.get("fail_probability", weeks["verdict"] == FAIL).astype(float)
    # Among the clear cases, what is left of the probability is noise.
    return np.lexsort([margin, -chance.clip(CLEAR - 1e-9, 1 - CLEAR + 1e-9)])


def by_premises(weeks: pd.DataFrame, limits: Limits) -> pd.DataFrame:
    """A row for each customer, worst first, with the worst of its contracts and weeks."""
    rows = _arrays(weeks)
    order = _worst_order(rows, limits)
    codes, names = pd.factorize(rows["premises"][order])
    # Customer by customer, and each one's worst row first.
    order, starts = order[np.argsort(codes, kind="stable")], np.searchsorted(np.sort(codes), np.arange(len(names)))

    def each(pick: np.ufunc, values: Any) -> Any:
        return pick.reduceat(values[order], starts)

    first = np.minimum.reduceat(order, starts)
    figures = {"premises": names}
    figures |= {
        name: rows[name][first] for name in ("customer", "meter", "bus", "phases", "nominal_volt") if name in rows
    }
    figures |= {name: each(pick, rows[name]) for name, pick in _WORST.items() if name in rows}
    figures["verdict"] = np.where(each(np.maximum, rows["verdict"] == FAIL), FAIL, PASS).astype(object)
    figures["has_pv"] = each(np.maximum, rows["kind"] != "load")
    for name in (name for name in ("reason", "likely_reason") if name in rows):
        texts = np.append(rows[name][order], "")
        figures[name] = texts[
            np.minimum.reduceat(np.where(texts[:-1] != "", np.arange(len(order)), len(order)), starts)
        ]
    return pd.DataFrame(figures | {"outcome": outcomes(figures)})


def outcome(
    weeks: pd.DataFrame,
    snapshots: pd.DataFrame,
    step_s: float,
    limits: Limits,
    evidence: Evidence,
    chance: float | None = None,
) -> dict[str, Any]:
    """The keys of run.json's summary that say it.

    `chance` is the probability that any customer fails. Theirs do not tell it, since they share much of their error.
    """
    customers = by_premises(weeks, limits)
    weighed = "fail_probability" in customers
    failing, doubtful = (customers[customers.outcome == word] for word in (FAIL, CANNOT_TELL))
    suspects = doubtful if len(doubtful) else customers
    holes = dict(_holes(snapshots, step_s, limits))
    standard = _standard(weeks, limits)
    steps = list(holes.values())

    if customers.empty:
        word, text = CANNOT_TELL, "no snapshot was solved"
    elif len(failing):
        word, text = FAIL, f"{_some(len(failing), len(customers))} fail{'s' * (len(failing) == 1)} {standard}"
        text += f", and {len(doubtful):,} more may" if weighed and len(doubtful) else ""
        steps = [_measurement(doubtful, evidence)] if weighed and len(doubtful) else []
    elif not weighed:
        word, text = CANNOT_TELL, f"the estimate shows no failure of {standard}, but its doubt is not known"
        steps.insert(0, "run the case again" if evidence.gives_bands else "use --method refined")
    elif chance is not None and chance > 1 - CLEAR:
        word, text = FAIL, f"at least one customer fails {standard}, and {len(doubtful):,} of {len(customers):,} may"
        steps = [_measurement(suspects, evidence)]
    elif len(doubtful) or (chance or 0) >= CLEAR:
        who = _some(len(doubtful), len(customers)) if len(doubtful) else "a customer"
        word, text = CANNOT_TELL, f"{who} may fail {standard}"
        steps.insert(0, _measurement(suspects, evidence))
    elif holes:
        word, text = CANNOT_TELL, f"no customer fails {standard} in what was solved, but {joined(list(holes))}"
    else:
        word, text = PASS, f"{_some(len(customers), len(customers))} meet{'s' * (len(customers) == 1)} {standard}"
    worst, which = customers[:1].to_dict("records"), "likely_reason" if weighed else "reason"
    goal = "it" if word != FAIL else "the rest" if len(failing) else "who"
    caveat = " The paper's method cannot weigh doubt." if len(customers) and not evidence.gives_bands else ""
    if word == FAIL and too_short(limits, len(snapshots) * step_s):
        caveat += " This rests on under a week of readings."
    return {
        "outcome": word,
        "headline": f"{word.capitalize()}: {text}.{caveat}",
        "settle_by": f"To settle {goal}, {', and '.join(steps)}." if steps else None,
        "fail_probability": chance,
        "reason": next((f"{row['customer']}, {why}" for row in worst if (why := row.get(which))), None),
        "customers_clearly_failing": len(failing) if weighed else None,
        "customers_in_doubt": len(doubtful) if weighed else None,
    }


def _some(count: int, customers: int) -> str:
    if count < customers:
        return f"{count:,} of {customers:,} customers"
    return "the one customer" if customers == 1 else f"all {customers:,} customers"


def too_short(limits: Limits, span_s: float) -> bool:
    # A week with a clock change in it may be an hour short.
    return limits.share < 1 and span_s < WEEK_S - 3600


def _standard(weeks: pd.DataFrame, limits: Limits) -> str:
    levels = [f"{volt:,.0f}" for volt in np.unique(weeks.nominal_volt.round())]
    return f"{limits.name} at {joined(levels)} V" if 0 < len(levels) < 4 else limits.name


def _holes(snapshots: pd.DataFrame, step_s: float, limits: Limits) -> Iterator[tuple[str, str]]:
    """What keeps a run from passing, whatever its voltages are, and the remedy."""
    if failed := int((~snapshots.status.isin([OK, GAP])).sum()):
        yield f"{counted(failed, 'snapshot')} did not solve", "check the model and the readings where it does not solve"
    gaps, window = snapshots.status == GAP, min(len(snapshots), max(round(WEEK_S / step_s), 1))
    if (share := gaps.rolling(window).mean().max()) > _MOST_GAPS:
        span = "the run" if window == len(snapshots) else "a week"
        yield f"{percent(100 * share)} of {span} has no head reading", "fill the gaps in the head's readings"
    if too_short(limits, len(snapshots) * step_s):
        yield "the standard judges whole weeks", "give a whole week of readings"


def _measurement(doubtful: pd.DataFrame, evidence: Evidence) -> str:
    """The source's voltage is the largest doubt, then the share of each phase, and then the single homes."""
    wanted = []
    meters = {(one["bus"], one["phase"]) for one in evidence.sensors if one["quantity"] == "vm_volt"}
    if not meters and not any(name.endswith("vm_volt") for name in evidence.measured):
        wanted.append("the head's voltage")
    elif not evidence.balanced and "vm_volt" in evidence.measured and "phase_vm_volt" not in evidence.measured:
        wanted.append("the head's voltage by phase")
    if not evidence.balanced and "phase_p_kw" not in evidence.measured:
        wanted.append("the head's power by phase")
    if wanted:
        return f"measure {joined(wanted)}"
    rows: list[Mapping[Any, Any]] = [*doubtful.to_dict("records")]
    unread = [
        row
        for row in rows
        if (row["bus"], 0) not in meters and any((row["bus"], int(phase)) not in meters for phase in row["phases"])
    ]
    row = (unread or rows)[0]
    what = "a voltage meter" if unread else "a power-quality recorder, beside its meter,"
    return f"put {what} at customer {row['customer']} (bus {row['bus']})"
