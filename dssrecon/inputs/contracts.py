"""The contracts table."""

import pandas as pd

from dssrecon.inputs.data import Contract, Contracts, Table
from dssrecon.inputs.options import TableOptions


def read_contracts(table: Table, options: TableOptions) -> Contracts:
    """Read the contracts."""
    frame = table.astype(str) if isinstance(table, pd.DataFrame) else pd.read_csv(table, dtype=str)
    return Contracts(
        tuple(
            Contract(
                f"contracts, row {number}",
                row["bus"],
                row["kind"],
                float(row["capacity_kw"]),
                row.get("id"),
                tuple(map(int, row["phases"])) if "phases" in row else None,
                annual_kwh=float(row["annual_kwh"]) if str(row.get("annual_kwh", "nan")) != "nan" else None,
            )
            for number, row in enumerate(frame.to_dict("records"), 2)
        )
    )
