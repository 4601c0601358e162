"""doubts.csv: what the readings cannot tell, and what would."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dssrecon.core.calibration import CLEAR
from dssrecon.core.words import counted
from dssrecon.errors import listing
from dssrecon.studies.calibrate.changes import (
    HEAD_PHASES,
    HEAD_RATIO,
    HIDDEN_PV,
    PHASE,
    STRANGER,
    TAP,
    digits,
    listed_contracts,
    rival_sections,
    sensor_name,
)
from dssrecon.studies.calibrate.head import head_slopes
from dssrecon.studies.calibrate.learn import Findings
from dssrecon.studies.calibrate.offsets import GAIN, RATIO, SECTION

_LIKELY = 0.5
_VAGUE_RATIO = 0.05


class Doubt(NamedTuple):
    kind: str
    name: str
    bus: str
    note: str


def doubts(findings: Findings) -> list[Doubt]:
    if findings.movers.history.problem.case.sensors is None:
        note = "Phases, taps, impedances and gains cannot be checked without customers' meters. Give --sensors."
        return [Doubt("check", "all records", "", note)]
    return [row for rows in (_dropped, _phases, _ratios, _head, _suspects, _impedances) for row in rows(findings)]


def _dropped(findings: Findings) -> Iterator[Doubt]:
    for step in findings.steps:
        if not step.kept:
            yield Doubt(
                "check", step.name, "", "These changes did not help on the days that were held out, and are left out."
            )


def _phases(findings: Findings) -> Iterator[Doubt]:
    history, unsure = findings.movers.history, 0
    for mover, option, chances in zip(findings.movers, findings.guess.options, findings.unmetered.chances, strict=True):
        own = listed_contracts(findings, mover)
        unsure += len(own) * (chances[option] < CLEAR)
        if chances[option] < _LIKELY:
            order, remedy = mover.orders[chances.argmax()], "more days" if mover.places else "a voltage reading there"
            for name, bus, phases in [(c.id, c.bus, c.phases) for c in own] or [
                (mover.places[0], mover.root, (1, 2, 3))
            ]:
                note = (
                    f"Phase {digits(phases)} is on record, with a probability of {chances[option]:.2f}. Phase "
                    f"{digits(order[p - 1] for p in phases)} has {chances.max():.2f}. To settle it takes {remedy}."
                )
                yield Doubt(PHASE, name, bus, note)
    if unsure:
        note = f"The phase has a probability under {CLEAR:g}. contracts.csv gives each, and a run's bands allow for it."
        yield Doubt(PHASE, counted(int(unsure), "customer"), "", note)
    movable = {k for mover in findings.movers if mover.spur for k in mover.spur.contracts}
    fixed = [
        c.id
        for k, c in enumerate(history.contracts)
        if k not in movable and c.kind == "load" and len(c.connections) == 1
    ]
    if history.problem.circuit.balanced:
        note = " Nor can a gain or an impedance be told from unbalance, so none is listed." * history.hides_unbalance
        yield Doubt(PHASE, "all", "", f"The run is balanced, so phases play no part.{note}")
    elif fixed:
        note = "These have no other phase to go to by themselves in this model, and were not weighed: "
        yield Doubt(PHASE, counted(len(fixed), "customer"), "", f"{note}{listing(fixed)}.")


def _ratios(findings: Findings) -> Iterator[Doubt]:
    history, unknowns = findings.movers.history, findings.unknowns
    feeder, places = history.problem.feeder, {one.place for one in history.readings if one.quantity == "vm_volt"}
    for ratio, sd in zip(unknowns.ratios, findings.belief.sd[unknowns.kind == RATIO], strict=True):
        behind = {history.readings[k].place: history.readings[k] for k in ratio.readings}
        if behind.keys() == places and behind:
            note = "No voltage is read before it, so its ratio cannot be told from the supply's level."
        elif len(behind) == 1:
            note = f"Its ratio cannot be told from the gain of the only meter behind it, at {min(behind)}. "
            note += f"That leaves ± {100 * sd:.1f} %."
        else:
            note = "" if behind else "No voltage is read behind it, so its ratio is unknown."
        yield from (Doubt(TAP, name, "", note) for name in ratio.names if note)
    for name in feeder.head.branches if places and not feeder.head.sending else ():
        if name in findings.records and findings.records[name].tap:
            note = (
                "It is before the head, so its tap cannot be told from the supply's level. The two are learned as one."
            )
            yield Doubt(TAP, name, feeder.head.bus, note)


def _head(findings: Findings) -> Iterator[Doubt]:
    history = findings.movers.history
    bus, own = history.problem.feeder.head.bus, [one for one in history.readings if one.at_head]
    if not any(one.phase for one in own) and findings.movers:
        note = "The head gives only totals, so a phase is named by what most of the records call it."
        yield Doubt(HEAD_PHASES, "head", bus, note)
    if not any(one.quantity == "vm_volt" for one in own) and history.readings.is_voltage.any():
        note = "The head reads no voltage, so an error that all meters share cannot be told from the supply's level."
        yield Doubt(GAIN, "head", bus, note)
    slope = head_slopes(findings.metered.response, by_phase=False).get(0)
    if not slope:
        yield Doubt(HEAD_RATIO, "head", bus, "Its CT ratio cannot be checked without the customers' power.")
    elif slope.sd > _VAGUE_RATIO or abs(slope.value - 1) > 2 * slope.sd:
        note = f"It reads {slope.value:.2f} ± {slope.sd:.2f} kW for each kW that the customers seem to take. "
        note += "Its CT ratio cannot be told from a large customer's, a second feed, or the load that has no meter."
        yield Doubt(HEAD_RATIO, "head", bus, note)


def _suspects(findings: Findings) -> Iterator[Doubt]:
    history = findings.movers.history
    for reading, chance in findings.sensors.likely_strangers(findings.metered).values():
        yield Doubt(
            STRANGER, sensor_name(reading), reading.bus, f"It is on another feeder with a probability of {chance:.2f}."
        )
    for k, (chance, size_kw) in findings.unmetered.hidden_pv.items():
        for one in listed_contracts(findings, findings.movers[k])[:1] if _LIKELY < chance < CLEAR else ():
            yield Doubt(
                HIDDEN_PV, one.id, one.bus, f"It has about {size_kw:.0f} kW, with a probability of {chance:.2f}."
            )
    if (unplaced_kw := history.guessed_pv_kw @ ~history.has_p) > 0:
        note = f"The head shows about {unplaced_kw:.0f} kW at customers whose power is not read."
        yield Doubt(HIDDEN_PV, "head", history.problem.feeder.head.bus, note)


def _impedances(findings: Findings) -> Iterator[Doubt]:
    offsets = findings.guess.offsets[findings.unknowns.of_kinds(SECTION)]
    for number in np.flatnonzero(findings.clear.mean[findings.unknowns.kind == SECTION]).tolist():
        section, others = findings.unknowns.sections[number], rival_sections(findings, number)[1]
        if others:
            note = f"Its impedance cannot be told from that of {' or '.join(others)}. A voltage between them would do."
            yield Doubt(SECTION, section.name, section.branches[-1].buses[-1], note)
    if findings.movers.history.hides_taps:
        yield Doubt(SECTION, "all", "", "They cannot be told from a regulator's positions, and stay as on record.")
    elif findings.sensors.head_in_doubt:
        note = "They cannot be told from an error in the head's power, and stay as on record. Check its CT ratio first."
        yield Doubt(SECTION, "all", "", note)
    if np.any(offsets):
        note = "A wrong length cannot be told from a wrong cable. R and X are scaled alike, through the length."
        if any(abs(one) != 1 for one in findings.sensors.calibration.head_factors):
            note += " What is left of the head's error passes for one too: mend the head, and then calibrate again."
        yield Doubt(SECTION, counted(int(np.count_nonzero(offsets)), "section"), "", note)
