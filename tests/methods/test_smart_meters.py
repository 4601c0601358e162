"""A meter at every home, as utilities have them, against a truth that the method never sees."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.methods.refined import gain, sensitivity
from tests.methods.street import HOMES, build_street


def untidy(sensors, gain_sd=0.002):
    """With a lasting gain error in each voltage, and one reading in twenty lost."""
    random = np.random.default_rng(1)
    gains = np.tile(random.normal(1, gain_sd, HOMES), len(sensors) // HOMES)
    return sensors.assign(vm_volt=sensors.vm_volt * gains)[random.random(len(sensors)) > 0.05]


@pytest.fixture(scope="module")
def tables(street):
    return street.by_meter | {"sensors": untidy(street.by_meter["sensors"])}


@pytest.fixture(scope="module")
def metered(street, tables):
    return street.run(**tables)


def test_gain_errors_and_gaps_are_not_taken_for_load(street, metered):
    assert metered.warnings == ()
    assert street.rmse_volt(metered) < 0.12  # a meter's own error is 0.5 V
    assert 0.85 < street.coverage(metered) < 0.97


def test_each_customer_gets_its_own_meters_net_power(metered, tables):
    found = metered.customers().assign(meter=lambda rows: "MP" + (rows.id.str[5:].astype(int) - 1).astype(str))
    both = found.merge(tables["sensors"], on=["time", "meter"])
    assert len(both) == len(tables["sensors"])
    assert_allclose(both.p_kw_x, both.p_kw_y, rtol=0.03, atol=0.05)


@pytest.mark.parametrize(("dropped", "most_volt"), [(["p_kw", "q_kvar"], 0.3), (["vm_volt"], 0.3), (["q_kvar"], 0.15)])
def test_meters_that_give_less(street, tables, dropped, most_volt):
    run = street.run(**tables | {"sensors": tables["sensors"].drop(columns=dropped)})
    assert street.rmse_volt(run) < most_volt
    assert 0.85 < street.coverage(run) < 0.97


def test_hourly_meters_keep_their_energy(street):
    sensors = street.by_meter["sensors"].groupby(["meter", pd.Grouper(key="time", freq="1h")]).mean().reset_index()
    run = street.run(**street.by_meter | {"sensors": sensors})
    by_home_kw = run.customers().groupby("id", sort=False).p_kw.mean()
    assert_allclose(by_home_kw, street.meters.groupby("bus", sort=False).p_kw.mean(), atol=0.05)
    assert street.rmse_volt(run) < 0.85 * street.rmse_volt(street.run())
    assert street.coverage(run) > 0.75  # these loads have no memory within the hour, which real ones have
    assert run.warnings == ()


def test_the_band_covers_meters_whose_intervals_cross_the_heads(street):
    readings = street.by_meter["sensors"].pivot(index="time", columns="meter").resample("5min").ffill()
    sensors = readings.resample("10min").mean().stack(future_stack=True).reset_index()
    run = street.run(**street.by_meter | {"sensors": sensors})
    assert street.rmse_volt(run) < 0.5 * street.rmse_volt(street.run())
    assert 0.8 < street.coverage(run) < 0.97


def test_two_meters_on_one_bus_and_phase(street):
    contracts, sensors = street.by_meter.values()
    own = sensors[sensors.meter == "MP5"]
    shares = {"MP5": 0.25, "flat": 0.75}
    split = [own.assign(meter=name, p_kw=own.p_kw * share, q_kvar=own.q_kvar * share) for name, share in shares.items()]
    contracts = pd.concat([contracts, contracts[contracts.meter == "MP5"].assign(meter="flat", id="flat")])
    run = street.run(contracts=contracts, sensors=pd.concat([sensors.drop(own.index), *split]))
    assert_allclose(run.customers(["flat"]).p_kw, 0.75 * own.p_kw, rtol=0.03, atol=0.02)


def test_the_sparse_system_gives_the_dense_ones_answer(street, tables, monkeypatch):
    options = tables | {"head": street.head.iloc[:48]}
    dense = street.run(**options).voltages()
    monkeypatch.setattr(gain, "MOST_DENSE_READINGS", 0)
    monkeypatch.setattr(sensitivity, "_DENSE_ADVANTAGE", 0)
    sparse = street.run(**options).voltages()
    assert_allclose(sparse.vm_volt, dense.vm_volt, atol=1e-3)
    assert_allclose(sparse.vm_high_volt, dense.vm_high_volt, rtol=4e-5)  # a band is stored to 16 bits


def test_the_supplys_negative_sequence_is_found(tmp_path):
    in_series = "New Vsource.N bus1=Grid bus2=Star basekV=11 pu=0.008 angle=40 sequence=negative MVAsc3=1e6 MVAsc1=1e6"
    street = build_street(tmp_path, days=2, edits=f"Edit Vsource.Source bus1=Star\n{in_series}")
    run = street.run(**street.by_meter)
    assert run.info["findings"]["learned"]["negative_sequence_pu"] == pytest.approx(0.008, abs=0.0005)
    assert street.rmse_volt(run) < 0.1  # a balanced source leaves 1.3 V


def test_a_wrong_tap_is_put_down_to_its_transformer(tmp_path):
    street = build_street(tmp_path, days=2, edits="Edit Transformer.T wdg=2 tap=0.96")
    source_volt = 1.02 * 11000 / 3**0.5 * street.head.filter(like="vm").mean(axis=1) / (0.96 * 233.5)
    head = street.total_head.assign(vm_volt=source_volt)
    run = street.run(
        head=head,
        head_at="source",
        **street.by_meter | {"sensors": street.by_meter["sensors"].drop(columns=["p_kw", "q_kvar"])},
    )
    (found,) = run.info["findings"]["contradicted"]
    assert (found["name"], found["offset_percent"]) == ("Transformer.T", pytest.approx(-4, abs=0.7))
    assert any("Transformer.T" in warning and "tap" in warning for warning in run.warnings)
    assert run.info["findings"]["set_aside"] == []
    assert run.injections().p_kw.between(-0.5, 10).all()
    assert street.coverage(run) > 0.9
    assert (run.bus_summary().query("base_volt < 500").band_mean_volt < 30).all()


def test_a_bad_joint_is_put_down_to_its_line(tmp_path):
    street = build_street(tmp_path, days=2, edits="Edit Line.L26 length=1.5")
    found = street.run(**street.by_meter).info["findings"]
    assert [one["name"] for one in found["contradicted"]] == ["Line.L26"]
