"""A pandapower network, or the balanced equivalent of an OpenDSS model, as an OpenDSS circuit."""

from collections.abc import Collection

from dssrecon.conversion.grid import Grid
from dssrecon.conversion.opendss.read import read_opendss
from dssrecon.conversion.opendss.write import write_opendss
from dssrecon.network.model import Model, Net
from dssrecon.network.opendss.script import Script, script_from_text


def to_opendss(net: Net, *, balanced: bool, without: Collection[str] = (), load_scaling: bool = True) -> Model[Script]:
    """A circuit that solves as `runpp_3ph` does, or if `balanced` as `runpp` does.

    The loads and generators on the buses in `without` are left out. `load_scaling` has no effect, as a net
    has no multiplier over all its loads. Raises `UnsupportedError`.
    """
    from dssrecon.conversion.pandapower.read import read_pandapower

    return _as_model(read_pandapower(net, balanced=balanced, without=without))


def balanced_opendss(script: Script, *, without: Collection[str] = (), load_scaling: bool = True) -> Model[Script]:
    """The equivalent that `to_pandapower(balanced=True)` gives, as a symmetric three-phase circuit."""
    return _as_model(read_opendss(script, balanced=True, without=without, load_scaling=load_scaling))


def _as_model(grid: Grid) -> Model[Script]:
    model = write_opendss(grid).model(grid)
    return Model(script_from_text(model.native, "converted model"), model.buses, model.branches, model.warnings)
