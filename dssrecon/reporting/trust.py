"""How far to trust the result: what was assumed, and what is missing."""

from collections.abc import Iterator

import numpy as np

from dssrecon.core.standards import CLEAR
from dssrecon.core.words import counted, percent, volts
from dssrecon.reporting.source import Source
from dssrecon.reporting.words import duration
from dssrecon.results.outcome import too_short

_NOTABLE_BASE = 0.02
_SOLVERS = {"opendss": "OpenDSS"}


def main_doubt(source: Source) -> str:
    """What belongs beside the verdict itself."""
    summary = source.summary
    sentences = ["The voltages are reconstructed, not measured."]
    if not source.banded:
        sentences.append("The paper's method gives no uncertainty band, and assumes the source voltage.")
    elif source.weighed:
        sentences.append(
            f"A customer passes if its probability of failing is under {100 * CLEAR:.0f} % in every week, "
            f"and fails if it is over {100 * (1 - CLEAR):.0f} % in any."
        )
    else:
        sentences.append("This run has no probabilities of failing.")
    if summary["failed"]:
        sentences.append(f"Of the snapshots, {summary['failed']:,} did not solve, so the worst moments may be missing.")
    if too_short(source.limits, summary["snapshots"] * summary["step_s"]):
        sentences.append("The standard judges whole weeks, and this run has less than one.")
    return " ".join(sentences)


def trust(source: Source) -> Iterator[str]:
    summary, parameters = source.summary, source.parameters
    if not summary["solved"]:
        return
    yield from _band(source)
    yield _source_voltage(source)
    points, nominal_volt = source.points[source.at_customer], source.nominal_volt
    base_volt = (points.base_volt / points.nominal_volt).mean() * (nominal_volt or 0)
    if nominal_volt and not parameters["nominal_volt"] and abs(base_volt / nominal_volt - 1) > _NOTABLE_BASE:
        yield (
            f"The limits refer to {nominal_volt:,.0f} V, though the model's base is {base_volt:,.0f} V. "
            "If the declared supply voltage is another, give --nominal-volt."
        )
    if source.balanced:
        yield "The run is balanced: a customer on a heavily used phase can see worse, and unbalance is not judged."
    elif not source.banded:
        yield "The load is shared out by contract, so single customers' peaks and the unbalance are smoothed."
    else:
        unread = (
            "" if "phase_p_kw" in source.info["measured"] else " The head is not read by phase, which adds to that."
        )
        banded = " The likely peaks allow for it." if "i_peak_amp" in source.branches else ""
        yield f"The estimate smooths the loads, so its own peaks of loading and unbalance are too low.{unread}{banded}"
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
        elif summary["step_s"] < source.limits.mean_s:
            ours = "These are means of estimates"
        elif by_week.min() < 99:
            ours += (
                f", and {'one' if len(by_week) > 1 else 'the'} week has values for {percent(by_week.min())} of its time"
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
    records = "assumes that the network model is right, unless meters show otherwise"
    if source.parameters.get("calibration"):
        records = "includes the doubt that the calibration leaves in the records"
    elif any(source.parameters.get(f"{name}_percent") for name in ("wrong_phase", "impedance", "ratio")):
        records = "includes the doubt about the records that was stated"
    yield f"The 90 % band at a customer is ± {width} on average. It {records}."


def _source_voltage(source: Source) -> str:
    assumed_pu, used_pu = source.parameters["source_pu"], source.snapshots.source_pu.dropna()
    if np.allclose(used_pu, assumed_pu, rtol=0, atol=1e-4):
        return (
            f"The source voltage is assumed to be {assumed_pu:g} p.u. throughout, not measured. "
            "An error in it shifts every voltage by about as much."
        )
    return f"The source voltage is estimated from the readings, at {used_pu.min():.3f} to {used_pu.max():.3f} p.u."
