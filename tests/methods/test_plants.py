"""Generators, storage, cars and the real sun, against plain OpenDSS."""

import numpy as np
import pandas as pd
import pytest

import dssrecon
from tests.methods.lane import HOMES, demand, master, phase, step_through


def with_plant(folder, kind, given_kva, days=4):
    """The last home is a plant of 10 kW instead."""
    time, load_kva, sun = demand(days=days, step="1h")
    load_kva[:, -1] = -given_kva(time)
    lane = step_through(folder, master(source_pu=1.0), time, load_kva, sun)
    lane.contracts.loc[HOMES - 1, ["kind", "capacity_kw"]] = kind, 10.0
    return lane


def wind(time):
    return np.clip(4 + 5 * np.sin(np.arange(len(time)) / 2.7) * np.cos(np.arange(len(time)) / 6.1), 0, 10) + 0j


def battery(time):
    return np.select([time.hour < 4, time.hour >= 20], [-6, 6], 0) + 0j


@pytest.mark.parametrize(("kind", "given_kva"), [("generator", wind), ("storage", battery)])
def test_a_plant_with_no_meter_is_seen_at_any_hour(tmp_path, kind, given_kva):
    lane = with_plant(tmp_path, kind, given_kva)
    run = lane.run()
    found, true_kw = run.snapshots().set_index("time"), lane.given("H11").p_kw
    night = ~found.index.hour.isin(range(6, 19))
    assert (found[f"{kind}_kw"] - true_kw)[night].pow(2).mean() ** 0.5 < 0.4 * true_kw[night].std()
    assert not found.pv_kw[found.index.hour.isin([23, 0, 1])].any()
    assert not [warning for warning in run.warnings if "night" in warning or "unregistered" in warning]
    rows = run.injections().query("bus == 'P11'").pivot(index="time", columns="kind", values="p_kw")
    np.testing.assert_allclose(rows[kind], found[f"{kind}_kw"], atol=1e-9)
    assert set(rows) == {kind, "pv"}
    without = lane.run(contracts=lane.contracts.replace(kind, "load"))
    assert lane.errors_volt(run).std() < 0.8 * lane.errors_volt(without).std()


def test_a_steady_metered_plant_is_followed_in_p_and_q(tmp_path):
    lane = with_plant(tmp_path, "generator", lambda time: np.full(len(time), 8 - 3j), days=3)
    meter = lane.meters.query("meter == 'H11'").round(2)
    run = lane.run(sensors=meter)
    assert run.info["findings"]["set_aside"] == []
    np.testing.assert_allclose(
        run.injections().query("kind == 'generator'")[["p_kw", "q_kvar"]] - [8, -3], 0, atol=0.05
    )
    reversed_ = dssrecon.check(lane.case(sensors=meter.assign(p_kw=8.0)))
    assert any("only generation behind it" in warning for warning in reversed_.warnings)
    paper = lane.run(method="paper")
    assert any("as if generators were PV" in warning for warning in paper.warnings)


def test_a_battery_whose_meter_counts_discharge_as_positive_is_named(tmp_path):
    lane = with_plant(tmp_path, "storage", battery)
    meter = lane.meters.query("meter == 'H11'")
    for sign in (1, -1):
        warnings = dssrecon.check(lane.case(sensors=meter.assign(p_kw=sign * meter.p_kw))).warnings
        assert any("sign reversed" in one for one in warnings) == (sign < 0)


@pytest.mark.parametrize("kind", ["pv", "generator"])
def test_a_feeder_with_only_generation(tmp_path, kind):
    time, load_kva, sun = demand(step="1h")
    lane = step_through(tmp_path, master(source_pu=1.0, roof="PF=-0.97"), time, 0 * load_kva, sun, recorded=master())
    contracts = lane.contracts.query("kind == 'pv'").assign(kind=kind)
    run = lane.run(contracts=contracts)
    assert run.summary[f"{kind}_kwh"] == pytest.approx(lane.given("R").p_kw.sum(), rel=0.02)
    assert lane.errors_volt(run).abs().max() < 0.3
    assert set(run.customers().id) == set(run.limits().customer) == set(contracts.id)
    assert lane.run(contracts=contracts, method="paper").ok
    idling = lane.head.assign(p_kw_1=lane.head.p_kw_1 - 0.005)
    assert not any("night" in one for one in dssrecon.check(lane.case(contracts=contracts, head=idling)).warnings)


def test_a_charger_takes_the_jumps_of_its_phase(tmp_path):
    time, load_kva, sun = demand(days=4, step="1h")
    load_kva[:, -1] = 7.0 * (time.hour >= 19) * (time.day % 2)
    lane = step_through(tmp_path, master(source_pu=1.0), time, load_kva, sun)
    as_car = lane.contracts.assign(**{"class": np.where(lane.contracts.id == "H11", "EV", None)})
    errors = [
        lane.errors_volt(lane.run(contracts=one))[lane.volts.phase == phase(11)] for one in (as_car, lane.contracts)
    ]
    assert errors[0].std() < 0.85 * errors[1].std()


@pytest.fixture(scope="module")
def winter(tmp_path_factory):
    """At 55° north on 21 December, the sun is up from 08:23 to 15:33."""
    time, load_kva, _ = demand(days=2, start="2023-12-21")
    sun = np.clip(np.cos(np.pi * (time.hour + time.minute / 60 - 11.7).to_numpy() / 6.8), 0, None) * (time.hour > 6)
    sun *= np.where(time.day == 21, 0.3, 0.08) * (time.hour < 18)
    lane = step_through(tmp_path_factory.mktemp("winter"), master(source_pu=1.0), time, load_kva, sun)
    lane.head.drop(columns=lane.head.filter(like="q_kvar"), inplace=True)
    return lane, sun


def test_pv_keeps_the_real_suns_hours(winter):
    lane, _ = winter
    true_kwh = lane.given("R").p_kw.sum() / 2
    run = lane.run(latitude=55.0, longitude=0.0, timezone="Europe/London")
    lit = run.snapshots().query("pv_kw > 0.01").time.dt.strftime("%H:%M")
    assert (lit.min(), lit.max()) == ("08:30", "15:00")
    assert run.summary["pv_kwh"] == pytest.approx(true_kwh, rel=0.3)
    assert lane.run().summary["pv_kwh"] > 2.5 * true_kwh
    assert any("--timezone" in one for one in dssrecon.check(lane.case(latitude=55.0, longitude=0.0)).warnings)


@pytest.mark.parametrize("columns", [{"POA (W/m²)": 1000 / 0.85}, {"p_kw": -40.0, "capacity_kw": None}])
def test_pv_follows_an_instrument_or_a_reference_plant(winter, tmp_path, columns):
    lane, sun = winter
    table = lane.head[["time"]].assign(**{name: 40.0 if size is None else size * sun for name, size in columns.items()})
    table.to_csv(tmp_path / "sun.csv", index=False)
    run = lane.run(irradiance=tmp_path / "sun.csv")
    np.testing.assert_allclose(run.snapshots().pv_kw, lane.given("R").p_kw, atol=1.5)
    assert run.info["inputs"]["irradiance"]["sha256"]


@pytest.mark.parametrize(
    ("options", "shift_h", "size", "said"),
    [
        ({"latitude": 55.0}, 0, 900, "both --latitude and --longitude"),
        ({"latitude": 55.0, "longitude": 150.0, "timezone": "Europe/London"}, 0, 900, "East is positive"),
        ({"latitude": 55.0, "longitude": 0.0, "timezone": "UTC"}, 5, 900, "while the sun is down"),
        ({}, 0, 0.9, "must be in W/m"),
        ({}, 100, 900, "no reading falls"),
    ],
)
def test_a_wrong_sun_is_refused(winter, options, shift_h, size, said):
    lane, sun = winter
    table = pd.DataFrame({"time": lane.head.time + pd.Timedelta(hours=shift_h), "ghi": size * sun})
    with pytest.raises(dssrecon.InputError, match=said):
        dssrecon.check(lane.case(irradiance=table, **options))


@pytest.mark.parametrize("shift_h", [0, -10])
def test_irradiance_on_another_clock_is_named_with_no_latitude(winter, shift_h):
    lane, sun = winter
    table = pd.DataFrame({"time": lane.head.time + pd.Timedelta(hours=shift_h), "ghi": 900 * sun})
    warnings = dssrecon.check(lane.case(irradiance=table)).warnings
    assert any("brightest at about 02:00" in one for one in warnings) == any("UTC" in one for one in warnings)
    assert any("UTC" in one for one in warnings) == bool(shift_h)


def test_the_polar_night_is_no_error_of_units(winter):
    lane, _ = winter
    place = {"latitude": 70.0, "longitude": 19.0, "timezone": "Europe/Oslo"}
    assert lane.run(irradiance=lane.head[["time"]].assign(ghi=0.0), **place).summary["pv_kwh"] < 1e-3


def test_a_real_wind_turbine_solar_farm_and_battery_follow_their_meters(shared):
    folder = shared / "field" / "keele"
    contracts = pd.read_csv(folder / "contracts.csv").drop(columns="class").set_index("bus")
    contracts.loc[["tx3", "tx5"], "kind"] = "generator", "storage"
    meters = pd.read_csv(folder / "meters_test.csv", parse_dates=["time"]).query("bus in ['rmu2', 'tx3', 'tx5']")
    tables = {"head": folder / "head_test.csv", "contracts": contracts.reset_index(), "sensors": meters}
    run = dssrecon.run(dssrecon.Case.from_file(folder / "case.toml", **tables, keep="customers", report=False))
    given = run.injections().assign(bus=lambda table: table.bus.str.lower()).groupby(["time", "bus"])
    both = meters.set_index(["time", "bus"])[["p_kw", "q_kvar"]].dropna()
    np.testing.assert_allclose(-given[["p_kw", "q_kvar"]].sum().loc[both.index], both, rtol=0.01, atol=0.5)
    assert run.info["findings"]["set_aside"] == []
