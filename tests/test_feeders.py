"""The synthetic 459-bus feeder against each fact that the paper states."""

import runpy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from dssrecon.backends.networks import open_network
from dssrecon.core.case import Case
from dssrecon.runtime import shipped_feeder
from dssrecon.studies.synthetic.week import DEFAULT_SEED, open_site, simulate

FOLDER = shipped_feeder()
LADDER_KVA = {1.15, 2.3, 3.45, 4.6, 5.75, 6.9, 10.35, 13.8, 17.25, 20.7, 27.6, 34.5, 41.4}
CONTRACTS = pd.read_csv(FOLDER / "contracts.csv")


@pytest.fixture(scope="module", params=["Master.dss", "network.json"])
def feeder(request):
    return open_network(FOLDER / request.param).feeder


@pytest.fixture(scope="module")
def week():
    return simulate(open_site(Case.from_file(FOLDER / "case.toml")), DEFAULT_SEED)


def test_size_and_voltage(feeder):
    assert len(feeder.buses) == 459
    assert [branch.kind for branch in feeder.branches] == ["line"] * 601
    assert [bus.base_volt for bus in feeder.buses] == pytest.approx([400 / 3**0.5] * 459)
    assert all(bus.fed for bus in feeder.buses)
    assert feeder.source_pu == 1.02


def test_median_line(feeder):
    assert np.median([line.r_ohm for line in feeder.branches]) == pytest.approx(0.010219, abs=1e-7)
    assert np.median([line.x_ohm for line in feeder.branches]) == pytest.approx(0.000869, abs=1e-8)


def test_has_parallel_cables_and_loops(feeder):
    routes = {frozenset(line.buses) for line in feeder.branches}
    assert 458 < len(routes) < 601


def test_lines_are_as_long_as_the_map_says(feeder):
    for line in feeder.branches:
        start, end = (complex(feeder.bus[bus].x, feeder.bus[bus].y) for bus in line.buses)
        assert 1e3 * line.length_km == pytest.approx(abs(end - start), abs=0.02)


@pytest.mark.parametrize(
    ("kind", "count", "elements", "buses", "total_kw", "threshold_kw"),
    [("load", 138, 108, 106, 1183.35, 13.8), ("pv", 17, 14, 14, 99.23, 7.208)],
)
def test_contracts(feeder, kind, count, elements, buses, total_kw, threshold_kw):
    rows = CONTRACTS[CONTRACTS.kind == kind]
    by_bus_kw = rows.groupby("bus").capacity_kw.sum()
    modelled = [one.bus for one in feeder.injections if one.kind == kind]
    assert (len(rows), len(modelled), len(by_bus_kw)) == (count, elements, buses)
    assert set(modelled) == set(by_bus_kw.index)
    assert by_bus_kw.sum() == pytest.approx(total_kw, abs=1e-9)
    assert by_bus_kw.quantile(0.75) == pytest.approx(threshold_kw, abs=1e-9)


def test_loads_are_on_the_portuguese_ladder():
    assert set(CONTRACTS.capacity_kw[CONTRACTS.kind == "load"]) <= LADDER_KVA


def test_voltage_and_losses_of_its_week(week):
    loss_kw = week.state.head_kva.real - week.load_kw + week.pv_kw
    assert week.state.vm_pu.min(axis=1).mean() == pytest.approx(0.9306, abs=0.003)
    assert loss_kw.sum() / week.load_kw.sum() == pytest.approx(0.05, abs=0.003)


def test_head_is_the_synthetic_week(week):
    head = pd.read_csv(FOLDER / "head.csv", parse_dates=["time"])
    assert list(head.time) == list(pd.date_range("2023-10-01", "2023-10-07 23:45", freq="15min"))
    np.testing.assert_allclose(head.p_kw + 1j * head.q_kvar, week.state.head_kva, rtol=0, atol=1e-3)


def test_the_script_rebuilds_it(tmp_path):
    runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "build_feeder.py"))["build"](tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in FOLDER.iterdir()}
    for name in ("contracts.csv", "case.toml"):
        assert (tmp_path / name).read_text() == (FOLDER / name).read_text()
    built, kept = (pp.from_json(str(folder / "network.json")) for folder in (tmp_path, FOLDER))
    for table in ("bus", "line", "load", "sgen"):
        pd.testing.assert_frame_equal(built[table], kept[table])
    built, kept = (pd.read_csv(folder / "head.csv") for folder in (tmp_path, FOLDER))
    pd.testing.assert_frame_equal(built, kept, atol=2e-3, rtol=0)
