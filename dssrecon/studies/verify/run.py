"""Give the same injections to every backend, and see whether they agree."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from dssrecon.backends.base import Backend, Network
from dssrecon.backends.registry import open_backend
from dssrecon.core.arrays import Complexes
from dssrecon.core.case import CaseLike, as_case
from dssrecon.core.circuit import Circuit, Port, augment
from dssrecon.core.feeder import Connection
from dssrecon.core.grid import USE_BALANCED
from dssrecon.core.problem import Problem
from dssrecon.errors import Faults, UnsupportedError
from dssrecon.pipeline import Pipeline, open_case, spread
from dssrecon.results.folder import PRODUCER, check_target, staged_folder
from dssrecon.results.text import write_csv
from dssrecon.runtime import progress_bar
from dssrecon.studies.verify.comparison import Comparison

MARKER = "verify.json"
TABLE = "differences.csv"
# Small, so that the progress bar moves while pandapower works.
_BLOCK_SNAPSHOTS = 24


@dataclass(frozen=True, eq=False)
class Verification:
    """Whether the solvers agree."""

    summary: dict[str, Any]
    differences: pd.DataFrame  # the largest of each quantity, for each model and snapshot
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return bool(self.summary["agree"])


def verify(
    case: CaseLike,
    *,
    snapshots: int | Literal["all"] = 24,
    tolerance_pu: float = 1e-6,
    out: str | PathLike[str] | None = None,
    force: bool = False,
    progress: bool = False,
) -> Verification:
    """Solve a spread of snapshots, the extremes among them, on OpenDSS, pandapower and the batch backend.

    Raises `InputError`, with nothing written, if the inputs cannot be used or only one engine can take them.
    """
    _check_options(snapshots, tolerance_pu)
    case = as_case(case)
    if out is not None:
        check_target(out, MARKER, force=force)
    with open_case(case) as pipeline, ExitStack() as stack:
        result = _verify(pipeline, snapshots, tolerance_pu, progress, stack)
    if out is not None:
        with staged_folder(out, MARKER, [TABLE], force=force) as folder:
            write_csv(result.differences, folder / TABLE)
            record = {"producer": PRODUCER, **result.summary, "warnings": result.warnings}
            (folder / MARKER).write_text(json.dumps(record, indent=2, allow_nan=False), encoding="utf-8")
    return result


def _check_options(snapshots: object, tolerance_pu: float) -> None:
    faults = Faults()
    if snapshots != "all" and not (isinstance(snapshots, int | np.integer) and snapshots > 0):
        faults.append(f'--snapshots must be a whole number above 0, or "all", not "{snapshots}".')
    if not 0 <= tolerance_pu < math.inf:
        faults.append(f"--tolerance must be a number of p.u., 0 or more, not {tolerance_pu}.")
    faults.raise_if_any()


def _verify(
    pipeline: Pipeline, snapshots: int | Literal["all"], tolerance_pu: float, progress: bool, stack: ExitStack
) -> Verification:
    problem, method = pipeline.problem, pipeline.method
    warnings = [*problem.warnings, *method.warnings]
    comparisons, reason = _comparisons(pipeline.network, problem, stack, warnings)
    gathers = [_gather(problem.circuit, comparison.circuit) for comparison in comparisons]
    rows = problem.metered if snapshots == "all" else spread(problem, snapshots)
    with progress_bar(len(rows), "snapshots", show=progress) as advance:
        for block in np.split(rows, range(_BLOCK_SNAPSHOTS, len(rows), _BLOCK_SNAPSHOTS)):
            time, estimate = problem.head.timeline.time[block], method.estimate(block)
            for comparison, gather in zip(comparisons, gathers, strict=True):
                kept = [problem.circuit.controls.index(one) for one in comparison.circuit.controls]
                steps = estimate.steps[:, kept] if kept and estimate.steps is not None else None
                comparison.add(time, gather(estimate.s_kva), estimate.source_pu, estimate.negative_pu, steps)
            advance(len(block))

    found = [comparison.summary(tolerance_pu) for comparison in comparisons]
    magnitudes = [one["differences"]["vm"] for one in found if "vm" in one["differences"]]
    worst: dict[str, Any] = max(magnitudes, key=lambda vm: vm["pu"], default={})
    summary = {
        "agree": all(one["agree"] for one in found),
        "max_vm_difference_pu": worst.get("pu"),
        "worst_bus": worst.get("bus"),
        "worst_time": worst.get("time"),
        "snapshots": len(rows),
        "model": comparisons[0].model,
        "reason": reason,
        "method": problem.case.method,
        "tolerance_pu": tolerance_pu,
        "base_kva": _base_kva(problem),
        "comparisons": found,
    }
    table = pd.concat([comparison.table() for comparison in comparisons], ignore_index=True)
    return Verification(summary, table, tuple(dict.fromkeys(warnings)))


def _comparisons(
    network: Network, problem: Problem, stack: ExitStack, warnings: list[str]
) -> tuple[list[Comparison], str | None]:
    """The one between the engines first, and why it is of a balanced model if it is."""
    circuit = problem.circuit
    foreign = "pandapower" if network.format == "opendss" else "opendss"

    def opened(names: Sequence[str], circuit: Circuit) -> dict[str, Backend]:
        backends = {name: stack.enter_context(closing(open_backend(name, network, circuit))) for name in names}
        warnings.extend(warning for backend in backends.values() for warning in backend.warnings)
        return backends

    def compared(backends: dict[str, Backend], circuit: Circuit) -> Comparison:
        try:
            backends |= opened(["batch"], circuit)
        except UnsupportedError as error:
            warnings.append(f"The batch backend is left out. {error}")
        return Comparison(problem.feeder, circuit, backends, _base_kva(problem))

    own: dict[str, Backend] = {}
    try:
        own = opened([network.format], circuit)
        other = opened([foreign], circuit)
    except UnsupportedError as error:
        if circuit.balanced:
            raise
        slight = problem.traits.slight_couplers
        equivalent = augment(problem.feeder, _balanced_ports(circuit), problem.case, balanced=True, slight=slight)
        equivalent = equivalent.following(circuit.controls)
        both = [compared(opened([network.format, foreign], equivalent), equivalent)]
        both += [compared(own, circuit)] if own else []
        causes = [fault for fault in error.faults if fault != USE_BALANCED]
        return [one for one in both if len(one.backends) > 1], "\n".join(causes)
    reason = "The case sets --balanced." if problem.case.balanced else "The network and its customers are symmetric."
    return [compared(own | other, circuit)], reason if circuit.balanced else None


def _as_balanced(port: Port) -> Port:
    return port._replace(connection=Connection(0))


def _balanced_ports(circuit: Circuit) -> list[Port]:
    return list(dict.fromkeys(map(_as_balanced, circuit.ports)))


def _gather(own: Circuit, target: Circuit) -> Callable[[Complexes], Complexes]:
    """From powers by port of the case's circuit to those of `target`, which may be its balanced equivalent."""
    column = {port: number for number, port in enumerate(target.ports)}
    columns = [column[_as_balanced(port) if target.balanced else port] for port in own.ports]

    def gather(s_kva: Complexes) -> Complexes:
        total = np.zeros((len(s_kva), len(target.ports)), dtype=complex)
        np.add.at(total.T, columns, s_kva.T)
        return total

    return gather


def _base_kva(problem: Problem) -> float:
    """Twice the transformers' total rating, or twice the head's peak if that is larger.

    Twice, because OpenDSS hangs a shunt of about a millionth of its rating on each transformer.
    """
    feeder = problem.feeder
    transformers = [branch for branch in feeder.branches if branch.kind == "transformer"]
    rated_kva = np.nansum([3e-3 * feeder.bus[one.buses[0]].base_volt * one.rated_amp[0] for one in transformers])
    peak_kva = np.nanmax(np.hypot(problem.head.p_kw, np.nan_to_num(problem.q_kvar)))
    return 2 * float(max(rated_kva, peak_kva, 1.0))
