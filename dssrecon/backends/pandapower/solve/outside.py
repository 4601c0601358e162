"""The loads and generators that the head does not feed, as pandapower models them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pandapower.pypower.idx_bus import BUS_TYPE, CID_P, CID_Q, CZD_P, CZD_Q, PD, QD, REF
from scipy import sparse

from dssrecon.backends.nodal import OutsideLoads
from dssrecon.backends.pandapower.model.elements import DELTA, WYE
from dssrecon.backends.pandapower.solve.matrices import Matrices
from dssrecon.core.feeder import Connection
from dssrecon.errors import UnsupportedError


class _Share(NamedTuple):
    place: int
    connection: Connection
    s_kva: complex
    exponent: int = 0


def outside_loads(matrices: Matrices) -> OutsideLoads | None:
    """From a net whose ports are at zero."""
    found = _by_bus(matrices) if matrices.phases == 1 else _by_phase(matrices)
    shares = [share for share in found if share.s_kva]
    if not shares:
        return None
    count, phases = len(shares), matrices.phases
    volt = sparse.lil_array((count, len(matrices.bus) * phases), dtype=complex)
    for row, (place, (phase, other), _, _) in enumerate(shares):
        volt[row, place * phases + max(phase - 1, 0)] = 1
        if other:
            volt[row, place * phases + other - 1] = -1
    exponent = np.array([share.exponent for share in shares], dtype=float)
    return OutsideLoads(
        volt=volt.tocsr(),
        s_kva=np.array([share.s_kva for share in shares], dtype=complex),
        rated_volt=np.array([matrices.base_volt[s.place] * (3**0.5 if s.connection.other else 1) for s in shares]),
        p_exponent=exponent,
        q_exponent=exponent,
        v_min_pu=np.zeros(count),
        v_max_pu=np.full(count, np.inf),
    )


def _by_bus(matrices: Matrices) -> Iterator[_Share]:
    """pandapower sums each bus's power, then splits it into constant power, current and impedance."""
    for place in np.flatnonzero(matrices.bus[:, BUS_TYPE] != REF):
        bus = matrices.bus[place]
        current, impedance = (complex(bus[PD] * bus[p], bus[QD] * bus[q]) for p, q in ((CID_P, CID_Q), (CZD_P, CZD_Q)))
        for exponent, s_mva in enumerate((complex(bus[PD], bus[QD]) - current - impedance, current, impedance)):
            yield _Share(int(place), Connection(0), 1e3 * s_mva, exponent)


def _by_phase(matrices: Matrices) -> Iterator[_Share]:
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        for row in matrices.net[table].to_dict("records"):
            if table.startswith("asymmetric"):
                s_mva = [complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc"]
            else:
                s_mva = [complex(row["p_mw"], row["q_mvar"]) / 3] * 3
            place = int(matrices.place([row["bus"]])[0])
            if matrices.bus[place, BUS_TYPE] == REF:
                if any(s_mva):
                    raise UnsupportedError(f"A {table} shares bus {row['bus']} with a second external grid.")
                continue
            to_kva = row["scaling"] * (-1e3 if table.endswith("sgen") else 1e3)
            for connection, share_mva in zip(DELTA if row["type"] == "delta" else WYE, s_mva, strict=True):
                yield _Share(place, connection, share_mva * to_kva)
