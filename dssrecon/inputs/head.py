"""The head meter's table."""

import numpy as np
import pandas as pd

from dssrecon.arrays import Floats
from dssrecon.inputs.data import Head, Table, Timeline
from dssrecon.inputs.options import TableOptions


def read_head(table: Table, options: TableOptions) -> Head:
    """Read the head meter."""
    frame = table if isinstance(table, pd.DataFrame) else pd.read_csv(table)
    time = pd.DatetimeIndex(pd.to_datetime(frame["time"]))
    elapsed = np.asarray((time - time[0]).total_seconds())
    line = Timeline(time, time.tz_localize(None), elapsed, float(elapsed[1]) if len(time) > 1 else 900.0)

    def one(name: str) -> Floats | None:
        return frame[name].to_numpy(float) if name in frame else None

    def three(name: str) -> Floats | None:
        return frame[[f"{name}_{n}" for n in "123"]].to_numpy(float) if f"{name}_1" in frame else None

    p, q = three("p_kw"), three("q_kvar")
    p_kw = frame["p_kw"].to_numpy(float) if p is None else p.sum(axis=1)
    q_kvar = one("q_kvar") if q is None else q.sum(axis=1)
    return Head(line, p_kw, q_kvar, p, q, one("vm_volt"), three("vm_volt"))
