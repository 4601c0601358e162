"""Both methods on published feeders under measured demand."""

import numpy as np
import pandas as pd
import pytest

import dssrecon

# RMSE in volts of an independent prototype: the paper's method, refined, and refined with sensors.
REFERENCE = {
    "ieee-european-lv": (2.97, 0.89, 0.80),
    "csiro-n": (2.36, 0.88, 0.51),
    "csiro-j": (2.62, 0.83, 0.46),
    "australia-four-wire": (2.53, 1.10, 0.46),
}
each_case = pytest.mark.parametrize("name", REFERENCE)


def scored(folder, **options):
    """The run, its RMSE in volts and its band's coverage, away from the sensors."""
    tables = {"head": "head.csv", "contracts": "contracts.csv"} | options.pop("tables", {})
    paths = {key: folder / file for key, file in tables.items() if file}
    run = dssrecon.run(dssrecon.Case(folder / "network/Master.dss", **paths, keep="customers", report=False, **options))
    assert run.summary["solved"] == 1344
    truth = pd.read_parquet(folder / "truth.parquet").rename(columns={"vm_volt": "true_volt"})
    volts, watched = run.voltages(), pd.read_csv(folder / "sensors.csv", dtype={"bus": str})[["bus", "phase"]]
    truth, volts, watched = (frame.assign(bus=frame.bus.str.lower()) for frame in (truth, volts, watched))
    truth = truth[~truth.set_index(["bus", "phase"]).index.isin(watched.set_index(["bus", "phase"]).index)]
    both = truth.merge(volts)
    assert len(both) == len(truth)
    inside = "vm_low_volt" in both and both.true_volt.between(both.vm_low_volt, both.vm_high_volt).mean()
    return run, np.sqrt(((both.vm_volt - both.true_volt) ** 2).mean()), inside


@each_case
def test_total_power_alone(shared, name):
    run, paper_volt, _ = scored(shared / "cases" / name, method="paper")
    _, refined_volt, inside = scored(shared / "cases" / name)
    assert paper_volt == pytest.approx(REFERENCE[name][0], rel=0.1)
    assert refined_volt <= 1.02 * paper_volt
    assert 0.85 <= inside <= 0.98
    assert any("before New Circuit, so" in warning for warning in run.warnings) == (name == "australia-four-wire")


@each_case
@pytest.mark.parametrize("sensors", [None, "sensors.csv"])
def test_per_phase_readings_and_sensors(shared, name, sensors):
    tables = {"head": "head_per_phase.csv", "contracts": "contracts_energy.csv", "sensors": sensors}
    run, rmse_volt, inside = scored(shared / "cases" / name, tables=tables)
    assert round(rmse_volt, 2) <= REFERENCE[name][2 if sensors else 1]
    assert 0.85 <= inside <= 0.95
    assert run.info["findings"]["set_aside"] == []


@each_case
def test_with_no_contracts(shared, name):
    _, rmse_volt, _ = scored(shared / "cases" / name, tables={"contracts": None}, method="paper")
    assert rmse_volt < 1.5 * REFERENCE[name][0]


@pytest.mark.parametrize(("meters", "most_volt"), [(None, 0.93), ("meters_test.parquet", 0.34)])
def test_an_unbalanced_supply_and_smart_meters(shared, meters, most_volt):
    folder = shared / "untidy" / "csiro-j"
    tables = {
        "head": folder / "head_test.csv",
        "contracts": folder / "truth/contracts.csv",
        "sensors": meters and folder / meters,
    }
    run = dssrecon.run(dssrecon.Case(folder / "truth/Master.dss", **tables, keep="customers", report=False))
    both = pd.read_parquet(folder / "truth/voltages.parquet").merge(run.customers(), on=["time", "id", "phase"])
    assert len(both) == 87 * 1344
    assert np.sqrt(((both.vm_volt_x - both.vm_volt_y) ** 2).mean()) < most_volt
    assert 0.85 <= both.vm_volt_x.between(both.vm_low_volt, both.vm_high_volt).mean() <= 0.96


def test_real_telemetry_on_wrong_taps(shared):
    folder = shared / "field" / "keele"
    tables = {"head": folder / "head_test.csv", "sensors": folder / "meters_test.csv"}
    run = dssrecon.run(dssrecon.Case.from_file(folder / "case.toml", **tables, report=False))
    volts = run.voltages()
    assert (volts.vm_high_volt - volts.vm_low_volt).max() < 60
    assert run.branch_summary().loading_max_percent.max() < 100
    assert {"Transformer.xfmr_3", "Transformer.xfmr_15"} < {one["name"] for one in run.info["findings"]["contradicted"]}
