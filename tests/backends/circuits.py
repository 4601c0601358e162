"""Small circuits, and a way to solve one on any backend."""

from contextlib import closing, contextmanager

import numpy as np

from dssrecon.backends.registry import open_backend
from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from tests.support import CONTRACTS, MASTER, write_case

BACKENDS = ("opendss", "pandapower", "batch")

FOUR_WIRE = """\
Set DefaultBaseFrequency=50
New Circuit.Four bus1=Grid basekV=11 pu=1 R1=1e-6 X1=1e-6 R0=1e-6 X0=1e-6
New Transformer.T buses=[Grid Bar.1.2.3.0] conns=[delta wye] kVs=[11 0.4] kVAs=[1e5 1e5] XHL=0.001 %loadloss=0.001
New Line.L phases=4 bus1=Bar.1.2.3.0 bus2=End.1.2.3.4 length=1
~ rmatrix=[0.1|0 0.1|0 0 0.1|0 0 0 0.2] xmatrix=[0.02|0 0.02|0 0 0.02|0 0 0 0.03] cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Load.Home bus1=End.1.4 phases=1 kV=0.23 kW=5
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""


@contextmanager
def opened(folder, name, master=MASTER, contracts=CONTRACTS, **options):
    """The problem and its backend."""
    case = Case.from_file(write_case(folder, master, contracts), method="paper", **options)
    with (
        open_case(case) as pipeline,
        closing(open_backend(name, pipeline.network, pipeline.problem.circuit)) as backend,
    ):
        problem = pipeline.problem
        yield problem, backend


def some_powers(problem, snapshots=4, most_kw=8.0):
    """Seeded injections and source voltages."""
    random = np.random.default_rng(1)
    is_load = problem.circuit.is_load
    p_kw = random.uniform(0, most_kw, (snapshots, len(is_load)))
    s_kva = np.where(is_load, p_kw * (1 + 1j * random.uniform(-0.2, 0.5, p_kw.shape)), -p_kw)
    return s_kva, random.uniform(0.98, 1.05, snapshots)


def far_end_volt(source_volt, z_ohm, s_va):
    """The closed form for one constant-power load behind an impedance, with the source at angle zero."""
    drop = z_ohm * np.conj(s_va)
    half = source_volt**2 / 2 - drop.real
    square = half + np.sqrt(half**2 - abs(drop) ** 2)
    return np.conj((square + drop) / source_volt)
