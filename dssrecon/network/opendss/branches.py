"""Lines and transformers as solver-neutral branches."""

import numpy as np

from dssrecon.network.feeder import Branch
from dssrecon.network.opendss.bases import ROOT_3, windings
from dssrecon.network.opendss.elements import Element
from dssrecon.network.opendss.engine import Engine
from dssrecon.network.opendss.topology import Topology

# By the engine's code for a unit of length; 0 is "none".
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 0.0254e-3, 7: 1e-5, 8: 1e-6}


def read_line(engine: Engine, line: Element, topology: Topology, *, name: str, buses: tuple[str, ...]) -> Branch:
    engine.Lines.Name(line.short_name)
    unit_km = _KM.get(engine.Lines.Units())
    z_ohm = _series_ohm(line, topology)
    return Branch(
        name,
        "switch" if engine.Lines.IsSwitch() else "line",
        buses,
        (line.rated_amp if line.rated_amp > 0 else np.nan,) * 2,
        z_ohm.real,
        z_ohm.imag,
        unit_km and engine.Lines.Length() * unit_km,
    )


def read_transformer(
    engine: Engine, transformer: Element, *, name: str, buses: tuple[str, ...]
) -> tuple[Branch, float]:
    """The branch, and its rating in kVA."""
    rated = windings(engine, transformer)
    factor = 1.0 if transformer.phases == 1 else transformer.phases / ROOT_3
    amps = [winding.kva / winding.kv / factor for winding in rated]
    if transformer.phases == 1 and len(rated) == 3 and buses[1] == buses[2]:
        # Each half of a centre-tapped secondary is modelled at the full kVA, and carries half.
        amps[1:] = [min(amp, rated[0].kva / (rated[1].kv + rated[2].kv)) for amp in amps[1:]]
    return Branch(name, "transformer", buses, tuple(amps)), rated[0].kva


def _series_ohm(line: Element, topology: Topology) -> complex:
    """Self less mutual impedance of the phases, which is the positive sequence."""
    size = line.conductors
    closed = [k for k in range(size) if k not in line.opened and k + size not in line.opened]
    y_siemens = -line.y_siemens[:size, size:]
    z_ohm = np.linalg.inv(y_siemens if len(closed) == size else y_siemens[np.ix_(closed, closed)])
    live = [row for row, k in enumerate(closed) if topology.is_live(line.nodes[k])]
    if 1 < len(live) < len(closed):
        z_ohm = z_ohm[np.ix_(live, live)]
    count, own_ohm = len(z_ohm), complex(z_ohm.trace())
    return own_ohm if count == 1 else (own_ohm * count - complex(z_ohm.sum())) / (count * (count - 1))
