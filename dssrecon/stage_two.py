"""Stage 2: choose a backend, solve estimates on it, and believe only what checks out."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import numpy as np
from numpy.typing import NDArray

from dssrecon.arrays import Bools, Complexes, Ints
from dssrecon.backends.auto import Choice, confirm
from dssrecon.backends.base import Solution
from dssrecon.backends.registry import open_backend, open_native
from dssrecon.errors import UnsupportedError
from dssrecon.methods.base import Method
from dssrecon.problem import Problem

OK = "ok"
GAP = "no head reading"
_CHECKED_SNAPSHOTS = 6
_DELIVERY_SHARE = 1e-4
_DELIVERY_KVA = 1e-3
# Results x snapshots in one block: small enough for the cache, large enough to be worth a row group.
_BLOCK_VALUES = 300_000


def statuses(solution: Solution, s_kva: Complexes, met: Bools | None = None) -> NDArray[np.object_]:
    """For each snapshot "ok", or why not. A solver's own word that it converged is not enough."""
    delivered = (np.abs(solution.port_kva - s_kva) <= _DELIVERY_SHARE * np.abs(s_kva) + _DELIVERY_KVA).all(axis=1)
    status = np.full(len(s_kva), OK, dtype=object)
    if met is not None:
        status[~met] = "head power not met"
    status[~delivered] = "power not delivered"
    status[~solution.converged] = "did not converge"
    return status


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


@contextmanager
def chosen_backend(problem: Problem, method: Method) -> Iterator[Choice]:
    """The backend that the case asks for."""
    name, network = problem.case.backend, problem.network
    with ExitStack() as stack:
        if name == "batch":
            yield Choice(name, problem.batch)
        elif name != "auto":
            yield Choice(name, stack.enter_context(closing(open_backend(name, network, problem.circuit))))
        else:
            yield _automatic(problem, method, stack)


def _automatic(problem: Problem, method: Method, stack: ExitStack) -> Choice:
    network = problem.network
    try:
        batch = problem.batch
    except UnsupportedError as error:
        native = stack.enter_context(closing(open_native(network, problem.circuit)))
        return Choice(network.format, native, warnings=(f"The batch backend cannot be used. {error}",))
    estimate = method.estimate(spread(problem, _CHECKED_SNAPSHOTS))
    return confirm(batch, network, estimate.s_kva, estimate.source_pu, problem.base_volt)
