"""Whether a circuit is its own balanced equivalent."""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from dssrecon.network.opendss.elements import INJECTORS, Element
from dssrecon.network.opendss.stamps import admittance

_ROUND_OFF = 1e-11


def is_symmetric(elements: Sequence[Element], replaced: Collection[str]) -> bool:
    """Whether nothing changes when every phase takes the next one's place.

    The loads and generators on the buses in `replaced` do not count.
    """
    kept = [e for e in elements if e.kind not in INJECTORS or e.buses[0] not in replaced]
    for element in kept:
        if element.phases != 3 or element.opened or any(number > 3 for _, number in element.nodes):
            return False
        if element.kind == "isource" or [number for _, number in element.nodes[:3]] != [1, 2, 3]:
            return False
    buses = dict.fromkeys(bus for element in kept for bus in element.buses)
    y_siemens = admittance(kept, {node: row for row, node in enumerate(product(buses, (1, 2, 3)))}).tocsr()
    turned = np.roll(np.arange(3 * len(buses)).reshape(-1, 3), 1, axis=1).ravel()
    changes = abs(y_siemens[turned][:, turned] - y_siemens).sum(axis=1)
    return bool((changes <= _ROUND_OFF * abs(y_siemens).sum(axis=1)).all())
