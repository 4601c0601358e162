"""The refined method, against a truth that it never sees."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from dssrecon.results.by_item import chance_outside


@pytest.fixture(scope="module")
def runs(street):
    return {
        "paper": street.run(head=street.total_head, method="paper"),
        "total": street.run(head=street.total_head),
        "phases": street.run(),
        "sensors": street.run(sensors=street.sensors),
        "meters": street.run(sensors=street.meters.drop(columns="vm_volt")),
    }


def test_each_kind_of_measurement_lowers_the_error(street, runs):
    rmse = {name: street.rmse_volt(run) for name, run in runs.items()}
    assert rmse["total"] < rmse["paper"]
    assert rmse["phases"] < 0.6 * rmse["total"]
    assert rmse["sensors"] < 0.6 * rmse["phases"]
    assert rmse["meters"] < 0.15  # all powers known: only the head's voltage noise is left


@pytest.mark.parametrize("name", ["total", "phases", "sensors", "meters"])
def test_the_band_holds_about_nine_in_ten(street, runs, name):
    # With no voltage reading, the source is assumed to wander by 1 %, which is more than this one does.
    assert 0.85 < street.coverage(runs[name]) < (0.98 if name == "total" else 0.95)


@pytest.mark.parametrize("name", ["total", "phases", "sensors", "meters"])
def test_the_head_is_met_with_no_false_alarm(runs, name):
    run = runs[name]
    assert run.ok
    assert run.snapshots()[["p_residual_kw", "q_residual_kvar"]].abs().max().max() < 1e-3
    assert run.warnings == ()
    assert run.info["findings"]["unregistered_generation_kw"] == 0


def test_the_loss_factor_plays_no_part(street, runs):
    assert_allclose(street.run(loss_factor=0.3).voltages().vm_volt, runs["phases"].voltages().vm_volt)


def test_gross_load_and_pv_are_told_apart(street, runs):
    found = runs["phases"].snapshots()
    assert np.sqrt(((found.pv_kw - street.pv_kw) ** 2).mean()) < 0.25 * street.pv_kw.std()
    assert np.sqrt(((found.load_kw - street.load_kw) ** 2).mean()) < 0.25 * street.load_kw.std()


@pytest.mark.parametrize("backend", ["opendss", "pandapower"])
def test_the_injections_go_through_any_backend(street, backend):
    head = street.head.iloc[20:28]
    ours, theirs = (street.run(head=head, backend=name).voltages() for name in ("batch", backend))
    assert_allclose(theirs.vm_pu, ours.vm_pu, atol=1e-6)
    assert_allclose(theirs.vm_high_volt, ours.vm_high_volt, rtol=4e-5)  # its last stored bit


def test_gaps_anywhere(street, runs):
    random = np.random.default_rng(3)
    head = street.head.mask((random.random(street.head.shape) < 0.05) & (street.head.columns != "time"))
    run = street.run(head=head, sensors=street.sensors.sample(frac=0.7, random_state=1))
    assert run.summary["gaps"] == head.filter(like="p_kw").isna().any(axis=1).sum()
    assert run.summary["failed"] == 0
    assert street.rmse_volt(runs["sensors"]) < street.rmse_volt(run) < street.rmse_volt(runs["phases"])
    assert 0.85 < street.coverage(run) < 0.96


def test_sensors_on_a_longer_step_still_help(street, runs):
    hourly = street.sensors.groupby(["bus", "phase", pd.Grouper(key="time", freq="1h")]).mean().reset_index()
    for name, head in (("total", street.total_head), ("phases", street.head)):
        run = street.run(head=head, sensors=hourly)
        assert street.rmse_volt(run) < street.rmse_volt(runs[name])
    assert street.coverage(run) > 0.8  # by phase only: this source jumps within the hour, which real ones do not


def test_a_source_far_from_the_models_is_followed_and_reported(street):
    run = street.run(source_pu=0.97)
    assert any("put the source at" in warning for warning in run.warnings)
    assert run.info["findings"]["learned"]["source_pu"] == pytest.approx(1.02, abs=0.002)
    assert street.rmse_volt(run) < 1.05 * street.rmse_volt(street.run())


def test_a_balanced_run_has_a_band_too(street):
    run = street.run(balanced=True, sensors=street.sensors)
    volts = run.voltages()
    assert run.ok
    assert set(volts.phase) == {0}
    assert (volts.vm_low_volt < volts.vm_volt).all()


def test_the_first_advised_sensor_narrows_the_band_as_promised(street, runs):
    advice = runs["phases"].info["findings"]["sensor_advice"]
    first, meters = advice[0], street.meters[["time", "bus", "phase", "vm_volt"]]

    def width_volt(run):
        both = street.true_volt.merge(run.voltages())
        return (both.vm_high_volt - both.vm_low_volt).mean()

    advised, beside_the_head = (street.run(sensors=meters[meters.bus == bus]) for bus in (first["bus"], "P0"))
    assert [one["band_after_volt"] for one in advice] == sorted(one["band_after_volt"] for one in advice)[::-1]
    assert width_volt(advised) < width_volt(beside_the_head)
    assert width_volt(advised) == pytest.approx(first["band_after_volt"], rel=0.2)


def test_the_chance_of_being_outside_the_limits_is_calibrated(street):
    buses = street.run(limit_low_percent=0.1, limit_high_percent=50).bus_summary()
    outside = street.true_volt.assign(share=street.true_volt.true_volt < 0.999 * 230)
    both = outside.groupby(["bus", "phase"]).share.mean().reset_index().merge(buses)
    assert both.share.max() > 0.1
    assert (both.outside_probability_mean - both.share).abs().mean() < 0.02


def test_the_chance_follows_the_normal_distribution():
    volt = np.linspace(200, 260, 61)[:, None]
    expected = norm.cdf(207, volt, 4) + norm.sf(253, volt, 4)
    found = chance_outside(volt, np.full_like(volt, 4 * norm.ppf(0.95)), np.array([207.0]), np.array([253.0]))
    assert_allclose(found, expected, atol=1e-3)
