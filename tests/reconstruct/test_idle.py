"""A setting that is said to have no effect has none, and one that has an effect is not named."""

import numpy as np
import pytest

import dssrecon
from tests.support import head_frame, write_case

STAGE_ONE = {"loss_factor": 0.1, "pv_envelope": 0.5, "q_weight": 0.5, "q_scale_min": 1.1, "load_cap": 0.2}
METERS = {"head_voltage_percent": 2, "sensor_voltage_percent": 2, "sensor_power_percent": 5}


@pytest.mark.parametrize(
    ("base", "settings", "idle"),
    [
        ({}, STAGE_ONE | METERS | {"sensors_units": "Wh", "crs": "EPSG:27700"}, True),
        ({"method": "paper"}, METERS | {"head_power_percent": 9, "source_voltage_percent": 3}, True),
        ({"volts": True}, {"source_pu": 1.01}, True),
        ({"volts": True, "method": "paper"}, {"source_pu": 1.01}, False),
        ({"method": "paper"}, STAGE_ONE, False),
        ({}, {"source_pu": 1.01}, False),
    ],
)
def test_idle_settings(tmp_path, base, settings, idle):
    base, head = dict(base), head_frame()
    case = write_case(tmp_path, head=head.assign(vm_volt=234 + np.sin(head.index)) if base.pop("volts", 0) else head)
    plain, changed = (dssrecon.run(dssrecon.Case.from_file(case, **base, **more)) for more in ({}, settings))
    assert ((plain.voltages(["C"]).vm_volt - changed.voltages(["C"]).vm_volt).abs().max() < 0.05) == idle
    said = " ".join(warning for warning in changed.warnings if "no effect" in warning)
    assert [f"--{name.replace('_', '-')}" in said for name in settings] == [idle] * len(settings)
    assert not any("no effect" in warning for warning in plain.warnings)
