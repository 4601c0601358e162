"""Bad data is named and set aside, never absorbed."""

import pytest

from tests.methods.street import ROOF_KW, ROOFS


@pytest.fixture(scope="module")
def without_it_volt(street):
    return street.rmse_volt(street.run(sensors=street.sensors[street.sensors.bus != "P14"]))


def spoilt(street, change):
    sensors = street.sensors
    one = sensors[sensors.bus == "P14"].copy()
    sensors.loc[one.index] = change(one)
    return street.run(sensors=sensors)


def spike(one):
    one.loc[one.index[100], "vm_volt"] += 60
    return one


FAULTS = {
    "stuck": (lambda one: one.assign(vm_volt=231.0), "stuck"),
    "stuck for a day": (lambda one: one.assign(vm_volt=one.vm_volt.mask(one.time.dt.day == 5, 229.5)), "stuck"),
    "wrong phase": (lambda one: one.assign(phase=1), "wrong phase, and follows phase 3"),
    "offset": (lambda one: one.assign(vm_volt=one.vm_volt + 9), "contradict"),
    "drop-outs": (lambda one: one.assign(vm_volt=one.vm_volt.mask(one.time.dt.hour == 3, 12.0)), "impossible"),
    "spike": (spike, "jumps"),
}


@pytest.mark.parametrize(("change", "reason"), FAULTS.values(), ids=FAULTS)
def test_a_bad_sensor(street, without_it_volt, change, reason):
    run = spoilt(street, change)
    (found,) = run.info["findings"]["set_aside"]
    assert found["bus"] == "P14"
    assert reason in found["reason"]
    assert any('bus "P14"' in warning and "set aside" in warning for warning in run.warnings)
    assert street.rmse_volt(run) < 1.01 * without_it_volt


def test_a_stuck_head_meter_is_called_out(street):
    head = street.total_head
    head.loc[100:140, ["p_kw", "q_kvar"]] = 21.5, 7.25
    assert any("stuck" in warning and "21.5" in warning for warning in street.run(head=head).warnings)
    assert not any("stuck" in warning for warning in street.run(head=street.total_head).warnings)


def test_unregistered_generation_is_reported_with_its_size(street):
    loads = street.contracts[street.contracts.kind == "load"]
    run = street.run(contracts=loads, head=street.total_head)
    assert run.ok
    assert run.info["findings"]["unregistered_generation_kw"] == pytest.approx(len(ROOFS) * ROOF_KW, rel=0.3)
    assert any("unregistered generation" in warning for warning in run.warnings)
    assert run.snapshots().p_residual_kw.abs().max() < 1e-3
