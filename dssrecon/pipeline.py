"""The way through: open the network and the tables, estimate with a method, and solve on a backend."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dssrecon.backends.base import Network, Solution, optional
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.choice import Choice, confirm
from dssrecon.backends.kept import KeptNetwork
from dssrecon.backends.networks import corrected, fingerprint, open_network
from dssrecon.backends.rebuilt import takes
from dssrecon.backends.registry import open_backend
from dssrecon.backends.solution import statuses
from dssrecon.cache import Cache
from dssrecon.core.arrays import Ints
from dssrecon.core.calibration import Calibration
from dssrecon.core.case import Case, CaseLike, as_case
from dssrecon.core.circuit import Circuit
from dssrecon.core.feeder import Feeder
from dssrecon.core.idle import idle_settings
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import GAP, OK, Schedule
from dssrecon.errors import InputError, UnsupportedError
from dssrecon.inputs.calibration import read_calibration
from dssrecon.inputs.problem import Recorded, pose_problem, read_recorded, table_faults
from dssrecon.methods.base import Estimate, Method
from dssrecon.methods.memory import Memory
from dssrecon.methods.registry import METHODS
from dssrecon.runtime import paused_collector, progress_bar

_CHECKED_SNAPSHOTS = 6
# Results x snapshots in one block: small enough for the cache, large enough to be worth a row group.
_BLOCK_VALUES = 300_000


class Solved(NamedTuple):
    estimate: Estimate
    solution: Solution
    status: NDArray[np.object_]


class Pipeline:
    """An open case. Its method and its solvers are built when first used."""

    def __init__(self, network: Network, problem: Problem, stack: ExitStack, cache: Cache | None = None) -> None:
        """`cache` is this network's own."""
        self.network, self.problem, self._stack = network, problem, stack
        self.memory, self._cache = Memory(), Cache() if cache is None else cache
        self._noticed: list[str] = []

    def again(self, memory: Memory) -> "Pipeline":
        """The same case, for a method that goes on from an earlier run."""
        other = Pipeline(self.network, self.problem, self._stack, self._cache)
        other.memory = memory
        return other

    @property
    def _circuit_key(self) -> object:
        return self.problem.circuit, repr(self.problem.calibration.network)

    @cached_property
    def batch(self) -> BatchBackend:
        """The factorised circuit, which a method and Stage 2 share. Raises `UnsupportedError`."""
        known = self._cache.get("matrices", self._circuit_key)
        batch = self._stack.enter_context(closing(BatchBackend(self.network, self.problem.circuit, known=known)))
        if not known:
            self._cache.put("matrices", self._circuit_key, (batch.plain_model, batch.warnings))
        return batch

    @cached_property
    def method(self) -> Method:
        try:
            return METHODS[self.problem.case.method](self.problem, lambda: self.batch, self.memory)
        except UnsupportedError as error:
            needs = f"The {self.problem.case.method} method needs {self.network.format}'s matrices on any backend."
            raise UnsupportedError([*error.faults, needs, *self._ways_out()]) from error

    def _ways_out(self) -> Iterator[str]:
        """Advice that has been tried: the engines that take the circuit."""
        own = self.network.format
        for name in (own, "pandapower" if own == "opendss" else "opendss"):
            if _can_solve(self.network, self.problem.circuit, name):
                converted = name != own and name == "opendss"
                other = " Or convert the net to a .dss, and run that with any method." if converted else ""
                yield f"The options --method paper --backend {name} solve it as it is.{other}"
                return

    @cached_property
    def choice(self) -> Choice:
        """The backend that the case asks for."""
        problem, network, _ = self.problem, self.network, self.method  # its faults come first
        name, warnings = problem.case.backend, []
        if name == "batch":
            return Choice(name, self.batch)
        if name == "auto":
            try:
                batch = self.batch
            except UnsupportedError as error:
                name, warnings = network.format, [f"The batch backend cannot be used. {error}"]
            else:
                return self._confirmed(batch)
        try:
            backend = self._stack.enter_context(closing(open_backend(name, network, problem.circuit)))
        except UnsupportedError as error:
            raise UnsupportedError([*error.faults, *(self._ways_out() if name == network.format else ())]) from error
        return Choice(name, backend, warnings=tuple(warnings))

    def _confirmed(self, batch: BatchBackend) -> Choice:
        problem = self.problem
        key = self._circuit_key, problem.measured, bool(problem.sensors)
        if check := self._cache.get("check", key):
            return Choice("batch", batch, check)
        estimate = self.method.estimate(spread(problem, _CHECKED_SNAPSHOTS))
        given = estimate.s_kva, estimate.source_pu, problem.base_volt, estimate.negative_pu, estimate.steps
        choice = confirm(batch, self.network, *given)
        # Loads outside the head's zone change their law with the voltage, so new readings need a new check.
        if choice.backend is batch and not batch.model.outside:
            self._cache.put("check", key, choice.check)
        return choice

    @property
    def warnings(self) -> tuple[str, ...]:
        """So far: a method finds more as it estimates."""
        choice = self.choice
        every = (
            *self.problem.warnings,
            *idle_settings(self.problem),
            *choice.backend.warnings,
            *choice.warnings,
            *self.method.warnings,
        )
        return tuple(dict.fromkeys([*every, *self._noticed]))

    def solve(self, rows: Ints) -> Solved:
        """Both stages, for any of `Problem.metered`."""
        backend, estimate = self.choice.backend, self.method.estimate(rows)
        if estimate.negative_pu is not None and not takes(backend, "negative_pu"):
            if np.nan_to_num(estimate.negative_pu).any():
                self._noticed = [
                    f"The {self.choice.name} backend takes no negative sequence, so it solves with a balanced source, "
                    "though the readings show an unbalanced one. Use --backend auto to include it."
                ]
            estimate = replace(estimate, negative_pu=None)
        options = optional(negative_pu=estimate.negative_pu, steps=estimate.steps)
        solution = backend.solve(estimate.s_kva, estimate.source_pu, **options)
        return Solved(estimate, solution, statuses(solution, estimate.s_kva, estimate.met))

    def schedule(self, *, progress: bool) -> Schedule:
        """Solve the whole series, and keep what the virtual elements were given."""
        problem = self.problem
        count = len(problem.head.timeline)
        status = np.full(count, GAP, dtype=object)
        s_kva, source_pu = np.zeros((count, len(problem.circuit.ports)), complex), np.zeros(count)
        negative_pu, steps = np.zeros(count, complex), np.zeros((count, len(problem.circuit.controls)), int)
        with progress_bar(len(problem.metered), "snapshots", show=progress) as advance:
            for rows in blocks(problem, problem.metered):
                estimate, _, status[rows] = self.solve(rows)
                ok = status[rows] == OK
                s_kva[rows[ok]], source_pu[rows[ok]] = estimate.s_kva[ok], estimate.source_pu[ok]
                if estimate.negative_pu is not None:
                    negative_pu[rows[ok]] = estimate.negative_pu[ok]
                if estimate.steps is not None:
                    steps[rows] = estimate.steps
                advance(len(rows))
        solved = np.flatnonzero(status == OK)
        if not solved.size:
            raise InputError("No snapshot solves. Most often the load is more than the network can carry.")
        samples = np.union1d(np.intersect1d(spread(problem, _CHECKED_SNAPSHOTS), solved), solved[:1])
        kept_pu, kept_steps = negative_pu if negative_pu.any() else None, steps if steps.size else None
        options = optional(samples, negative_pu=kept_pu, steps=kept_steps)
        sampled = self.choice.backend.solve(s_kva[samples], source_pu[samples], **options)
        return Schedule(status, s_kva, source_pu, samples, sampled.v_volt, self.warnings, kept_pu, kept_steps)


@contextmanager
def open_case(case: CaseLike, opened: Network | None = None, cache: Cache | None = None) -> Iterator[Pipeline]:
    """Raises one `InputError` for all the faults that can be found. `opened` is its network, if already open."""
    case = as_case(case)
    # Our own threads take the cores, and BLAS's would only fight them.
    with threadpool_limits(1), ExitStack() as stack:
        on_record = opened or open_own_network(case)
        if case.calibration and isinstance(on_record, KeptNetwork):
            on_record = on_record.opened
        calibration = read_calibration(case.calibration, fingerprint(on_record)) if case.calibration else Calibration()
        network = corrected(on_record, calibration.network, case.head_at)
        recorded = _read_either(case, on_record.feeder, network.feeder, calibration)
        yield Pipeline(network, pose(case, network, recorded, calibration), stack, cache)


def _read_either(case: Case, on_record: Feeder, now: Feeder, calibration: Calibration) -> Recorded:
    """Where service lines have moved, the contracts may name their old phases, their new ones, or some of each."""
    if not (moved := calibration.network.buses):
        return read_tables(case, on_record)
    for feeder in (on_record, now):
        with suppress(InputError):
            return read_tables(case, feeder)
    buses = (
        replace(one, phases=tuple(sorted({*one.phases, *on_record.bus[one.name].phases}))) if one.name in moved else one
        for one in now.buses
    )
    return read_tables(case, replace(now, buses=tuple(buses)))


def open_own_network(case: Case) -> Network:
    try:
        network = open_network(case.network, case.head_at, case.network_encoding)
    except InputError as error:
        raise InputError(dict.fromkeys([*error.faults, *table_faults(case)])) from error
    feeder = network.feeder
    if case.contracts is None and feeder.dead_loads and not feeder.load_buses:
        raise InputError(["None of the model's loads has a path to a source.", *feeder.causes, *table_faults(case)])
    return network


def read_tables(case: Case, feeder: Feeder) -> Recorded:
    with _naming_causes(feeder):
        return read_recorded(case, feeder)


def pose(case: Case, network: Network, recorded: Recorded, calibration: Calibration) -> Problem:
    """`network` has the calibration's corrections already."""
    traits = METHODS[case.method].traits
    with _naming_causes(network.feeder):
        return pose_problem(case, network.feeder, recorded, calibration, traits, partial(_can_solve, network))


@contextmanager
def _naming_causes(feeder: Feeder) -> Iterator[None]:
    try:
        with paused_collector():
            yield
    except InputError as error:
        earlier = (f"This may be the cause: {cause}" for cause in feeder.causes)
        raise type(error)([*error.faults, *earlier]) from error


def _can_solve(network: Network, circuit: Circuit, name: str | None = None) -> bool:
    try:
        open_backend(name or network.format, network, circuit).close()
    except UnsupportedError:
        return False
    return True


def spread(problem: Problem, count: int) -> Ints:
    """Up to `count` metered snapshots: the extremes of the head's power first, then evenly in time."""
    rows, head = problem.metered, problem.head
    measures = [head.p_kw, -head.p_kw, problem.q_kvar, -problem.q_kvar]
    if head.phase_p_kw is not None:
        measures.insert(2, np.ptp(head.phase_p_kw, axis=1))
    extremes = [rows[np.nanargmax(one[rows])] for one in measures if not np.isnan(one[rows]).all()]
    chosen = list(dict.fromkeys(extremes))[:count]
    rest = np.setdiff1d(rows, chosen)
    even = rest[np.linspace(0, len(rest) - 1, min(count - len(chosen), len(rest))).round().astype(int)]
    return np.sort(np.concatenate([chosen, even]))


def blocks(problem: Problem, rows: Ints) -> Iterator[Ints]:
    """`rows` in pieces whose results are of a bounded size."""
    size = max(_BLOCK_VALUES // len(problem.points), 16)
    return (rows[start : start + size] for start in range(0, len(rows), size))
