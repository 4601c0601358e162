"""The enabled elements of an open circuit as plain data, and sparse matrices from their admittances."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.text.policy import METERS, is_control
from dssrecon.core.arrays import Complexes

Node: TypeAlias = tuple[str, int]  # bus and node number; node 0 is earth

# Elements that draw or give power, and so are replaced by the priors behind the head.
INJECTORS = frozenset({"load", "generator", "pvsystem", "storage", "isource", "indmach012", "windgen"})
_WHOLE_MATRIX = 2


@dataclass(frozen=True, eq=False)
class Element:
    name: str  # "class.name" in lower case
    kind: str  # the class
    phases: int
    buses: tuple[str, ...]  # by terminal
    nodes: tuple[Node, ...]  # by conductor, terminal after terminal
    opened: frozenset[int]  # places in `nodes`
    y_siemens: Complexes  # the engine's primitive admittance matrix, in the order of `nodes`
    rated_amp: float
    emf_volt: tuple[complex, ...] = ()  # of a voltage source at 1 p.u., by phase
    class_index: int = 0  # among those of its class, from 1: a search by name slows as the circuit grows

    @property
    def short_name(self) -> str:
        return self.name.partition(".")[2]

    @property
    def conductors(self) -> int:
        """At each terminal."""
        return len(self.nodes) // len(self.buses)

    @property
    def is_switched_off(self) -> bool:
        """For a load, generator or source: whether all its phases are open."""
        return self.opened.issuperset(range(self.phases))

    def terminal(self, index: int) -> tuple[Node, ...]:
        return self.nodes[index * self.conductors : (index + 1) * self.conductors]


def build_matrix(engine: Engine) -> None:
    """Number the nodes and work out every admittance, without solving."""
    engine.Text.Command("makebuslist")
    engine.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, True)


def read_elements(engine: Engine, *, without: Collection[str] = ()) -> list[Element]:
    """Every enabled element that carries current, but for those named."""
    build_matrix(engine)
    # The C interface itself: for tens of thousands of elements, its wrappers would cost more than the compile.
    active, interface, arrays = engine.CktElement, engine.dss_lib, engine._api_util
    elements = []
    counts: Counter[str] = Counter()
    for index, full_name in enumerate(engine.Circuit.AllElementNames()):
        name = full_name.lower()
        kind = name.partition(".")[0]
        counts[kind] += 1
        if kind in METERS or is_control(kind) or name in without:
            continue
        interface.Circuit_SetCktElementIndex(index)
        if not interface.CktElement_Get_Enabled():
            continue
        buses = tuple([bus.partition(".")[0].lower() for bus in active.BusNames()])
        interface.CktElement_Get_NodeOrder_GR()
        numbers = arrays.get_int32_gr_array().tolist()
        size = len(numbers)
        conductors = size // len(buses)
        opened = frozenset(
            terminal * conductors + conductor
            for terminal in range(len(buses))
            if interface.CktElement_IsOpen(terminal + 1, 0)
            for conductor in range(conductors)
            if active.IsOpen(terminal + 1, conductor + 1)
        )
        nodes = tuple(zip([bus for bus in buses for _ in range(conductors)], numbers, strict=True))
        if kind == "autotrans":  # its series winding ends on the other terminal's bus
            order = node_order(engine)
            nodes = tuple(order[ref - 1] if ref else node for ref, node in zip(active.NodeRef(), nodes, strict=True))
        interface.CktElement_Get_Yprim_GR()
        y_siemens = arrays.get_float64_gr_array().view(np.complex128).reshape(size, size).T
        rated_amp = interface.CktElement_Get_NormalAmps() if kind == "line" else np.nan
        phases = interface.CktElement_Get_NumPhases()
        emf_volt = _emf_volt(engine, name, phases) if kind == "vsource" else ()
        elements.append(Element(name, kind, phases, buses, nodes, opened, y_siemens, rated_amp, emf_volt, counts[kind]))
    return elements


def _emf_volt(engine: Engine, name: str, phases: int) -> tuple[complex, ...]:
    sources = engine.Vsources
    sources.Name(name.partition(".")[2])
    volt = 1e3 * sources.BasekV() / (1 if phases == 1 else 2 * np.sin(np.pi / phases))
    step_degree = {"n": 360, "z": 0}.get(engine.Properties.Value("Sequence")[:1].lower(), -360) / phases
    return tuple((volt * np.exp(1j * np.radians(sources.AngleDeg() + step_degree * np.arange(phases)))).tolist())


def as_complex(pairs: object) -> Complexes:
    """From the engine's alternating real and imaginary parts."""
    return np.array(pairs).view(np.complex128)


def node_order(engine: Engine) -> list[Node]:
    """The nodes in the order of the engine's matrix and vectors."""
    parts = (name.lower().rpartition(".") for name in engine.Circuit.YNodeOrder())
    order = [(bus, int(number)) for bus, _, number in parts]
    # The engine gives these in capitals, from which some letters do not come back, such as Turkish's dotless i.
    if not {bus for bus, _ in order}.issuperset(bus for bus in engine.Circuit.AllBusNames() if not bus.isascii()):
        _respell(engine, order)
    return order


def _respell(engine: Engine, order: list[Node]) -> None:
    """Name each node's bus as the elements on it do."""
    active, before = engine.CktElement, engine.CktElement.Name()
    for index, name in enumerate(engine.Circuit.AllElementNames()):
        kind = name.lower().partition(".")[0]
        engine.dss_lib.Circuit_SetCktElementIndex(index)
        if kind in METERS or is_control(kind) or kind == "autotrans" or not active.Enabled():
            continue
        buses = [bus.partition(".")[0].lower() for bus in active.BusNames() for _ in range(active.NumConductors())]
        for bus, ref in zip(buses, active.NodeRef(), strict=True):
            if ref:
                order[ref - 1] = bus, order[ref - 1][1]
    engine.Circuit.SetActiveElement(before)


def source_currents_amp(engine: Engine) -> Complexes:
    """The Norton currents of all sources, by node."""
    engine.YMatrix.ZeroInjCurr()
    engine.YMatrix.GetSourceInjCurrents()
    return as_complex(engine.YMatrix.getI())[1:]


def selection(nodes: Sequence[Node], place: Mapping[Node, int]) -> Any:
    """Picks the voltages of `nodes` from a vector ordered by `place`. Nodes that it lacks are at earth."""
    columns = np.array([place.get(node, -1) for node in nodes], dtype=int)
    (rows,) = np.nonzero(columns >= 0)
    return sparse.csr_array((np.ones(len(rows), complex), (rows, columns[rows])), (len(nodes), len(place)))


def conductor_matrices(elements: Sequence[Element], place: Mapping[Node, int]) -> tuple[Any, Any]:
    """The voltage of each conductor of the elements, and its current into them, from the node voltages."""
    volt = selection([node for element in elements for node in element.nodes], place)
    starts = np.cumsum([0, *(len(element.nodes) for element in elements)])
    by_size = defaultdict(list)
    for index, element in enumerate(elements):
        by_size[len(element.nodes)].append(index)
    primitive = sparse.csr_array((starts[-1], starts[-1]), dtype=complex)
    for size, indices in by_size.items():
        rows, columns = (starts[indices][:, None, None] + grid for grid in np.indices((size, size)))
        values = np.array([elements[index].y_siemens for index in indices])
        primitive += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), primitive.shape)
    return volt, primitive @ volt


def admittance(elements: Sequence[Element], place: Mapping[Node, int]) -> Any:
    """The nodal admittance matrix of these elements alone."""
    volt, amp = conductor_matrices(elements, place)
    return volt.T @ amp
