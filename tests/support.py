"""A small synthetic feeder, and ways to drive the product as a user does."""

import re

import numpy as np
import pandas as pd
from click.testing import CliRunner

from dssrecon.cli import main

MASTER = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.Lane bus1=Grid basekV=11 pu=1.02 MVAsc3=200 MVAsc1=200
New Transformer.T1 buses=[Grid Busbar] conns=[delta wye] kVs=[11 0.4] kVAs=[250 250] XHL=4 %loadloss=1
New LineCode.cable nphases=3 R1=0.32 X1=0.08 R0=1.28 X0=0.32 C1=0 C0=0 units=km normamps=200
New Line.Main1 bus1=Busbar bus2=A linecode=cable length=0.10 units=km
New Line.Main2 bus1=A bus2=B linecode=cable length=0.12 units=km
New Line.Main3 bus1=B bus2=C linecode=cable length=0.08 units=km
New Line.Spur bus1=Busbar bus2=D linecode=cable length=0.15 units=km
New Load.HomeA bus1=A.1 phases=1 kV=0.23 kW=6 pf=0.95
New Load.HomeB bus1=B.2 phases=1 kV=0.23 kW=8 pf=0.95
New Load.HomeC bus1=C.3 phases=1 kV=0.23 kW=7 pf=0.95
New Load.Shop bus1=D phases=3 kV=0.4 kW=20 pf=0.95
New Generator.Roof bus1=C.3 phases=1 kV=0.23 kW=5 pf=1
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""

CONTRACTS = """\
id,bus,kind,capacity_kw,phases
a,A,load,6.9,1
b,B,load,10.35,2
c,C,load,6.9,3
d,D,load,27.6,123
roof,C,pv,5,3
"""


def head_frame(snapshots=24, step="1h", start="2024-05-06"):
    time = pd.date_range(start, periods=snapshots, freq=step)
    p_kw = (18 + 8 * np.sin(2 * np.pi * (time.hour.to_numpy() - 13) / 24)).round(3)
    return pd.DataFrame({"time": time, "p_kw": p_kw, "q_kvar": (0.35 * p_kw).round(3)})


def write_case(folder, master=MASTER, contracts=CONTRACTS, head=None, extra=""):
    """Write Master.dss, head.csv, contracts.csv unless it is None, and case.toml, whose path is returned."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "Master.dss").write_text(master, encoding="utf-8")
    (head_frame() if head is None else head).to_csv(folder / "head.csv", index=False)
    lines = ['network = "Master.dss"', 'head = "head.csv"']
    if not re.search(r"^\s*report\s*=", extra, re.MULTILINE):
        lines.append("report = false")  # for speed
    if contracts is not None:
        (folder / "contracts.csv").write_text(contracts, encoding="utf-8")
        lines.append('contracts = "contracts.csv"')
    (folder / "case.toml").write_text("\n".join([*lines, extra]), encoding="utf-8")
    return folder / "case.toml"


def cli(*arguments):
    """Run the command line in this process. A traceback fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
