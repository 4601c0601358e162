"""How far to trust the result: what was assumed, and what is missing."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dssrecon.reporting.source import Source
from dssrecon.reporting.words import counted, duration, percent, volts

_TAIL = 0.05  # the chance beyond each edge of the 90 % band
_WEEK_S = 7 * 24 * 3600
_NOTABLE_BASE = 0.02
_SOLVERS = {"opendss": "OpenDSS"}


def main_doubt(source: Source) -> str:
    """What belongs beside the verdict itself."""
    summary = source.summary
    sentences = ["The voltages are reconstructed, not measured."]
    if not source.banded:
        sentences.append("The paper's method gives no uncertainty band, and assumes the source voltage.")
    elif close := close_calls(source):
        sentences.append(
            f"For {counted(close, 'passing customer')}, the uncertainty band reaches beyond a limit at times."
        )
    elif not summary["customers_failing"]:
        sentences.append("The uncertainty band stays within the limits too.")
    if summary["failed"]:
        sentences.append(f"Of the snapshots, {summary['failed']:,} did not solve, so the worst moments may be missing.")
    if too_short(source):
        sentences.append("The standard judges whole weeks, and this run has less than one.")
    return " ".join(sentences)


def too_short(source: Source) -> bool:
    # A week with a clock change in it may be an hour short.
    return bool(source.limits.share < 1 and source.summary["snapshots"] * source.summary["step_s"] < _WEEK_S - 3600)


def close_calls(source: Source) -> int:
    """Customers who pass, but whose band crosses a limit at some time."""
    failing = _customers(source.weeks[source.weeks.verdict == "fail"])
    return sum(chance > _TAIL for chance in _chances(source, source.customer_points.keys() - failing))


def trust(source: Source) -> Iterator[str]:
    summary, parameters = source.summary, source.parameters
    if not summary["solved"]:
        return
    yield from _band(source)
    yield _source_voltage(source)
    base_volt, nominal_volt = source.points.base_volt[source.at_customer].mean(), source.nominal_volt
    if nominal_volt and not parameters["nominal_volt"] and abs(base_volt / nominal_volt - 1) > _NOTABLE_BASE:
        yield (
            f"The limits refer to {nominal_volt:,.0f} V, though the model's base is {base_volt:,.0f} V. "
            "If the declared supply voltage is another, give --nominal-volt."
        )
    if source.balanced:
        yield "The run is balanced: a customer on a heavily used phase can see worse, and unbalance is not judged."
    elif not source.banded:
        yield "The load is shared out by contract, so single customers' peaks and the unbalance are smoothed."
    elif "phase_p_kw" in source.info["measured"]:
        yield "Unbalance and loading have no band. Away from the head, their peaks are likely too low."
    else:
        yield "The head is not read by phase, so unbalance and peak loading are likely too low. They have no band."
    if "contracts" not in source.info["inputs"]:
        yield "No contracts were given, so the model's own loads and generators stand in for them."
    if summary["gaps"]:
        share = percent(100 * summary["gaps"] / summary["snapshots"])
        yield f"The head has no reading in {counted(summary['gaps'], 'snapshot')} ({share}). Gaps are not judged."
    by_week = source.weeks.groupby("week_start").coverage_percent.first()
    if source.limits.share < 1:
        ours = f"These are estimates at steps of {duration(summary['step_s'])}"
        if summary["snapshots"] == 1:
            ours = "This is one snapshot"
        elif by_week.min() < 99:
            ours += (
                f", and {'one' if len(by_week) > 1 else 'the'} week is judged on {percent(by_week.min())} of its time"
            )
        yield f"The verdict is indicative: the standard wants measured 10-minute means over a whole week. {ours}."
    else:
        yield "The verdict is indicative: only measurements at the customer can show that the limits are kept."


def solver_check(source: Source) -> str:
    backend, check = source.info["backend"], source.info["backend_check"]
    text = _SOLVERS.get(backend, backend)
    if check and backend != check["against"]:
        against, snapshots = _SOLVERS.get(check["against"], check["against"]), counted(check["snapshots"], "snapshot")
        text += f", which differs from {against} by at most {check['max_difference_pu']:.1e} p.u. in {snapshots} tried"
    return text


def _band(source: Source) -> Iterator[str]:
    if not source.banded:
        yield "The paper's method gives no uncertainty band. The refined method does: use --method refined."
        return
    points = source.points[source.at_customer]
    half = (points.band_mean_volt / 2 / points.nominal_volt).mean()
    width = volts(half * source.nominal_volt) if source.nominal_volt else percent(100 * half)
    yield f"The 90 % band at a customer is ± {width} on average. It assumes that the network model is right."
    # The band says nothing of unbalance, so those who fail by that alone are left out.
    failed = source.weeks[(source.weeks.verdict == "fail") & (source.weeks.within_percent < 100)]
    if chances := _chances(source, _customers(failed)):
        sure = sum(chance > 1 - _TAIL for chance in chances)
        if not sure:
            yield "No failing customer's band is ever wholly outside the voltage limits. Measure before you act."
        else:
            every = sure == source.summary["customers_failing"]
            who = "every failing customer" if every else f"{sure:,} of the failing customers"
            yield f"For {who}, the whole band is outside the voltage limits at some time."


def _source_voltage(source: Source) -> str:
    assumed_pu, used_pu = source.parameters["source_pu"], source.snapshots.source_pu.dropna()
    if np.allclose(used_pu, assumed_pu, rtol=0, atol=1e-4):
        return (
            f"The source voltage is assumed to be {assumed_pu:g} p.u. throughout, not measured. "
            "An error in it shifts every voltage by about as much."
        )
    return f"The source voltage is estimated from the readings, at {used_pu.min():.3f} to {used_pu.max():.3f} p.u."


def _customers(weeks: pd.DataFrame) -> set[tuple[str, str, str]]:
    return set(zip(weeks.customer, weeks.kind, weeks.bus, strict=True))


def _chances(source: Source, customers: Iterable[tuple[str, str, str]]) -> list[float]:
    """For each customer, the highest chance at any one time of being outside the limits."""
    if not source.banded:
        return []
    chance = source.points.outside_probability_max.to_numpy()
    return [float(chance[source.customer_points[who]].max()) for who in customers]
