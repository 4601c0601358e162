"""The daily shapes of each class of customer."""

import pandas as pd

from dssrecon.inputs.data import Profiles, Table
from dssrecon.inputs.options import TableOptions
from dssrecon.inputs.shapes import built_in_shapes


def read_profiles(table: Table | None, options: TableOptions) -> Profiles:
    """The built-in shapes, overridden and extended by those of `table`."""
    shapes = built_in_shapes()
    if table is not None:
        frame = (
            (table if isinstance(table, pd.DataFrame) else pd.read_csv(table)).set_index("hour").sort_index()
        )
        shapes |= {str(name).lower(): frame[name].to_numpy(float) for name in frame}
    return Profiles(shapes)
