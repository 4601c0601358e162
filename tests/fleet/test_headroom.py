"""`batch --headroom`."""

import json

import pandas as pd

import dssrecon
from tests.support import cli, head_frame, write_case


def test_each_feeder_gets_the_study_that_it_would_alone(tmp_path):
    light = write_case(tmp_path / "cases" / "light")
    write_case(tmp_path / "cases" / "heavy", head=head_frame().assign(p_kw=lambda table: 2 * table.p_kw))
    command = ("batch", tmp_path / "cases", "--out", tmp_path / "out", "--jobs", 1, "--json")
    assert cli(*command, "--headroom", "--ignore-ratings", "--no-remedies").exit_code == 0

    alone = dssrecon.headroom(light, ignore_ratings=True, remedies=False).customers()
    pd.testing.assert_frame_equal(dssrecon.Headroom(tmp_path / "out" / "light" / "headroom-study").customers(), alone)
    table = pd.read_csv(tmp_path / "out" / "fleet.csv", index_col="feeder")
    assert abs(table.import_kw["light"] - alone.import_kw.median()) < 0.01
    assert table.import_kw["heavy"] < table.import_kw["light"]
    assert json.loads((tmp_path / "out/light/headroom-study/headroom.json").read_text())["parameters"]["ignore_ratings"]
