"""Bad data is named and set aside, never absorbed."""

import numpy as np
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
    "flickering": (lambda one: one.assign(vm_volt=231 + 0.05 * np.sin(np.arange(len(one)) ** 2)), "stuck near"),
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


@pytest.mark.parametrize("order", [(2, 1, 3), (2, 3, 1)])
def test_mislabelled_head_phases_are_put_right(street, order):
    names = {
        f"{name}_{new}": f"{name}_{old}" for name in ("p_kw", "q_kvar", "vm_volt") for old, new in enumerate(order, 1)
    }
    run, clean = (
        street.run(head=head, sensors=street.sensors) for head in (street.head.rename(columns=names), street.head)
    )
    assert any(f"the network's {order[0]}, {order[1]} and {order[2]}" in warning for warning in run.warnings)
    assert street.rmse_volt(run) == pytest.approx(street.rmse_volt(clean), rel=1e-3)


def test_a_stuck_head_voltage_is_blamed_and_not_the_sensors(street):
    run = street.run(head=street.head.assign(vm_volt_2=235.0), sensors=street.sensors)
    assert [(one["bus"], one["phase"]) for one in run.info["findings"]["set_aside"]] == [("Bar", 2)]


def power_at(street, bus):
    return street.meters.loc[street.meters.bus == bus, ["time", "bus", "phase", "p_kw"]]


def test_a_reversed_power_sensor(street):
    run = street.run(sensors=power_at(street, "P10").assign(p_kw=lambda frame: -frame.p_kw))
    assert "sign is likely reversed" in run.info["findings"]["set_aside"][0]["reason"]
    assert street.rmse_volt(run) == pytest.approx(street.rmse_volt(street.run()))


def test_a_meter_that_exports_by_day_places_unregistered_generation(street):
    contracts = street.contracts.query("kind == 'load' or bus != 'P13'")
    run = street.run(contracts=contracts, sensors=power_at(street, "P13"))
    assert any("unregistered generation" in warning and '"P13"' in warning for warning in run.warnings)
    assert run.info["findings"]["unregistered_generation_kw"] == pytest.approx(ROOF_KW, rel=0.3)
    assert run.injections(["P13"]).query("kind == 'pv'").p_kw.max() > ROOF_KW / 2


def test_meters_that_do_not_add_up_to_the_head(street):
    meters = street.meters.drop(columns="vm_volt").assign(p_kw=lambda frame: 0.6 * frame.p_kw)
    assert any("do not add up with the head's" in warning for warning in street.run(sensors=meters).warnings)


def test_a_steady_head_voltage_is_followed_with_a_warning(street):
    run = street.run(head=street.total_head.assign(vm_volt=238.0))
    assert any("never changes" in warning for warning in run.warnings)
    assert run.voltages(["Bar"]).groupby("time").vm_volt.mean().between(237.8, 238.2).all()


@pytest.mark.parametrize(("minutes", "word"), [(60, "later"), (-600, "earlier")])
def test_sensors_on_another_clock(street, minutes, word):
    sensors = street.sensors
    run = street.run(sensors=sensors.assign(time=sensors.time + np.timedelta64(minutes, "m")))
    assert any(f"{abs(minutes)} minutes {word}" in warning for warning in run.warnings)
    assert street.rmse_volt(run) == pytest.approx(street.rmse_volt(street.run(sensors=None)))
