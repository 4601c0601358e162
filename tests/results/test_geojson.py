"""feeder.geojson, and a fleet's."""

import json

import pytest

import dssrecon
from dssrecon.results.geojson import join_geojson
from tests.support import MASTER, head_frame, write_case


def run(folder, x, y, step, **options):
    places = "".join(f"SetBusXY {bus} {x + k * step} {y}\n" for k, bus in enumerate(["Busbar", "A", "B", "C"]))
    case = write_case(folder, MASTER + places + "SetBusXY Grid 0 0\n", head=head_frame(2))
    return dssrecon.run(dssrecon.Case.from_file(case, method="paper", **options), folder / "run")


def read(path):
    whole = json.loads(path.read_text(encoding="utf-8"))
    name = {"bus": "bus", "branch": "element", "customer": "customer"}
    return whole, {one["properties"][name[one["properties"]["kind"]]]: one for one in whole["features"]}


def test_projected_coordinates_become_degrees(tmp_path):
    # A UTM zone's false origin is on its central meridian, and its scale there is 0.9996.
    found = run(tmp_path, 500_000, 0.9996 * 4_984_944.378, 100, crs="EPSG:32632")
    whole, features = read(found.folder / "feeder.geojson")
    assert ("crs" in whole, found.warnings) == (False, ())
    assert set(features) == {"Busbar", "A", "B", "C", "a", "b", "c", "Line.Main1", "Line.Main2", "Line.Main3"}
    assert features["Busbar"]["geometry"]["coordinates"] == pytest.approx([9, 45], abs=1e-6)
    assert features["Line.Main3"]["geometry"]["coordinates"][1] == features["c"]["geometry"]["coordinates"]
    home, line = features["c"]["properties"], features["Line.Main1"]["properties"]
    assert (home["vm_min_volt"], home["has_pv"]) == (pytest.approx(found.customers("c").vm_volt.min(), abs=1e-3), True)
    assert line["i_max_amp"] == pytest.approx(found.branches("Line.Main1").i_amp.max(), abs=1e-3)


@pytest.mark.parametrize(("x", "y", "step"), [(9.1, 45.2, 0.001), (4_000_000, 500_000, 100)])
def test_a_system_that_cannot_be_the_models_warns(tmp_path, x, y, step):
    found = run(tmp_path, x, y, step, crs="EPSG:32632")
    assert "outside the area of --crs" in found.warnings[0]
    assert read(found.folder / "feeder.geojson")[1]["Busbar"]["geometry"]["coordinates"] == [x, y]


def test_an_unknown_system_is_refused(tmp_path):
    with pytest.raises(dssrecon.InputError, match="as in EPSG:27700"):
        run(tmp_path, 1, 2, 3, crs="British")
    assert not (tmp_path / "run").exists()


def test_a_fleet_joins_those_that_are_on_the_same_map(tmp_path):
    folders = {'a "b"': run(tmp_path / "a", 9.1, 45.2, 0.001).folder, "drawn": run(tmp_path / "d", 10, 20, 5).folder}
    target = tmp_path / "fleet.geojson"
    assert join_geojson({**folders, "again": folders['a "b"'], "none": tmp_path}, target) == ["drawn"]
    whole, _ = read(target)
    assert [one["properties"]["feeder"] for one in whole["features"]] == ['a "b"'] * 10 + ["again"] * 10
    assert join_geojson({"drawn": folders["drawn"]}, target) == []
    assert "LOCAL_CS" in read(target)[0]["crs"]["properties"]["name"]
