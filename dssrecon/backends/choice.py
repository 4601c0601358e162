"""Use the batch backend where the native engine confirms it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dssrecon.backends.base import AGREEMENT_PU, Backend, Network, optional
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Complexes, Floats, Ints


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
    steps: Ints | None = None,
) -> Choice:
    """Solve these snapshots on both, and keep `batch` only if they agree."""
    # The rest it would hand to the native engine, which would then only be compared with itself.
    settled = np.isfinite(batch.settle(s_kva, source_pu, negative_pu, steps)[-1])
    given = s_kva[settled], source_pu[settled]
    options = optional(settled, negative_pu=negative_pu, steps=steps)
    ours, theirs = batch.solve(*given, **options), batch.native.solve(*given, **options)
    both = ours.converged & theirs.converged
    difference_pu = float((np.abs(ours.v_volt[both] - theirs.v_volt[both]) / base_volt).max(initial=0.0))
    check = {"against": network.format, "snapshots": int(both.sum()), "max_difference_pu": difference_pu}
    if not settled.any():
        found = "cannot model a load outside the head's zone" if batch.model.outside else "does not settle"
    elif not both.any():
        found = "could not be checked"
    elif difference_pu > AGREEMENT_PU:
        found = f"differs from {network.format} by {difference_pu:.2g} p.u."
    else:
        return Choice("batch", batch, check)
    return Choice(network.format, batch.native, check, (f"The batch backend {found}, so {network.format} solves all.",))
