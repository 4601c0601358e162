"""remedies.csv: each tap position, the best phase moves and volt-var, all solved over the whole period."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import starmap, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.backends.networks import records
from dssrecon.core.circuit import LOW_VOLTAGE_LIMIT_VOLT
from dssrecon.core.feeder import Branch
from dssrecon.core.inverters import BUILT_IN
from dssrecon.core.problem import Problem
from dssrecon.core.standards import limits_of
from dssrecon.core.tree import Tree
from dssrecon.core.words import counted
from dssrecon.errors import InputError, listing
from dssrecon.pipeline import Pipeline, blocks
from dssrecon.results.judge import Judge
from dssrecon.runtime import progress_bar
from dssrecon.studies.headroom.change import SOURCE, SOURCE_STEPS, Change, tap_positions
from dssrecon.studies.headroom.changed import Changed, can_take_a_curve
from dssrecon.studies.headroom.constraints import Constraints
from dssrecon.studies.headroom.critical_times import CriticalTimes
from dssrecon.studies.headroom.customers import MOST_COMPARED, applicants, best_figures
from dssrecon.studies.headroom.period import Period, settled
from dssrecon.studies.headroom.phase_moves import best_moves

KINDS = TAP, MOVES, VOLT_VAR = ("tap", "phase moves", "volt-var")  # by the work that they usually take
FIGURES = (
    *("customers_failing", "vm_min_volt", "vm_max_volt", "unbalance_max_percent", "loading_max_percent"),
    *("loss_kwh", "export_kw", "import_kw", "export_least_kw", "import_least_kw"),
)
COLUMNS = (
    *("rank", "kind", "remedy", "helps"),
    *(f"{name}_{when}" for name in FIGURES for when in ("before", "after")),
    *("curtailed_kwh", "options", "model_edits"),
)
_MOST_TRANSFORMERS = 3
_NOTABLE_GAIN, _NOTABLE_LOSS, _NOTABLE_MARGIN_PU = 1.05, 0.99, 1e-3


def remedy_table(
    pipeline: Pipeline,
    constraints: Constraints,
    period: Period,
    criticals: dict[str, CriticalTimes],
    warnings: list[str],
    progress: bool,
) -> pd.DataFrame:
    """The best comes first."""
    before, rows = _figures(constraints, period, criticals), []
    candidates = list(_candidates(pipeline, constraints, period, criticals["import"], warnings))
    if candidates and len(applicants(pipeline.problem).contracts) > MOST_COMPARED:
        warnings.append(
            f"The remedies give the headroom of {MOST_COMPARED} customers, spread evenly among the contracts."
        )
    with progress_bar(len(candidates), "remedies", show=progress) as advance:
        for kind, change in candidates:
            try:
                with ExitStack() as stack:
                    changed = Changed(pipeline, change, stack)
                    rows.append(
                        {"kind": kind, "options": _options(change)} | _tried(changed, constraints, period, criticals)
                    )
                    warnings += [f"The remedy {_options(change)}: {one}" for one in changed.hunting]
            except InputError as error:
                warnings.append(f"The remedy {_options(change)} is left out. {error}")
            advance(1)

    def order(row: dict[str, Any]) -> tuple[float, ...]:
        cures = _faults(before) > _faults(row) == (0, False)
        cost = KINDS.index(row["kind"]) * cures
        return not _helps(before, row), *_faults(row), cost, -round(row["room_kw"], 2), -row["margin_pu"]

    records = [
        {"rank": rank, "helps": _helps(before, row)}
        | row
        | {f"{name}_{when}": own[name] for name in FIGURES for when, own in (("before", before), ("after", row))}
        for rank, row in enumerate(sorted(rows, key=order), 1)
    ]
    return pd.DataFrame(records, columns=list(COLUMNS)).round(3)


def _faults(figures: dict[str, Any]) -> tuple[int, bool]:
    return figures["customers_failing"], figures["loading_max_percent"] > 100


def _helps(before: dict[str, Any], after: dict[str, Any]) -> bool:
    if _faults(after) != _faults(before):
        return _faults(after) < _faults(before)
    if before["room_kw"] or after["room_kw"]:
        names = ("room_kw", "export_least_kw", "import_least_kw")
        gains = any(after[name] > _NOTABLE_GAIN * before[name] for name in names)
        return bool(gains and after["room_kw"] > _NOTABLE_LOSS * before["room_kw"])
    return bool(after["margin_pu"] > before["margin_pu"] + _NOTABLE_MARGIN_PU)


def _candidates(
    pipeline: Pipeline, constraints: Constraints, period: Period, critical: CriticalTimes, warnings: list[str]
) -> Iterator[tuple[str, Change]]:
    problem, known = pipeline.problem, records(pipeline.network)
    undone = _above_regulators(problem)
    free = [one for one in _transformers(constraints, critical) if one.name in known and one.name not in undone]
    taps = [(one, tap) for one in free if (tap := known[one.name].tap)]
    if rest := [one.name for one, _ in taps[_MOST_TRANSFORMERS:]]:
        warnings.append(
            f"Taps were tried at the {_MOST_TRANSFORMERS} transformers whose customers are nearest to a limit, and "
            f"not at {listing(rest, 3)}. Try those with --tap."
        )
    for branch, tap in taps[:_MOST_TRANSFORMERS]:
        yield from ((TAP, Change(taps={branch.name: k})) for k in tap_positions(problem.feeder, branch, tap) if k)
    if not undone and problem.feeder.bus[problem.feeder.source_bus].base_volt <= LOW_VOLTAGE_LIMIT_VOLT:
        yield from ((TAP, Change(taps={SOURCE: k})) for k in SOURCE_STEPS if k)
    moves = best_moves(constraints, period, critical)
    yield from ((MOVES, Change(phases=dict(moves[: count + 1]))) for count in range(len(moves)))
    if _without_a_curve(problem, period):
        curve = BUILT_IN["ieee1547-b" if problem.case.limits == "ansi" else "as4777-a"]
        yield VOLT_VAR, Change(inverters=curve.partition(" volt-watt")[0])


def _above_regulators(problem: Problem) -> set[str]:
    """The branches that a regulator moves or lies behind. It would undo a change of their taps."""
    feeder, found = problem.feeder, set()
    tree = Tree(feeder)
    for control in (one for one in feeder.controls if one.kind == "tap"):
        found |= {control.element, *(one.name for one in tree.path(control.bus))}
        if control.bus in tree.parent:
            found |= {one.name for one in feeder.branches if feeder.head.bus in one.buses}
    return found


def _without_a_curve(problem: Problem, period: Period) -> int:
    return sum(starmap(can_take_a_curve, zip_longest(problem.pv.customers, period.estimate.inverters)))


def _transformers(constraints: Constraints, critical: CriticalTimes) -> list[Branch]:
    """Those next above the customers, by how near those are to a voltage limit."""
    feeder, count = constraints.problem.feeder, constraints.volts
    nearest, level_volt = Tree(feeder).transformer, feeder.bus[feeder.head.bus].base_volt
    named = {one.name: one for one in feeder.branches if one.kind == "transformer"}
    above = [
        name
        for name, one in named.items()
        if name not in nearest.values()
        and any(bus in feeder.bus and feeder.bus[bus].base_volt == level_volt for bus in one.buses)
    ]
    at_head = [name for name in above if feeder.head.bus in named[name].buses] or above
    order = np.argsort(critical.reach[0, : 2 * count] / constraints.bound[: 2 * count]) % count
    own = (nearest.get(constraints.problem.watch.connections[row][0]) for row in order)
    # Transformers in parallel cannot have their taps changed one by one.
    names = (name or (at_head[0] if len(at_head) == 1 else None) for name in own)
    return [named[name] for name in dict.fromkeys(names) if name]


def _tried(
    changed: Changed, constraints: Constraints, period: Period, criticals: dict[str, CriticalTimes]
) -> dict[str, Any]:
    problem = changed.problem
    after = Period.joined(
        period.rows, [changed.carried(rows, period.at(rows)) for rows in blocks(problem, period.rows)]
    )
    curtailed_kw = after.estimate.contract_kw.sum() - period.estimate.contract_kw.sum()
    words = " ".join(changed.plan.sentences)
    if changed.plan.inverter:
        words = f"Turn on volt-var at the {counted(_without_a_curve(problem, period), 'PV system')} without it."
    return _figures(Constraints(problem, changed.batch, ratings=constraints.ratings), after, criticals) | {
        "remedy": words,
        "curtailed_kwh": float(curtailed_kw) * problem.head.timeline.step_s / 3600,
        "model_edits": " | ".join(model_edits(changed)),
    }


def model_edits(changed: Changed) -> list[str]:
    """In OpenDSS's words, if the model is one."""
    script = getattr(changed.network, "script", None) if changed.plan.corrections else None
    return [line for line in script.edits if line and not line.startswith("!")] if script else []


def _figures(constraints: Constraints, period: Period, like: dict[str, CriticalTimes]) -> dict[str, Any]:
    """`FIGURES`, and two to rank by: the mean headroom, and the least margin of any voltage."""
    problem, watch, linear = constraints.problem, constraints.problem.watch, constraints.batch.linear
    judge = Judge(problem, limits_of(problem.case))
    fresh = {id(one): CriticalTimes(one.shape, len(constraints.bound)) for one in like.values()}
    readout = linear.model.readout
    points = linear.reader(readout.points)
    # The losses of all branches together are a quadratic form in the state.
    losses = (readout.branches.volt @ linear.to_nodes).conj().T @ (readout.branches.amp @ linear.to_nodes)
    loss_watt, loading = 0.0, np.nan
    for rows in blocks(problem, period.rows):
        drives = settled(constraints.batch, period.at(rows))
        if np.isnan(drives).any():
            raise InputError("With it, the voltage collapses in some snapshots.")
        state, phasors = linear.state(drives), constraints.read(drives)
        v_volt = (points @ state).T
        judge.add(rows, watch.volt(v_volt), watch.unbalance_percent(v_volt))
        loss_watt += readout.phases * np.vdot(state, losses @ state).real
        loading, margins = np.fmax(loading, constraints.loading_percent(phasors)), constraints.margins(phasors)
        for critical in fresh.values():
            critical.add(rows, margins)
    found, count = judge.finish(), 2 * constraints.volts
    criticals = {way: fresh[id(one)] for way, one in like.items()}
    room_kw = best_figures(constraints, period, criticals)
    nominal_volt = watch.nominal_volt[[own[0] for own in watch.of_contract]]
    lowest, highest = found.min_volt.min(axis=0), found.max_volt.max(axis=0)
    return {
        "customers_failing": len(set(problem.premises[found.fails.any(axis=0)])),
        "vm_min_volt": lowest[(lowest / nominal_volt).argmin()],
        "vm_max_volt": highest[(highest / nominal_volt).argmax()],
        "unbalance_max_percent": np.fmax.reduce(found.unbalance_max_percent, axis=None),
        "loading_max_percent": loading,
        "loss_kwh": loss_watt * problem.head.timeline.step_s / 3.6e6,
        **{f"{way}_kw": np.median(kw) for way, kw in room_kw.items()},
        **{f"{way}_least_kw": kw.min() for way, kw in room_kw.items()},
        # Harmonic, so that the tightest count most, and from -1 kW, so that one with none does not hide the rest.
        "room_kw": float(1 / np.mean(1 / (np.array(list(room_kw.values())) + 1)) - 1),
        "margin_pu": (criticals["import"].reach[0, :count] / constraints.bound[:count]).min(),
    }


def _options(change: Change) -> str:
    """As `dssrecon headroom` takes the change."""
    words = [word for name, steps in change.taps.items() for word in ("--tap", f"{name}={steps}")]
    words += [word for name, phase in change.phases.items() for word in ("--move", f"{name}={phase}")]
    words += ["--set-inverters", change.inverters] if change.inverters else []
    # Double quotes work in every shell.
    return " ".join(word if shlex.quote(word) == word else f'"{word}"' for word in words)
