"""How much error is left when parts of the truth are given away. These flows are not estimators."""

from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from dssrecon.studies.synthetic.direct import solve_plain


def give_away(seen: Case, rows: Ints, true_kva: Complexes, typical_kva: Complexes) -> dict[str, Floats]:
    """Direct flows of the true total load and PV, shared as Stage 1 does and as the truth's own shapes do.

    The powers are by snapshot of the week and port.
    """
    with open_case(replace(seen, method="paper")) as pipeline:
        problem = pipeline.problem
        estimate = pipeline.method.estimate(rows)
        found = {}
        for name, shares in (("true_totals", estimate.s_kva), ("true_totals_and_shapes", typical_kva[rows])):
            s_kva = np.zeros_like(shares)
            for kind in (problem.circuit.is_load, ~problem.circuit.is_load):
                parts = shares[:, kind], typical_kva[rows][:, kind], true_kva[rows][:, kind]
                s_kva[:, kind] = _scaled(*map(np.real, parts)) + 1j * _scaled(*map(np.imag, parts))
            found[name] = solve_plain(pipeline.network, problem.circuit.ports, s_kva, estimate.source_pu).vm_pu
    return found


def _scaled(shares: Floats, otherwise: Floats, true: Floats) -> Floats:
    """Each row of `shares` brought to the true total. Stage 1 has none to give where it sees no PV."""
    shares = np.where(shares.any(axis=1, keepdims=True), shares, otherwise)
    total = shares.sum(axis=1, keepdims=True)
    return np.asarray(shares * true.sum(axis=1, keepdims=True) / np.where(total == 0, 1.0, total))
