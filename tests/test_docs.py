"""The manual's examples run, its links lead somewhere, and it names what exists."""

import re
import shlex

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


def test_the_walk_through(folder):
    (folder / "case.toml").write_text(*examples("walkthrough.md", "toml"))
    (folder / "measured.csv").write_text("time,bus,phase,vm_volt\n2024-05-06 03:00,B,2,234\n2024-05-06 04:00,B,2,233\n")
    commands = "".join(examples("walkthrough.md", "sh")).splitlines()
    assert examples("../README.md", "sh")[2].strip() in commands
    for command in commands:
        result = cli(*shlex.split(command)[1:])
        assert result.exit_code == 0, result.output
    assert (folder / "results" / "report.html").is_file()
    assert (folder / "overlay" / "overlay.dss").is_file()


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
