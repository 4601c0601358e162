"""changes.csv: a row for each record to correct, with its evidence."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dssrecon.core.calibration import HEAD
from dssrecon.core.customer import Customer
from dssrecon.core.measurement import Reading
from dssrecon.core.words import counted, joined
from dssrecon.studies.calibrate.learn import Findings
from dssrecon.studies.calibrate.metered import ELSEWHERE
from dssrecon.studies.calibrate.movers import Mover
from dssrecon.studies.calibrate.offsets import GAIN, HEAD_GAIN, RATIO, SECTION, TYPE
from dssrecon.studies.calibrate.settle import hidden_pv

PHASE, METER_PHASES, TAP, STRANGER, HIDDEN_PV = "phase", "meter phases", "tap", "not on feeder", "unregistered pv"
HEAD_RATIO, HEAD_PHASES = "head ratio", "head phases"
# Every gain is applied. One is listed if it is this many times the stated accuracy, and as many of its own doubt.
_NOTABLE_GAIN = 3.0
_TELLING_ODDS = 2.0
_ODD_MISFIT = 2.0
_WORTH_A_VISIT = 0.1


class Change(NamedTuple):
    kind: str
    name: str
    recorded: str
    found: str
    probability: float
    bus: str
    evidence: str


def changes(findings: Findings) -> list[Change]:
    every = (_head, _strangers, _phases, _ratios, _hidden_pv, _gains, _impedances)
    return [row._replace(probability=round(float(row.probability), 4)) for rows in every for row in rows(findings)]


def digits(phases: Iterable[int]) -> str:
    return "".join(map(str, phases))


def sensor_name(reading: Reading) -> str:
    return "head" if reading.at_head else reading.meter or reading.bus


def listed_contracts(findings: Findings, mover: Mover) -> list[Customer]:
    """A spur's loads, or else its generation."""
    own = [findings.movers.history.contracts[k] for k in (mover.spur.contracts if mover.spur else ())]
    return [one for one in own if one.kind == "load"] or [one for one in own if one.registered]


def _head(findings: Findings) -> Iterator[Change]:
    sensors, bus = findings.sensors, findings.movers.history.problem.feeder.head.bus
    factors = sensors.calibration.head_factors
    for label, factor in enumerate(factors[: 1 if len(set(factors)) == 1 else 3], 1):
        if factor != 1:
            slope, name = sensors.slopes[label], "head" + f", phase {label}" * (len(set(factors)) > 1)
            evidence = "Its power falls as the customers' meters show more. A current transformer is reversed."
            if factor != -1:
                evidence = f"It reads {slope.value:.2f} ± {slope.sd:.2f} kW for each kW that the customers take."
            chance = ndtr(abs(slope.value - 1) / max(slope.sd, 1e-9))
            yield Change(HEAD_RATIO, name, "1", f"{factor:g}", chance, bus, evidence)
    if (order := sensors.calibration.orders.get(HEAD)) and tuple(order) != (1, 2, 3):
        evidence = "By the head's own labels, its readings go with those of customers who are on other phases."
        yield Change(HEAD_PHASES, "head", "123", digits(order), sensors.order_chance, bus, evidence)


def _strangers(findings: Findings) -> Iterator[Change]:
    for reading, chance in findings.sensors.strangers.values():
        evidence = "Its readings move with this feeder's on no phase, and are set aside. Check its contract too."
        yield Change(STRANGER, sensor_name(reading), "this feeder", "another", chance, reading.bus, evidence)


def _phases(findings: Findings) -> Iterator[Change]:
    history = findings.movers.history
    for mover, option, chances in zip(findings.movers, findings.guess.options, findings.unmetered.chances, strict=True):
        if not option:
            continue
        order, evidence = mover.orders[option], _phase_evidence(findings, mover, option)
        for one in listed_contracts(findings, mover):
            found = digits(sorted(order[phase - 1] for phase in one.phases))
            yield Change(PHASE, one.id, digits(one.phases), found, chances[option], one.bus, evidence)
        if not mover.spur:
            own = [one for one in (*history.readings, *history.powers) if one.place in mover.places]
            labels = sorted({one.phase for one in own} - {0})
            found = digits(order[label - 1] for label in labels)
            yield Change(
                METER_PHASES, sensor_name(own[0]), digits(labels), found, chances[option], own[0].bus, evidence
            )


def _phase_evidence(findings: Findings, mover: Mover, option: int) -> str:
    metered, parts = findings.metered, []
    sites, readings = list(mover.sites), list(mover.readings)
    (site_turns, turns), spur = findings.movers.turns_of(mover, option), mover.spur
    if (metered.of_voltage[readings, turns] - metered.of_voltage[readings, 0]).sum() > _TELLING_ODDS:
        found, recorded = (metered.misfit_volt[readings, own].mean() for own in (turns, 0))
        parts.append(
            f"Its voltage moves within {found:.2f} V of the phase found, and {recorded:.2f} V of the one on record."
        )
    if (metered.of_power[sites, site_turns] - metered.of_power[sites, 0]).sum() > _TELLING_ODDS:
        parts.append("Its changes in power show on the phase found.")
    if not mover.places:
        sunny = bool(findings.movers.history.pv_kw[sites].any())
        marks = joined(["its mean load", "its swings", *["its PV"] * sunny])
        parts.append(f"It has no meter. The other readings show {marks} on the phase found.")
    if spur and len(others := listed_contracts(findings, mover)) > 1:
        parts.append(f'The {len(others)} customers on the lateral from bus "{spur.root}" move together.')
    return " ".join(parts) or "Its voltage and its power together favour the phase found."


def _sign_chance(findings: Findings, which: int) -> float:
    """That the truth lies on this side of the record, whatever the other records are."""
    towards = np.sign(findings.clear.mean[which]) * findings.belief.mean[which]
    return float(ndtr(towards / max(findings.belief.sd[which], 1e-12)))


def rival_sections(findings: Findings, number: int) -> tuple[float, list[str]]:
    """The chance that this section is the one that is off, and the others that it may be."""
    chances = findings.unknowns.rivals(findings.belief, findings.variance, number)
    likely = [k for k in np.argsort(-chances).tolist() if k != number and chances[k] > _WORTH_A_VISIT]
    return float(chances[number]), [findings.unknowns.sections[k].name for k in likely]


def _ratios(findings: Findings) -> Iterator[Change]:
    unknowns, history = findings.unknowns, findings.movers.history
    buses = {branch.name: branch.buses for branch in history.problem.feeder.branches}
    for which, ratio in zip(np.flatnonzero(unknowns.kind == RATIO).tolist(), unknowns.ratios, strict=True):
        share, sd = findings.clear.mean[which], findings.belief.sd[which]
        for name in ratio.names if share else ():
            if not (tap := findings.records[name].tap):
                continue
            value = tap.value * (1 + share) ** (tap.sign * ratio.sign)
            meters = counted(len({history.readings[k].place for k in ratio.readings}), "meter")
            off = f"{100 * findings.belief.mean[which]:+.2f} ± {100 * sd:.2f} %"
            evidence = f"The voltage at {meters} behind it is {off} from the model's."
            steps = (value - tap.value) / tap.step if tap.step else 0.5
            if not tap.least - 1e-6 <= value <= tap.most + 1e-6:
                evidence += " No tap goes that far: check its rated voltages."
            elif tap.step:
                whole = abs(steps - round(steps)) < 1e-3
                evidence += f" That is {steps:+.{0 if whole else 1}f} of its tap's steps of {100 * tap.step:g} %."
            kind = TAP if np.isfinite(tap.most) else RATIO
            chance = _sign_chance(findings, which)
            yield Change(kind, name, f"{tap.value:.5g}", f"{value:.5g}", chance, buses[name][-1], evidence)


def _hidden_pv(findings: Findings) -> Iterator[Change]:
    for k, (chance, size_kw) in hidden_pv(findings).items():
        one = findings.movers.history.contracts[k]
        evidence = "Its meter exports by day." if chance == 1 else "The voltages near it rise with the sun."
        yield Change(HIDDEN_PV, one.id, "0", f"{size_kw:.1f}", chance, one.bus, f"{evidence} The size is in kW.")


def _gains(findings: Findings) -> Iterator[Change]:
    unknowns, history = findings.unknowns, findings.movers.history
    stated = history.problem.case.sensor_gain_percent / 100
    gains = np.flatnonzero(np.isin(unknowns.kind, (GAIN, HEAD_GAIN))).tolist()
    misfits = findings.metered.misfit_volt[:, :ELSEWHERE].min(axis=1)
    for which, one, misfit_volt in zip(gains, history.readings, misfits, strict=True):
        gain, sd = findings.clear.mean[which], findings.belief.sd[which]
        explained = history.hides_unbalance or one.place in findings.metered.strangers
        if abs(gain) > _NOTABLE_GAIN * max(stated, sd) and not explained:
            several = sum(other.place == one.place for other in history.readings) > 1
            name = sensor_name(one) + f", phase {one.phase}" * (several and one.phase > 0)
            evidence = (
                f"It reads {gain * one.base_volt:+.1f} ± {sd * one.base_volt:.1f} V from the others, at any load."
            )
            if not one.at_head and misfit_volt > _ODD_MISFIT * np.median(misfits[~history.at_head]):
                evidence += f" It also moves {misfit_volt:.2f} V apart from them: check that it is on this feeder."
            yield Change(GAIN, name, "1", f"{1 + gain:.4f}", _sign_chance(findings, which), one.bus, evidence)


def _impedances(findings: Findings) -> Iterator[Change]:
    unknowns, clear = findings.unknowns, findings.clear
    for which, name in enumerate(unknowns.types):
        if share := clear.mean[which]:
            lines = counted(sum(len(one.branches) for one in unknowns.sections if one.type == name), "line")
            mean, sd = unknowns.of_type(findings.belief, clear, name)
            off = f"{100 * mean:+.0f} ± {100 * sd:.0f} %"
            evidence = f"The voltage drop over its {lines} is {off} from the model's."
            yield Change(TYPE, name, "1", f"{1 + share:.3f}", ndtr(np.sign(share) * mean / sd), "", evidence)
    for number, (section, offset) in enumerate(zip(unknowns.sections, findings.guess.offsets, strict=False)):
        if share := clear.mean[which := len(unknowns.types) + number]:
            beside = "its type's" if section.type and share != offset else "the model's"
            evidence = f"Its voltage drop is {100 * share:+.0f} ± {100 * clear.sd[which]:.0f} % from {beside}."
            here, others = rival_sections(findings, number)
            evidence += f" The fault may be in {' or '.join(others)} instead." * bool(others)
            evidence += " Look for a bad joint, or a thinner cable." * bool(offset > 1)
            chance, bus = here * _sign_chance(findings, which), section.branches[-1].buses[-1]
            yield Change(SECTION, section.name, "1", f"{1 + offset:.3f}", chance, bus, evidence)
