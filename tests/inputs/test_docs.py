"""The examples of docs/inputs.md are read as the page says."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dssrecon.core.option import declared_options
from dssrecon.core.parameters import TableOptions
from dssrecon.inputs import meters as sensors
from dssrecon.inputs.head import read_head
from dssrecon.inputs.tables import cells as grid
from dssrecon.inputs.tables import headers, timeline
from tests.support import MASTER, cli

PAGE = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")
FILES = dict(re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE, re.DOTALL))
COMMANDS = [shlex.split(line)[2:] for line in re.findall(r"```sh\n(.*)\n```", PAGE)]
PLAIN, *ALIKE, FLAGGED = COMMANDS


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in (FILES | {"Master.dss": MASTER}).items():
        hours = "".join(f"{hour},1\n" for hour in range(2, 23))
        (tmp_path / name).write_text(text.replace("...\n", hours), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(arguments, out):
    tables = [f"--{name}={name}.csv" for name in ("contracts", "sensors", "profiles")]
    result = cli("run", *arguments, *tables, "--out", out, "--no-report")
    assert result.exit_code == 0, result.stderr
    return pd.read_parquet(Path(out) / "voltages.parquet")


@pytest.mark.usefixtures("folder")
def test_the_four_tables():
    result = cli("check", *PLAIN, "--json")
    found = json.loads(result.stdout)
    assert result.stderr == ""
    assert (found["snapshots"], found["sensors"], found["pv"]["capacity_kw"]) == (3, 2, 5)
    assert found["loads"]["classes"] == {"commercial": 1, "heat_pump": 1, "residential": 1}


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("arguments", ALIKE, ids=" ".join)
def test_exports_give_the_same_voltages(arguments):
    plain, found = run(PLAIN, "plain"), run(arguments, "other")
    assert list(found.time.dt.tz_localize(None)) == list(plain.time)
    np.testing.assert_allclose(found.vm_pu, plain.vm_pu, atol=3e-6)  # the page rounds volts to 1 mV


def test_marked_gaps(folder):
    cli("run", *FLAGGED, "--out", "out", "--no-report")
    assert list(pd.read_csv(folder / "out" / "snapshots.csv").status == "ok") == [True, False, False, True]


def examples(start, end):
    return re.findall(r"`(.+?)`", PAGE[PAGE.index(start) :].split(end)[0])


@pytest.mark.parametrize("stamp", examples("| Year first", "\n\n"))
def test_stamps(stamp):
    head = read_head(pd.DataFrame({"time": [stamp], "p_kw": 1}), TableOptions(timezone="Europe/Lisbon"))
    assert head.timeline.local[0] == pd.Timestamp("2024-05-20 13:45")


@pytest.mark.parametrize("number", examples("| Numbers", ";"))
def test_numbers(number):
    assert read_head(pd.DataFrame({"time": ["2024-05-20"], "p_kw": number}), TableOptions()).p_kw[0] == 1234.5


def test_the_page_names_every_option_and_no_other():
    named = set(re.findall(r"--[a-z][a-z-]+", PAGE))
    assert {option.flag for option in declared_options(TableOptions).values()} <= named
    assert named <= set(re.findall(r"--[a-z-]+", cli("check", "--help").stdout))


def test_limits():
    stated = [int(text.replace(",", "")) for text in re.findall(r"\| ([\d,]+) \|", PAGE.split("## Limits")[1])]
    sizes = [grid.MAX_BYTES, grid.MAX_ROWS, grid.MAX_COLUMNS, grid.MAX_CELLS, headers.MAX_TITLE_ROWS]
    assert stated == [*sizes, timeline.MAX_SNAPSHOTS, sensors.MAX_VALUES]
