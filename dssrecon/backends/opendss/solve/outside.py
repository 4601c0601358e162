"""How OpenDSS models the loads and generators that the head does not feed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dssrecon.backends.nodal import OutsideLoads, left_to_the_engine
from dssrecon.backends.opendss.engine.elements import Element, Node, as_complex, selection
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.model.equipment import is_delta, node_pairs

# By the engine's model number, the exponents in voltage of P, of Q, and of both at the edges of the range.
_LOAD_EXPONENTS = {1: (0, 0, 0), 2: (2, 2, 2), 3: (0, 2, 0), 5: (1, 1, 1), 6: (0, 0, np.nan), 7: (0, 2, np.nan)}
_GENERATOR_EXPONENTS = {1: (0, 0, 0), 2: (2, 2, 2)}
_CVR_MODEL = 4


def read_outside(engine: Engine, elements: Sequence[Element], place: Mapping[Node, int]) -> OutsideLoads | None:
    """The circuit must be solved: each element's nominal power is read back from what it draws there."""
    if not elements:
        return None
    volt = as_complex(engine.YMatrix.getV())[1:]
    pairs, laws, drawn_kva = [], [], []
    for element in elements:
        if element.kind not in ("load", "generator", "pvsystem", "storage"):
            return left_to_the_engine(len(place))
        delta = is_delta(engine, element)
        own = node_pairs(element, delta=delta)
        pairs += own
        laws += [_law(engine, element, delta=delta)] * len(own)
        drawn_kva.append(as_complex(engine.CktElement.Powers()).sum())
    across = selection([a for a, _ in pairs], place) - selection([b for _, b in pairs], place)
    unit = OutsideLoads(across, np.full(len(pairs), 1 + 1j), *np.array(laws, dtype=float).T)

    owner = np.repeat(np.arange(len(elements)), [element.phases for element in elements])
    factors = unit.drawn_kva(np.abs(across @ volt))
    if not np.isfinite(factors + unit.p_exponent).all():
        return left_to_the_engine(len(place))
    p_factor, q_factor = (np.maximum(np.bincount(owner, part), 1e-12) for part in (factors.real, factors.imag))
    nominal_kva = np.real(drawn_kva) / p_factor + 1j * np.imag(drawn_kva) / q_factor
    return replace(unit, s_kva=nominal_kva[owner])


def _law(engine: Engine, element: Element, *, delta: bool) -> tuple[float, ...]:
    """The fields of `OutsideLoads` from `rated_volt` on. The element must be the active one."""

    def number(name: str) -> float:
        return float(engine.Properties.Value(name))

    model, is_load = int(number("model")), element.kind == "load"
    p, q, edge = (_LOAD_EXPONENTS if is_load else _GENERATOR_EXPONENTS).get(model, (np.nan,) * 3)
    if is_load and model == _CVR_MODEL:
        p, q, edge = number("cvrwatts"), number("cvrvars"), 0
    rated_volt = number("kv") * 1e3 / (1 if delta or element.phases == 1 else 3**0.5)
    low_pu = number("vlowpu") if is_load else 0.0
    return rated_volt, p, q, max(number("vminpu"), low_pu), number("vmaxpu"), low_pu, edge
