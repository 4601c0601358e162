"""Use the batch backend where the native engine confirms it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dssrecon.backends.base import AGREEMENT_PU, Backend, Network
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Complexes, Floats


@dataclass(frozen=True)
class Choice:
    name: str
    backend: Backend
    check: dict[str, Any] | None = None  # for run.json
    warnings: tuple[str, ...] = ()


def confirm(
    batch: BatchBackend,
    network: Network,
    s_kva: Complexes,
    source_pu: Floats,
    base_volt: Floats,
    negative_pu: Complexes | None = None,
) -> Choice:
    """Solve these snapshots on both, and keep `batch` only if they agree."""
    handed_over = batch.handed_over
    ours, theirs = batch.solve(s_kva, source_pu, negative_pu), batch.native.solve(s_kva, source_pu, negative_pu)
    both = ours.converged & theirs.converged
    difference_pu = float((np.abs(ours.v_volt[both] - theirs.v_volt[both]) / base_volt).max(initial=0.0))
    check = {"against": network.format, "snapshots": int(both.sum()), "max_difference_pu": difference_pu}
    if not both.any():
        found = "could not be checked"
    elif batch.handed_over - handed_over == len(s_kva):
        found = "cannot model a load outside the head's zone" if batch.linear.model.outside else "does not settle"
    elif difference_pu > AGREEMENT_PU:
        found = f"differs from {network.format} by {difference_pu:.2g} p.u."
    else:
        return Choice("batch", batch, check)
    return Choice(network.format, batch.native, check, (f"The batch backend {found}, so {network.format} solves all.",))
