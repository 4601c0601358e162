"""Our backends against power-grid-model and against bare loops, in one process."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pandapower as pp

from dssrecon.backends.base import Backend
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.opendss.engine.elements import node_order
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.solve.overlay import SETTINGS, build_overlay
from dssrecon.backends.registry import open_backend
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.problem import Problem
from dssrecon.pipeline import Pipeline
from dssrecon.runtime import core_count
from speed.figure import Figure
from speed.peer import augmented_net, build_peer

TOLERANCE_PU = 1e-8
YEAR = 35_040
_AGREEMENT_PU = 1e-6
_BLOCK_VALUES = 1_000_000
_PEER_METHODS = ("iterative_current", "newton_raphson")


def injections(pipeline: Pipeline, count: int) -> Complexes:
    """The case's own, repeated. Each is moved by up to 30 %, so that no two snapshots are alike."""
    s_kva = pipeline.method.estimate(pipeline.problem.metered).s_kva
    shape = (count, s_kva.shape[1])
    return np.resize(s_kva, shape) * np.random.default_rng(0).uniform(0.7, 1.3, shape)


def median_time_s(work: Callable[[], Floats], repeats: int) -> tuple[float, Floats]:
    """And a sample of its snapshots."""
    times_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        result = work()
        times_s.append(time.perf_counter() - start_s)
        result = result[:: max(len(result) // 500, 1)].copy()
    return float(np.median(times_s)), result


def on_backend(open_it: Callable[[], Backend], problem: Problem, s_kva: Complexes) -> Floats:
    """Every voltage magnitude in p.u., from opening the backend to closing it."""
    vm_pu = np.empty((len(s_kva), len(problem.points)))
    size = _BLOCK_VALUES // len(problem.points)

    def keep(v_volt: Complexes, start: int) -> None:
        own = np.abs(v_volt, out=vm_pu[start : start + size])
        own *= 1 / problem.base_volt

    # power-grid-model takes its magnitudes in its threads, so ours do not hold up the next block either.
    with closing(open_it()) as backend, ThreadPoolExecutor(1) as pool:
        kept = pool.submit(lambda: None)
        for start in range(0, len(s_kva), size):
            block = s_kva[start : start + size]
            v_volt = backend.solve(block, np.full(len(block), problem.source_pu)).v_volt
            kept.result()
            kept = pool.submit(keep, v_volt, start)
        kept.result()
    return vm_pu


def against_peer(name: str, pipeline: Pipeline, count: int, repeats: int, least: float | None = 10) -> Figure:
    problem = pipeline.problem
    s_kva = injections(pipeline, count)
    trial = build_peer(pipeline, s_kva[:200])
    method = min(_PEER_METHODS, key=lambda m: median_time_s(partial(trial.solve, m, TOLERANCE_PU, core_count()), 1)[0])
    peer = build_peer(pipeline, s_kva)
    their_s, theirs = median_time_s(partial(peer.solve, method, TOLERANCE_PU, core_count()), repeats)
    open_it = partial(BatchBackend, pipeline.network, problem.circuit, tolerance_pu=TOLERANCE_PU)
    our_s, ours = median_time_s(partial(on_backend, open_it, problem, s_kva), repeats)
    what = f"power-grid-model ({method}) over `batch`, {count:,} snapshots of {name}"
    return Figure(what, their_s, our_s, least=least, remark=_agreement(ours, theirs[:, peer.columns]))


def against_bare_loops(name: str, pipeline: Pipeline, count: int, repeats: int) -> Iterator[Figure]:
    """On a balanced run."""
    problem = pipeline.problem
    s_kva = injections(pipeline, count)
    for backend, bare, most in (("opendss", _bare_opendss, 1.3), ("pandapower", _bare_pandapower, 1.1)):
        their_s, theirs = median_time_s(partial(bare, pipeline, s_kva), repeats)
        open_it = partial(open_backend, backend, pipeline.network, problem.circuit)
        our_s, ours = median_time_s(partial(on_backend, open_it, problem, s_kva), repeats)
        what = f"`{backend}` over a bare loop, {count:,} snapshots of {name}"
        yield Figure(what, our_s, their_s, most=most, remark=_agreement(ours, theirs))


def _bare_opendss(pipeline: Pipeline, s_kva: Complexes) -> Floats:
    problem = pipeline.problem
    model = pipeline.network.for_opendss(balanced=True)
    with open_engine(model.native) as engine:
        overlay = build_overlay(problem.feeder, problem.circuit, model.buses, model.native.elements, ())
        for command in (*overlay.commands, *SETTINGS, f"Set Tolerance={TOLERANCE_PU}"):
            engine.Text.Command(command)
        is_load = problem.circuit.is_load
        families = [engine.Loads if load else engine.Generators for load in is_load]
        names = [element.name.partition(".")[2] for element in overlay.virtual]
        rows = []
        for powers in (s_kva * np.where(is_load, 1, -1)).tolist():
            for family, name, power in zip(families, names, powers, strict=True):
                family.Name(name)
                family.kW(power.real)
                family.kvar(power.imag)
            engine.Solution.Solve()
            rows.append(np.array(engine.Circuit.YNodeVArray()))
        place = {node: index for index, node in enumerate(node_order(engine))}
    volt = np.array(rows).view(complex)[:, [place[model.buses[bus], 1] for bus, _ in problem.points]]
    return np.asarray(np.abs(volt) / problem.base_volt)


def _bare_pandapower(pipeline: Pipeline, s_kva: Complexes) -> Floats:
    problem = pipeline.problem
    net, overlay, buses = augmented_net(pipeline)
    pp.runpp(net, numba=False)
    rows = []
    for powers in s_kva:
        overlay.set_powers(net, powers)
        pp.runpp(net, recycle={"bus_pq": True, "gen": False, "trafo": False})
        rows.append(net.res_bus.vm_pu.to_numpy(copy=True))
    return np.array(rows)[:, net.bus.index.get_indexer([buses[bus] for bus, _ in problem.points])]


def _agreement(ours: Floats, theirs: Floats) -> str:
    difference_pu = np.abs(ours - theirs).max()
    if not difference_pu <= _AGREEMENT_PU:
        raise SystemExit(f"The answers differ by {difference_pu:.1e} p.u., so their times mean nothing.")
    return f"agree to {difference_pu:.0e} p.u."
