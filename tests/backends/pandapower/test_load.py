"""Reading pandapower files, which are untrusted."""

import json
import pickle
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

from dssrecon.backends.networks import open_network
from dssrecon.backends.pandapower.model import load
from dssrecon.backends.pandapower.model.load import load_net
from dssrecon.errors import InputError
from tests.backends.pandapower.nets import street


@pytest.fixture(scope="module")
def text():
    return pp.to_json(street())


def saved(tmp_path, document):
    path = tmp_path / "net.json"
    path.write_text(json.dumps(document), encoding="utf-8")
    return path


def test_an_older_file_reads_as_pandapower_reads_it():
    path = Path(pp.__file__).parent / "networks" / "mv_oberrhein.json"
    ours, theirs = load_net(path), pp.from_json(path)
    for table in ("bus", "line", "trafo", "load", "sgen", "switch", "ext_grid"):
        pd.testing.assert_frame_equal(ours[table], theirs[table])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_names_stay_text_in_any_encoding(tmp_path, encoding):
    net = street()
    net.bus["name"] = ["007", "1e3", "São João", "2024-01-01", None]
    path = tmp_path / "net.json"
    path.write_text(pp.to_json(net), encoding=encoding)
    assert load_net(path).bus.name.tolist() == net.bus.name.tolist()


@pytest.mark.parametrize("place", ["top", "cell", "nested text"])
def test_a_module_that_the_file_names_is_not_imported(tmp_path, monkeypatch, text, place):
    (tmp_path / "named_by_the_file.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(text)
    if place == "cell":
        bus = json.loads(document["_object"]["bus"]["_object"])
        bus["data"][0][bus["columns"].index("zone")] = thing
        document["_object"]["bus"]["_object"] = json.dumps(bus)
    else:
        document["_object"]["extra"] = thing
    if place == "nested text":
        document["_object"] = json.dumps(document["_object"])
    assert len(load_net(saved(tmp_path, document)).bus) == 5
    assert "named_by_the_file" not in sys.modules


def test_a_table_cannot_point_at_another_file(tmp_path, text):
    document = json.loads(text)
    other = tmp_path / "other.json"
    other.write_text(document["_object"]["bus"]["_object"])
    document["_object"]["bus"]["_object"] = str(other)
    with pytest.raises(InputError, match="in place of its data"):
        load_net(saved(tmp_path, document))


def test_controllers_are_reported_and_not_run(tmp_path):
    net = street()
    ConstControl(net, "load", "p_mw", [0])
    pp.to_json(net, str(tmp_path / "net.json"))
    (warning,) = open_network(tmp_path / "net.json", None).feeder.warnings
    assert "Controllers are not run" in warning


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", pickle.dumps({}, protocol=0), "pickles are refused"),
        ("net.json", pickle.dumps({}), "pickles are refused"),
        ("net.json", b'{\n"bus": ', "not valid JSON at line 2"),
        ("net.json", b"[1, 2]", "no bus table"),
        ("net.json", b"[" * 100_000, "not a usable pandapower network"),
        ("net.json", b"{\xe9}", "not a usable pandapower network"),
    ],
    ids=["pickle", "renamed pickle", "cut short", "other JSON", "too deep", "not text"],
)
def test_what_is_not_a_network_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_net(tmp_path / name)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch, text):
    monkeypatch.setattr(load, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="larger than the limit"):
        load_net(saved(tmp_path, json.loads(text)))
