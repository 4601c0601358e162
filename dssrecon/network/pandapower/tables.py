"""Which of pandapower's tables hold what."""

import pandas as pd

from dssrecon.network.model import Net
from dssrecon.network.pandapower.names import names

# The bus columns of each series element, by terminal.
TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "tcsc": ("from_bus", "to_bus"),
}
GENERATORS = ("sgen", "asymmetric_sgen", "gen")
INJECTIONS = ("load", "asymmetric_load", "motor", *GENERATORS, "storage")


def in_service(net: Net, table: str) -> pd.DataFrame:
    rows: pd.DataFrame = net[table]
    return rows[rows["in_service"].astype(bool)]


def is_symmetric(net: Net) -> bool:
    """Whether `runpp` sees all of it."""
    return not any(len(in_service(net, table)) for table in ("asymmetric_load", "asymmetric_sgen"))


def labels(net: Net, table: str, rows: pd.DataFrame) -> list[str]:
    """Some rows of a table as a message names them."""
    name = names(net[table]) if len(rows) else {}
    return [f'{table} "{name[index]}"' for index in rows.index]
