"""Signs that the head meter is wired the wrong way, and what its record lacks."""

from collections.abc import Sequence

import numpy as np

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.case import Case
from dssrecon.core.customer import PLANTS, Customer
from dssrecon.core.night import exports_at_night
from dssrecon.core.readings import Head, Timeline
from dssrecon.inputs.screening.stuck import repeated_runs

_NIGHT_HOURS = (23, 0, 1, 2, 3)
_SUNLESS_HOURS = (19, 20, 21, 22, *_NIGHT_HOURS, 4, 5)
_LEAST_READINGS = 8
# Electronics and cables can make Q capacitive, but more load does not make it steadily more so.
_REVERSED_CORRELATION = -0.6
_REVERSED_SLOPE = -0.05


def wiring_warnings(head: Head, name: str, customers: Sequence[Customer]) -> list[str]:
    found = _dead_phases(head, customers)
    if head.timeline.step_s <= 3600 * len(_NIGHT_HOURS):
        at_night_kw = sum(one.capacity_kw for one in customers if one.kind in PLANTS)
        found += _reversed_p(head, at_night_kw) + _reversed_q(head)
    return [f"{name}: {warning}" for warning in found]


def each_phase(values: Floats | None) -> list[tuple[int, Floats]]:
    """Each phase's number and series."""
    return [] if values is None else list(enumerate(values.T, 1))


def _dead_phases(head: Head, customers: Sequence[Customer]) -> list[str]:
    loaded = {phase for customer in customers if customer.kind == "load" for phase in customer.phases}
    return [
        f"phase {phase} always reads zero, though it has customers. It is used so. If its current transformer is "
        "dead, the results are wrong."
        for phase, p_kw in each_phase(head.phase_p_kw)
        if phase in loaded and (p_kw == 0).any() and not np.nansum(np.abs(p_kw))
    ]


def _reversed_p(head: Head, at_night_kw: float) -> list[str]:
    """`at_night_kw` is the capacity of the plants that may export then."""
    night = np.isin(head.timeline.local.hour, _NIGHT_HOURS)
    if exports_at_night(head.p_kw + at_night_kw, night):
        return [
            "the feeder exports through most of the night, which PV cannot do. Import must be positive: "
            "if the sign is reversed, use --reverse-sign head. Check the time zone too, and give any plant that "
            "runs at night a contract of kind generator."
        ]
    return [
        f"phase {phase} exports through most of the night, which PV cannot do. Its current transformer is likely "
        "reversed, or paired with another phase's voltage. If so, the results are wrong until its P and Q are mended."
        for phase, p_kw in each_phase(head.phase_p_kw)
        if exports_at_night(p_kw + at_night_kw, night)
    ]


def _reversed_q(head: Head) -> list[str]:
    sunless = np.isin(head.timeline.local.hour, _SUNLESS_HOURS)
    by_phase = zip(each_phase(head.phase_p_kw), each_phase(head.phase_q_kvar), strict=False)
    phases = [phase for (phase, p_kw), (_, q_kvar) in by_phase if _falls_with_load(p_kw, q_kvar, sunless)]
    if len(phases) in (1, 2):
        return [f"the Q of phase {phase} falls as its load rises, so its sign is likely reversed." for phase in phases]
    if head.q_kvar is None or not _falls_with_load(head.p_kw, head.q_kvar, sunless):
        return []
    return [
        "Q falls as the load rises, which loads seldom do. Inductive Q must be positive: if the sign is reversed, "
        "use --reverse-sign head=q."
    ]


def _falls_with_load(p_kw: Floats, q_kvar: Floats, rows: Bools) -> bool:
    rows = rows & (p_kw > 0) & np.isfinite(q_kvar)
    if rows.sum() < _LEAST_READINGS:
        return False
    (of_p, shared), (_, of_q) = np.cov(p_kw[rows], q_kvar[rows])
    return bool(shared < min(_REVERSED_SLOPE * of_p, _REVERSED_CORRELATION * (of_p * of_q) ** 0.5))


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
