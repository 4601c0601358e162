"""An OpenDSS model as a pandapower network."""

from collections.abc import Collection

from dssrecon.conversion.opendss.read import read_opendss
from dssrecon.conversion.pandapower.write import write_pandapower
from dssrecon.network.model import Model, Net
from dssrecon.network.opendss.script import Script


def to_pandapower(
    script: Script, *, balanced: bool, without: Collection[str] = (), load_scaling: bool = True
) -> Model[Net]:
    """A net for `runpp_3ph` and `runpp`, or if `balanced` a positive-sequence equivalent for `runpp`.

    The loads and generators on the buses in `without` are left out. With `load_scaling` false, the
    model's LoadMult, GenMult and Year are ignored. Raises `UnsupportedError`.
    """
    grid = read_opendss(script, balanced=balanced, without=without, load_scaling=load_scaling)
    return write_pandapower(grid, balanced=balanced).model(grid)
