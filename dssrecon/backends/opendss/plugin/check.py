"""Check another engine's circuit against the case's."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dssrecon.backends.opendss.engine.elements import INJECTORS, Element, as_complex, node_order, read_elements
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.solve.overlay import Overlay
from dssrecon.backends.opendss.solve.readout import ReadoutBuilder
from dssrecon.core.model import Model
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import Schedule
from dssrecon.errors import listing

_SAME_ADMITTANCE = 1e-5


def network_differences(wanted: Sequence[Element], found: Sequence[Element]) -> Iterator[str]:
    """Loads and generators aside, since those behind the head are replaced."""
    ours, theirs = ({one.name: one for one in side if one.kind not in INJECTORS} for side in (wanted, found))
    differences = {
        "it lacks, or has disabled,": [name for name in ours if name not in theirs],
        "it also has": [name for name in theirs if name not in ours],
        "it has other connections or values for": [
            name for name in ours if name in theirs and not _alike(ours[name], theirs[name])
        ],
    }
    return (f"{what} {listing(names, 5)}" for what, names in differences.items() if names)


def _alike(one: Element, other: Element) -> bool:
    if (one.nodes, one.opened) != (other.nodes, other.opened):
        return False
    return bool(np.abs(one.y_siemens - other.y_siemens).max() <= _SAME_ADMITTANCE * np.abs(one.y_siemens).max())


def voltage_difference_pu(
    engine: Engine,
    problem: Problem,
    model: Model[Script],
    overlay: Overlay,
    schedule: Schedule,
    solve: Callable[[int], bool],
) -> float:
    """The largest in the schedule's samples, each of which `solve` solves on the engine; infinite if it cannot."""
    elements = {element.name: element for element in read_elements(engine)}
    place = {node: row for row, node in enumerate(node_order(engine))}
    readout = ReadoutBuilder(problem.feeder, model, elements, place, balanced=problem.circuit.balanced).build(overlay)
    node_volt = []
    for row in schedule.sample_rows:
        if not solve(int(row)):
            return np.inf
        node_volt.append(as_complex(engine.Circuit.YNodeVArray()))
    volt = readout.solution(np.ascontiguousarray(np.transpose(node_volt))).v_volt
    difference_pu = np.abs(volt - schedule.sample_volt) / problem.base_volt
    return float(np.nan_to_num(difference_pu, nan=np.inf).max())
