"""dssrecon report: from the folder alone, whole or not at all."""

import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from dssrecon.reporting import packing, stream
from tests.reporting.runs import data_of, make_run, page_of, uneven_head
from tests.support import cli, write_case


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    made = make_run(folder, uneven_head())
    shutil.rmtree(folder / "lane")
    return made


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run.folder, tmp_path / "moved")


def test_rebuilds_the_same_page_from_a_moved_folder(run, copy):
    (copy / "report.html").write_text("old")
    result = cli("report", copy, "--json")
    assert (result.exit_code, json.loads(result.stdout)["report"]) == (0, str(copy / "report.html"))
    assert (copy / "report.html").read_bytes() == page_of(run).read_bytes()
    assert {file.name for file in copy.iterdir()} == {file.name for file in run.folder.iterdir()}


def test_csv_and_any_batch_size_give_the_same_data(run, tmp_path, monkeypatch):
    assert data_of(page_of(make_run(tmp_path / "csv", uneven_head(), format="csv"))) == data_of(page_of(run))
    monkeypatch.setattr(packing, "MOST_VALUES", 1000)
    whole = data_of(page_of(make_run(tmp_path / "whole", uneven_head())))
    monkeypatch.setattr(stream, "_BATCH_ROWS", 47)
    assert whole["voltages"]["stretches"]
    assert data_of(page_of(make_run(tmp_path / "pieces", uneven_head()))) == whole


def test_voltages_are_thinned_until_they_fit(run, copy, monkeypatch):
    def size(data):
        return len(data["voltages"]["vm"]) + len(data["voltages"]["band"])

    full = data_of(page_of(run))
    monkeypatch.setattr(packing, "MOST_BYTES", size(full) // 2)
    assert cli("report", copy).exit_code == 0
    thin = data_of(copy / "report.html")
    assert size(thin) <= size(full) // 2
    assert len({data["voltages"]["labels"][data["voltages"]["worst"]] for data in (thin, full)}) == 1


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def rewritten(change):
    return lambda path: change(pd.read_parquet(path)).to_parquet(path)


def without(key):
    return lambda path: path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != key}))


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("run.json", cut, "is not a run folder"),
        ("run.json", lambda path: path.write_text('{"producer": "other"}'), "is not a run folder"),
        ("run.json", without("summary"), "is damaged: 'summary' is missing"),
        ("run.json", without("format_version"), "is damaged: 'format_version' is missing"),
        ("feeder.json", cut, "feeder.json is damaged"),
        ("feeder.json", without("buses"), "feeder.json is damaged: 'buses' is missing"),
        *(
            (name, lambda path: path.unlink(), f"has no {name}")
            for name in ("feeder.json", "limits.csv", "voltages.parquet")
        ),
        *(
            (name, cut, f"{name} is damaged")
            for name in ("snapshots.csv", "limits.csv", "bus_summary.csv", "branch_summary.csv", "voltages.parquet")
        ),
        ("snapshots.csv", lambda path: path.write_text(""), "snapshots.csv is damaged"),
        ("voltages.parquet", rewritten(lambda rows: rows[:-18]), "it has 47 whole snapshots, not 48"),
        ("voltages.parquet", rewritten(lambda rows: rows.sort_values("bus")), "its buses are not those of this run"),
        ("voltages.parquet", rewritten(lambda rows: rows.assign(vm_volt=rows.vm_volt + 1)), "not those of bus_summary"),
        ("voltages.parquet", rewritten(lambda rows: rows.drop(columns="vm_volt")), "voltages.parquet is damaged"),
    ],
)
def test_damage_is_named_and_the_earlier_page_stays(copy, name, damage, words):
    (copy / "report.html").write_text("old")
    damage(copy / name)
    before = set(copy.iterdir())
    result = cli("report", copy)
    assert result.exit_code == 2
    assert words in result.stderr
    assert (copy / "report.html").read_text() == "old"
    assert set(copy.iterdir()) == before


def test_a_page_that_cannot_be_written_leaves_no_draft(copy):
    (copy / "report.html").unlink()
    (copy / "report.html").mkdir()
    result = cli("report", copy)
    assert result.exit_code == 2
    assert "report.html cannot be written" in result.stderr
    assert not list(copy.glob(".*"))


def test_no_report_and_no_folder(tmp_path):
    assert (
        cli(
            "run", write_case(tmp_path / "lane", extra="report = true"), "--out", tmp_path / "run", "--no-report"
        ).exit_code
        == 0
    )
    assert not (tmp_path / "run" / "report.html").exists()
    result = cli("report", tmp_path / "nowhere")
    assert result.exit_code == 2
    assert "is not a run folder" in result.stderr


def test_no_heavy_library_is_imported(copy):
    heavy = "{'plotly', 'pandapower', 'matplotlib'} & set(sys.modules)"
    code = f"import sys, dssrecon; dssrecon.report(sys.argv[1]); print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code, copy], text=True).strip() == "set()"
