"""How OpenDSS models the loads and generators that the head does not feed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dssrecon.backends.nodal import OutsideLoads
from dssrecon.errors import UnsupportedError
from dssrecon.network.opendss.elements import Element, Node, as_complex
from dssrecon.network.opendss.engine import Engine
from dssrecon.network.opendss.injections import is_delta, node_pairs
from dssrecon.network.opendss.stamps import selection

# The exponents of P and Q in voltage, by the engine's model number.
_LOAD_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_GENERATOR_EXPONENTS = {1: (0, 0), 2: (2, 2)}


def read_outside(engine: Engine, elements: Sequence[Element], place: Mapping[Node, int]) -> OutsideLoads | None:
    """The circuit must be solved: each element's nominal power is read back from what it draws there."""
    if not elements:
        return None
    volt = as_complex(engine.YMatrix.getV())[1:]
    pairs, laws, drawn_kva = [], [], []
    for element in elements:
        delta = is_delta(engine, element)
        own = node_pairs(element, delta=delta)
        pairs += own
        laws += [_law(engine, element, delta=delta)] * len(own)
        drawn_kva.append(as_complex(engine.CktElement.Powers()).sum())
    across = selection([a for a, _ in pairs], place) - selection([b for _, b in pairs], place)
    unit = OutsideLoads(across, np.full(len(pairs), 1 + 1j), *np.array(laws, dtype=float).T)

    owner = np.repeat(np.arange(len(elements)), [element.phases for element in elements])
    factors = unit.drawn_kva(np.abs(across @ volt))
    p_factor, q_factor = (np.maximum(np.bincount(owner, part), 1e-12) for part in (factors.real, factors.imag))
    nominal_kva = np.real(drawn_kva) / p_factor + 1j * np.imag(drawn_kva) / q_factor
    if not np.isfinite(nominal_kva).all():
        raise UnsupportedError("A load outside the head's zone is far under its voltage range.")
    return replace(unit, s_kva=nominal_kva[owner])


def _law(engine: Engine, element: Element, *, delta: bool) -> tuple[float, ...]:
    """The fields of `OutsideLoads` from `rated_volt` on. The element must be the active one."""

    def number(name: str) -> float:
        return float(engine.Properties.Value(name))

    if element.kind not in ("load", "generator", "pvsystem", "storage"):
        raise UnsupportedError(f"{element.name}, outside the head's zone, needs the OpenDSS engine.")
    model = int(number("model"))
    exponents: tuple[float, float] | None = (_LOAD_EXPONENTS if element.kind == "load" else _GENERATOR_EXPONENTS).get(
        model
    )
    if element.kind == "load" and model == 4:
        exponents = number("cvrwatts"), number("cvrvars")
    if exponents is None:
        raise UnsupportedError(
            f"{element.name}, outside the head's zone, has model {model}, which needs the OpenDSS engine."
        )
    rated_volt = number("kv") * 1e3 / (1 if delta or element.phases == 1 else 3**0.5)
    if model == 2:
        return rated_volt, *exponents, 0.0, np.inf
    return rated_volt, *exponents, number("vminpu"), number("vmaxpu")
