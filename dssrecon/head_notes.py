"""What a sound head meter's record may still lack."""

import numpy as np

from dssrecon.arrays import Floats
from dssrecon.case import Case
from dssrecon.inputs.data import Head, Timeline
from dssrecon.repeats import repeated_runs
from dssrecon.wiring import each_phase

_LONGEST_STEP_S = 2 * 3600


def head_warnings(head: Head, case: Case) -> list[str]:
    return [*_lacking_q(head, case), *_stuck(head), *_long_step(head)]


def _lacking_q(head: Head, case: Case) -> list[str]:
    metered = np.isfinite(head.p_kw)
    if head.q_kvar is not None and len(head.q_kvar) > 1 and (head.q_kvar[metered] == 0).all():
        return [
            "The head's reactive power (Q) is zero throughout, and is used so. If it is not measured, leave it out."
        ]
    lacking = int((metered if head.q_kvar is None else metered & np.isnan(head.q_kvar)).sum())
    if not lacking:
        return []
    when = "" if lacking == metered.sum() else f" in {lacking} of its snapshots"
    return [
        f"The head has no reactive power (Q){when}, so loads run on the assumed power factor of "
        f"{case.power_factor:g}, or their contract's, and PV is harder to tell from load."
    ]


def _stuck(head: Head) -> list[str]:
    if whole := _stuck_series("The head meter", head.p_kw, head.timeline):
        return whole
    by_phase = each_phase(head.phase_p_kw)
    return [one for phase, p_kw in by_phase for one in _stuck_series(f"The head's phase {phase}", p_kw, head.timeline)]


def _stuck_series(what: str, p_kw: Floats, timeline: Timeline) -> list[str]:
    runs = repeated_runs(p_kw, timeline.step_s)
    if not runs:
        return []
    first = runs[0][0]
    return [
        f"{what} seems stuck in {sum(map(len, runs))} snapshots, first at {p_kw[first]:g} kW from "
        f"{timeline.time[first]}. They are solved as read. If they are not real, empty those cells."
    ]


def _long_step(head: Head) -> list[str]:
    if head.timeline.step_s <= _LONGEST_STEP_S:
        return []
    return [
        f"The head's step is {head.timeline.step_s / 3600:g} hours. A mean over so long hides the peaks, and each "
        "snapshot takes the sun and demand of the hour in which it starts, so load and PV are poorly told apart."
    ]
