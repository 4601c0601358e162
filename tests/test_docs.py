"""The manual's examples run, its links lead somewhere, and it names what exists."""

import io
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import dssrecon
from dssrecon.backends import registry
from dssrecon.cli import main
from dssrecon.core.case import OPTION_GROUPS
from dssrecon.core.option import declared_options
from tests.pages import ROOT, examples
from tests.support import cli, write_case

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "feeders" / "README.md"]
TEXT = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_case(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_walk_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = iter(examples("walkthrough.md", "csv"))
    for command in "".join(examples("walkthrough.md", "sh")[:-1]).splitlines():
        program, *words = shlex.split(command)
        if program == "cd":
            monkeypatch.chdir(*words)
            Path("village.toml").write_text(*examples("walkthrough.md", "toml"))
        elif words[0] != "calibrate":  # the demo has done it
            quick = {"run": ["--no-report"], "headroom": ["--no-report", "--no-remedies"]}
            result = cli(*words, *quick.get(words[0], []))
            assert result.exit_code == 0, result.output
        if words[0] == "headroom":
            shown = pd.read_csv(io.StringIO(next(rows)), index_col="id")
            found = dssrecon.Headroom(words[words.index("--out") + 1]).customers().set_index("id")
            pd.testing.assert_frame_equal(found.loc[shown.index, shown.columns], shown, rtol=0.05, check_dtype=False)


def test_the_walk_throughs_last_commands(folder):
    commands = examples("walkthrough.md", "sh")[-1].splitlines()
    assert examples("../README.md", "sh")[2].strip() in commands
    for command in commands:
        result = cli(*shlex.split(command)[1:])
        assert result.exit_code == 0, result.output
    assert (folder / "results" / "report.html").is_file()
    assert (folder / "overlay" / "overlay.dss").is_file()


def test_the_headroom_page(folder, capsys):
    assert cli(*shlex.split(*examples("headroom.md", "sh"))[1:]).exit_code == 0
    exec(*examples("headroom.md", "python"), {})
    assert "import_safe_kw" in capsys.readouterr().out
    for table in (folder / "room").glob("*.csv"):
        names = {re.sub("_(before|after)$", "", name).replace("import_", "export_") for name in pd.read_csv(table)}
        assert {name for name in names if f"`{name}`" not in TEXT["docs/headroom.md"]} == set()


def test_the_python_page(folder, capsys):
    exec("".join(examples("python.md", "python")), {})
    assert "absent.csv" in capsys.readouterr().out
    assert dssrecon.Run(folder / "python-results").ok
    assert [name for name in dssrecon.__all__ if f"`{name}" not in TEXT["docs/python.md"]] == []


def test_the_example_backend(folder, capsys, monkeypatch):
    names = {}
    exec(*examples("architecture.md", "python"), names)
    monkeypatch.setattr(registry, "Counting", names["Counting"], raising=False)
    monkeypatch.setitem(registry.BUILT_IN, "counting", "dssrecon.backends.registry:Counting")
    assert dssrecon.run(dssrecon.Case.from_file("case.toml", backend="counting")).ok
    assert capsys.readouterr().out == "24 snapshots\n"


def test_every_column_of_a_run_is_described(folder):
    run = dssrecon.run("case.toml")
    tables = [*map(pd.read_csv, run.folder.glob("*.csv")), *map(pd.read_parquet, run.folder.glob("*.parquet"))]
    names = {*(name for table in tables for name in table), *run.info} - {"producer"}
    assert {name for name in names if f"`{name}`" not in TEXT["docs/outputs.md"]} == set()


def test_the_flags_in_the_manual_are_those_that_exist():
    commands = [main.get_command(None, name) for name in main.list_commands(None)]
    flags = {flag for command in commands for one in command.params for flag in (*one.opts, *one.secondary_opts)}
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", "".join(TEXT.values())))
    of_others = "".join(script.read_text(encoding="utf-8") for script in ROOT.glob("scripts/*.py"))
    assert {flag for flag in named - flags if flag not in of_others} == {"--help", "--memory-limit", "--nthreads"}
    assert {one.flag for group in OPTION_GROUPS for one in declared_options(group).values()} <= named


def test_ci_runs_the_readmes_test_command():
    assert examples("../README.md", "sh")[1] in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("name", TEXT)
def test_links(name):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXT[name]):
        target = ((ROOT / name).parent / path) if path else ROOT / name
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_architecture_page_lists_the_package():
    parts = {path.name + "/" * path.is_dir() for path in (ROOT / "dssrecon").iterdir() if path.name[0] != "_"}
    assert set(re.findall(r"^\| `(\w+(?:/|\.py))` \|", TEXT["docs/architecture.md"], re.MULTILINE)) == parts - {
        "py.typed"
    }
