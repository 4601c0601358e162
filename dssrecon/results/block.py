"""A block of snapshots, from Stage 2 to whatever records it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dssrecon.backends.base import Flows, Solution
from dssrecon.core.arrays import Bools, Complexes, Floats, Ints
from dssrecon.core.readings import Kind
from dssrecon.core.watch import Watch
from dssrecon.methods.base import Doubt, Estimate


@dataclass(frozen=True)
class Block:
    """The snapshots that were solved. The others hold no numbers."""

    rows: Ints  # places on the timeline
    s_kva: Complexes
    source_pu: Floats
    v_volt: Complexes
    vm_volt: Floats
    contract_kw: Floats
    connection_volt: Floats  # by `Watch.connections`
    unbalance_percent: Floats  # by `Watch.buses`
    head_kva: Complexes  # all phases together
    flows: Flows
    doubt: Doubt | None
    plant_kva: Mapping[Kind, Complexes]
    curtailed_kw: Floats | None
    steps: Ints | None
    by_readings: Bools | None


def solved_block(rows: Ints, ok: Bools, estimate: Estimate, solution: Solution, watch: Watch) -> Block:
    keep = slice(None) if ok.all() else ok
    v_volt = np.ascontiguousarray(solution.v_volt[keep])
    flows = solution.flows()
    return Block(
        rows=rows[keep],
        s_kva=estimate.s_kva[keep],
        source_pu=estimate.source_pu[keep],
        v_volt=v_volt,
        vm_volt=np.abs(v_volt),
        contract_kw=estimate.contract_kw[keep],
        connection_volt=watch.volt(v_volt),
        unbalance_percent=watch.unbalance_percent(v_volt),
        head_kva=solution.head_kva[keep].sum(axis=1),
        flows=Flows(**{name: values[keep] for name, values in vars(flows).items()}),
        doubt=estimate.doubt(solution, flows, ok) if estimate.doubt else None,
        plant_kva={kind: s_kva[keep] for kind, s_kva in estimate.plant_kva.items()},
        curtailed_kw=None if estimate.curtailed_kw is None else estimate.curtailed_kw[keep],
        steps=None if estimate.steps is None else estimate.steps[keep],
        by_readings=None if estimate.by_readings is None else estimate.by_readings[keep],
    )
