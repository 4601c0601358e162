import copy

import pandapower
import pytest

from dssrecon.backends.networks import to_pandapower
from dssrecon.backends.opendss.convert.write import write_opendss
from dssrecon.backends.opendss.engine.script import read_script
from dssrecon.backends.pandapower.convert.read import read_pandapower
from scripts.compare_converters import error_pu, feeder_text, solve_opendss, solve_pandapower


@pytest.fixture
def master(tmp_path):
    """Write the small synthetic feeder with some changes."""

    def write(more="", **changes):
        path = tmp_path / "small.dss"
        path.write_text(feeder_text(more=more, **changes))
        return path

    return write


@pytest.fixture
def to_net():
    """Convert a master file. Gives the model, its net, and the largest phasor error against plain OpenDSS."""

    def run(path, *, balanced=False, three_phase=None):
        model = to_pandapower(read_script(path), balanced=balanced)
        found, _ = solve_pandapower(model.native, three_phase=not balanced if three_phase is None else three_phase)
        return model, model.native, error_pu(solve_opendss(path), found, model.buses, lambda volt: volt)

    return run


@pytest.fixture
def to_dss(tmp_path):
    """Convert a net. Gives its warnings, and its largest phasor error in plain OpenDSS against pandapower.

    The text is left in Master.dss.
    """

    def run(net, *, balanced=False, three_phase=False, measure=lambda volt: volt):
        grid = read_pandapower(net, balanced=balanced)
        model = write_opendss(grid).model(grid)
        (tmp_path / "Master.dss").write_text(model.native)
        found, _ = solve_opendss(tmp_path / "Master.dss")
        return model.warnings, error_pu(solve_pandapower(net, three_phase=three_phase), found, model.buses, measure)

    return run


@pytest.fixture(scope="session")
def _small_net():
    net = pandapower.create_empty_network(name="small", f_hz=50)
    for name, kv in (("mv", 20), ("lv", 0.4), ("a", 0.4), ("b", 0.4)):
        pandapower.create_bus(net, kv, name=name)
    pandapower.create_ext_grid(net, 0, vm_pu=1.02, s_sc_max_mva=80, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    zero = {"vk0_percent": 3.6, "vkr0_percent": 1.1, "mag0_percent": 100, "mag0_rx": 0.1, "si0_hv_partial": 0.9}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pandapower.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.41, 1.2, 4, 0.9, 0.6, shift_degree=150, vector_group="Dyn", **zero, **taps
    )
    cable = {"r0_ohm_per_km": 1.1, "x0_ohm_per_km": 0.33, "c0_nf_per_km": 400}
    for ends, length_km in (((1, 2), 0.15), ((2, 3), 0.2), ((1, 3), 0.3)):
        pandapower.create_line_from_parameters(net, *ends, length_km, 0.32, 0.075, 800, 0.24, **cable)
    pandapower.create_load(net, 2, 0.045, 0.015)
    pandapower.create_load(net, 3, 0.05, 0.012)
    return net


@pytest.fixture
def net(_small_net):
    """A synthetic ring behind a Dyn5 transformer, with zero-sequence data."""
    return copy.deepcopy(_small_net)
