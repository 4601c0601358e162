"""The customers' meter readings."""

import pandas as pd

from dssrecon.inputs.data import Channel, Sensors, Table, Timeline
from dssrecon.inputs.options import TableOptions


def read_sensors(table: Table, options: TableOptions, timeline: Timeline) -> Sensors:
    """Read the sensors onto a timeline."""
    frame = table if isinstance(table, pd.DataFrame) else pd.read_csv(table, dtype={"bus": str})
    frame = frame.set_index(pd.to_datetime(frame["time"]))
    return Sensors(
        tuple(
            Channel(
                "sensors", str(bus), int(str(phase)), name, rows[name].reindex(timeline.time).to_numpy(float)
            )
            for (bus, phase), rows in frame.groupby(["bus", "phase"])
            for name in ("vm_volt", "p_kw", "q_kvar")
            if name in rows
        )
    )
