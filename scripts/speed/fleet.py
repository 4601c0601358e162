"""The synthetic fleet: its feeders, and their readings as one table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

BUSES = (20, 460)  # drawn evenly on a log scale
WEEK = pd.date_range("2024-05-06", periods=672, freq="15min")
_MASTER = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.Synthetic bus1=grid basekV=20 pu=1.02 MVAsc3=200 MVAsc1=200
New Transformer.T buses=[grid b0] conns=[delta wye] kVs=[20 0.4] kVAs=[{kva} {kva}] XHL=4 %loadloss=1
New LineCode.main nphases=3 R1=0.206 X1=0.08 R0=0.82 X0=0.32 C1=0 C0=0 units=km normamps=275
Redirect Lines.dss
Set VoltageBases=[20 0.4]
CalcVoltageBases
"""


def write_feeder(folder: Path, rng: np.random.Generator, buses: int | None = None) -> int:
    """A radial three-phase feeder with a single-phase home on every third bus. Returns its number of buses."""
    buses = buses or round(np.exp(rng.uniform(*np.log(BUSES))))
    lines = []
    for bus in range(1, buses - 1):
        before = bus - 1 if rng.random() < 0.8 else rng.integers(bus // 3 + 1)
        length = f"length={rng.uniform(5, 25):.1f} units=m"
        lines.append(f"New Line.l{bus} bus1=b{before} bus2=b{bus} linecode=main {length}\n")
    homes = pd.DataFrame({"bus": [f"b{bus}" for bus in range(2, buses - 1, 3)], "kind": "load"})
    homes["capacity_kw"] = rng.choice([3.45, 6.9, 10.35], len(homes))
    homes["phases"] = rng.integers(1, 4, len(homes))
    roofs = homes.sample(frac=0.2, random_state=rng).assign(kind="pv", capacity_kw=3.68)

    hour = WEEK.hour.to_numpy() + WEEK.minute.to_numpy() / 60
    day = 1 + 0.5 * np.cos(2 * np.pi * (hour - 19) / 24)
    load_kw = 0.09 * homes.capacity_kw.sum() * day * rng.lognormal(0, 0.1, len(WEEK))
    sun = np.sin(np.pi * (hour - 6) / 14).clip(0) * rng.uniform(0.3, 0.8, 7).repeat(96)
    head = pd.DataFrame({"p_kw": load_kw - roofs.capacity_kw.sum() * sun, "q_kvar": 0.3 * load_kw}, WEEK)

    folder.mkdir(parents=True)
    (folder / "Master.dss").write_text(_MASTER.format(kva=max(50, 2 * len(homes))))
    (folder / "Lines.dss").write_text("".join(lines))
    pd.concat([homes, roofs]).to_csv(folder / "contracts.csv", index=False)
    head.round(3).to_csv(folder / "head.csv", index_label="time")
    (folder / "case.toml").write_text('network = "Master.dss"\nhead = "head.csv"\ncontracts = "contracts.csv"\n')
    return int(buses)


def repeat_week(week: pd.DataFrame, days: int, file: Path) -> None:
    time = pd.date_range(WEEK[0], periods=96 * days, freq="15min")
    week.iloc[np.arange(len(time)) % len(week)].assign(time=time).to_csv(file, index=False)


def write_heads(file: Path, feeders: int) -> int:
    """A week of head readings in order of time, which is the worst order to split. Returns its number of rows."""
    rng, names = np.random.default_rng(0), pa.array([f"{number:05}" for number in range(feeders)])
    schema = pa.schema({"feeder": pa.string(), "time": pa.timestamp("s"), "p_kw": pa.float64(), "q_kvar": pa.float64()})
    with (csv.CSVWriter if file.suffix == ".csv" else parquet.ParquetWriter)(str(file), schema) as writer:
        for day in WEEK.as_unit("s").to_numpy().reshape(7, 96):
            powers = rng.uniform(0, 100, (2, 96 * feeders)).round(3)
            writer.write_table(pa.table([pa.concat_arrays([names] * 96), day.repeat(feeders), *powers], schema=schema))
    return feeders * len(WEEK)
