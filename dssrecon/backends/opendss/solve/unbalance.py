"""A source's negative sequence, as Norton currents at its own terminals."""

from collections.abc import Sequence

import numpy as np

from dssrecon.backends.opendss.engine.elements import Element, Node

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def norton_currents(sources: Sequence[Element]) -> list[tuple[int, Node, complex]]:
    """For 1 p.u., each phase's node number, the node that its current returns to, and the current in amperes.

    Empty unless the sources together drive three phases. "Negative" is against their own order of phases.
    """
    emf_volt = {node[1]: volt for one in sources for node, volt in zip(one.terminal(0), one.emf_volt, strict=False)}
    if sorted(emf_volt) != [1, 2, 3]:
        return []
    own_volt = np.array([emf_volt[number] for number in (1, 2, 3)])
    turns = max(_TURNS, _TURNS.conj(), key=lambda turns: abs(own_volt @ turns))
    negative_volt = own_volt @ turns / 3 * turns
    currents: list[tuple[int, Node, complex]] = []
    for source in sources:
        numbers = [number for _, number in source.terminal(0)]
        amp = source.y_siemens[: source.phases, : source.phases] @ negative_volt[np.array(numbers) - 1]
        currents += zip(numbers, source.terminal(1), amp.tolist(), strict=True)
    return currents
