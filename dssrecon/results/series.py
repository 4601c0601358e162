"""The long tables of a run: voltages, customers, branches and injections."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.customer import PLANTS
from dssrecon.core.problem import Problem
from dssrecon.results.block import Block
from dssrecon.results.long_table import LongTable
from dssrecon.runtime import thread_count

Columns = Callable[[Block], list[Floats]]
_SMALL_TANGENT = 0.15
_BAND = ["vm_low_volt", "vm_high_volt"]


@contextmanager
def series_writer(problem: Problem, folder: Path) -> Iterator[Callable[[Ints, Block], None]]:
    """Gives a function that takes a stretch of the timeline and the solved part of it.

    The tables are written in the background, at most one block behind.
    """
    pending: list[Future[None]] = []

    def finish() -> None:
        while pending:
            pending.pop().result()

    def write(rows: Ints, block: Block) -> None:
        finish()
        pending.extend(pool.submit(_write, table, columns, rows, block) for table, columns in tables)
        if thread_count() == 1:
            finish()

    with ExitStack() as stack:
        tables = [(stack.enter_context(closing(table)), columns) for table, columns in _tables(problem, folder)]
        pool = stack.enter_context(ThreadPoolExecutor(thread_count()))
        yield write
        finish()


def _write(table: LongTable, columns: Columns, rows: Ints, block: Block) -> None:
    values = columns(block)
    if len(block.rows) < len(rows):
        for index, solved in enumerate(values):
            values[index] = np.full((len(rows), solved.shape[1]), np.nan)
            values[index][block.rows - rows[0]] = solved
    table.write(rows, values)


def _tables(problem: Problem, folder: Path) -> Iterator[tuple[LongTable, Columns]]:
    case, time = problem.case, problem.head.timeline.time
    if case.keep == "summaries":
        return
    watched = {customer.bus for customer in problem.customers} | {sensor.bus for sensor in problem.sensors}
    places = [k for k, (bus, _) in enumerate(problem.points) if case.keep == "all" or bus in watched]
    kept = slice(None) if case.keep == "all" else np.array(places)
    per_volt = 1 / problem.base_volt[kept]

    def voltages(block: Block) -> list[Any]:
        vm_volt, edges = block.vm_volt[:, kept], []
        single_volt = vm_volt.astype(np.float32)
        if block.doubt:
            band_volt = block.doubt.band_volt[:, kept].astype(np.float32)
            edges = [single_volt - band_volt, single_volt + band_volt]
        return [single_volt, vm_volt * per_volt, angles_degree(block.v_volt[:, kept]), *edges]

    labels = {name: [problem.points[k][part] for k in places] for part, name in enumerate(("bus", "phase"))}
    names = ["vm_volt", "vm_pu", "va_degree", *(_BAND if problem.traits.gives_bands else [])]
    yield LongTable(folder / f"voltages.{case.format}", time, labels, names), voltages
    yield _customers(problem, folder)

    if case.keep == "all":
        labels = {"element": [branch.name for branch in problem.feeder.branches]}
        names = ["p_kw", "q_kvar", "loss_kw", "i_amp", "loading_percent"]
        names += ["i_low_amp", "i_high_amp"] if problem.traits.gives_bands else []
        yield LongTable(folder / f"branches.{case.format}", time, labels, names), _branches

    yield _injections(problem, folder)


def angles_degree(v_volt: Complexes) -> Any:
    """In single precision. A point's angle hardly moves, and the series for a small one is four times as quick."""
    first = np.angle(v_volt[:1])
    turned = np.multiply(v_volt, np.exp(-1j * first), dtype=np.complex64)
    with np.errstate(all="ignore"):
        ratio = turned.imag / turned.real
        square = ratio * ratio
        degree = np.degrees(ratio * (1 + square * (square * (1 / 5 - square / 7) - 1 / 3)))
    degree += np.degrees(first, dtype=np.float32)
    if not (near := (square < _SMALL_TANGENT**2) & (turned.real > 0) & (np.abs(degree) < 180)).all():
        degree[~near] = np.angle(v_volt[~near], deg=True)
    return degree


def _injections(problem: Problem, folder: Path) -> tuple[LongTable, Columns]:
    """A row for each port, and for each kind of generation where several share one."""
    ports, pv = problem.circuit.ports, problem.pv
    taken = {"load": problem.circuit.is_load} | {kind: pv.of_kind(kind) @ pv.to_ports > 0 for kind in ("pv", *PLANTS)}
    places, numbers = np.nonzero(np.transpose(list(taken.values())))
    kinds = np.array(list(taken))[numbers]
    signs = np.where(kinds == "load", 1.0, -1.0)

    def columns(block: Block) -> list[Floats]:
        s_kva = (block.s_kva - sum(block.plant_kva.values()))[:, places] if block.plant_kva else block.s_kva
        for kind, own_kva in block.plant_kva.items():
            s_kva[:, kinds == kind] = own_kva[:, places[kinds == kind]]
        return [s_kva.real * signs + 0.0, s_kva.imag * signs + 0.0]  # no "-0"

    labels = {
        "bus": [ports[k].bus for k in places],
        "phase": [ports[k].connection.phase for k in places],
        "to_phase": [ports[k].connection.other for k in places],
        "kind": kinds.tolist(),
    }
    path = folder / f"injections.{problem.case.format}"
    return LongTable(path, problem.head.timeline.time, labels, ["p_kw", "q_kvar"]), columns


def _customers(problem: Problem, folder: Path) -> tuple[LongTable, Columns]:
    """A row for each connection of each load contract, and of generation that is a customer of its own."""
    contracts, watch = problem.customers, problem.watch
    owner = [k if one.kind == "load" else int(problem.premises[k]) for k, one in enumerate(contracts)]
    items = [(k, row) for k in dict.fromkeys(owner) for row in watch.of_contract[k]]
    owners, rows = np.array(items).T
    registered = np.flatnonzero([one.registered for one in problem.loads.customers + problem.pv.customers])
    to_owners = sparse.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    shares = to_owners[:, owners] / np.bincount(owners)[owners]

    def columns(block: Block) -> list[Floats]:
        volt, edges = block.connection_volt[:, rows], []
        if block.doubt:
            band_volt = block.doubt.connection_band()[:, rows]
            edges = [volt - band_volt, volt + band_volt]
        return [volt, block.contract_kw[:, registered] @ shares, *edges]

    ends = [(0, 0) if problem.circuit.balanced else watch.connections[row][1] for row in rows]
    labels: dict[str, Sequence[Any]] = {
        "id": [contracts[k].id for k in owners],
        "phase": [phase for phase, _ in ends],
        "to_phase": [other for _, other in ends],
    }
    names = ["vm_volt", "p_kw", *(_BAND if problem.traits.gives_bands else [])]
    return LongTable(folder / f"customers.{problem.case.format}", problem.head.timeline.time, labels, names), columns


def _branches(block: Block) -> list[Floats]:
    flows, band = block.flows, list(block.doubt.current_band()) if block.doubt else []
    return [flows.s_kva.real, flows.s_kva.imag, flows.loss_kw, flows.i_amp, flows.loading_percent, *band]
