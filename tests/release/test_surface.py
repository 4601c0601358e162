"""Nothing that was released has gone. Additions are free."""

import dataclasses
import re
import tomllib
from importlib.metadata import entry_points
from operator import attrgetter

import click
import opendssdirect
import pandas as pd
import pytest

import dssrecon
from tests.release.released import CASE, HERE, MEASURED, SAMPLES, assert_takes, missing, outputs, stored
from tests.support import cli

PYTHON, COMMANDS, OUTPUTS = stored("python"), stored("commands"), stored("outputs")
VALUES = {"PATH": "some/path", "TEXT": "text", "INTEGER": "3", "FLOAT": "0.75"}


def test_the_names():
    assert set(PYTHON["names"]) - set(dssrecon.__all__) == set()
    assert missing(dssrecon, PYTHON["names"]) == []


@pytest.mark.parametrize("name", PYTHON["parameters"])
def test_the_parameters(name):
    assert_takes(attrgetter(name)(dssrecon), PYTHON["parameters"][name])


RESULTS = {
    "Case": lambda out: dssrecon.Case.from_file(CASE),
    "Check": lambda out: dssrecon.check(CASE),
    "Conversion": lambda out: dssrecon.convert(CASE.with_name("Master.dss"), out / "balanced.dss", balanced=True),
    "Export": lambda out: dssrecon.export(CASE, out),
    "InputError": lambda out: dssrecon.InputError("A fault."),
    "Run": lambda out: dssrecon.Run(SAMPLES / "parquet"),
    "Score": lambda out: dssrecon.score(SAMPLES / "parquet", MEASURED),
    "Verification": lambda out: dssrecon.verify(CASE, snapshots=1),
}


@pytest.mark.parametrize("name", RESULTS)
def test_the_attributes_of_results(name, tmp_path):
    result = RESULTS[name](tmp_path)
    assert isinstance(result, getattr(dssrecon, name))
    assert missing(result, PYTHON["attributes"][name]) == []
    if name == "Score":
        assert missing(result.overall, PYTHON["attributes"]["Score.overall"]) == []


@pytest.mark.parametrize("name", ["Benchmark", "Fleet", "SyntheticCase"])
def test_the_attributes_of_results_that_are_slow_to_make(name):
    kind = getattr(dssrecon, name)
    assert set(missing(kind, PYTHON["attributes"][name])) <= {field.name for field in dataclasses.fields(kind)}


def test_an_attachment():
    engine = opendssdirect.NewContext()
    engine.Text.Command(f'Redirect "{CASE.with_name("Master.dss")}"')
    with dssrecon.attach(CASE, engine) as state:
        assert isinstance(state, dssrecon.Attachment)
        assert missing(state, PYTHON["attributes"]["Attachment"]) == []
        assert len(state) == 24
        assert list(state) == list(state.times[state.status == "ok"])


@pytest.mark.parametrize("separator", ["_", "-"])
def test_every_key_of_a_case_file(separator, tmp_path):
    text = (HERE / "surface" / "case.toml").read_text(encoding="utf-8")
    file = tmp_path / "case.toml"
    file.write_text(re.sub(r"(?m)^\w+", lambda key: key[0].replace("_", separator), text), encoding="utf-8")
    case = dssrecon.Case.from_file(file)
    for key, value in tomllib.loads(text).items():
        if key in ("network", "head", "contracts", "sensors", "profiles"):
            value = tmp_path / value
        assert getattr(case, key) == (tuple(value) if isinstance(value, list) else value), key


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_arguments_and_flags_parse(name):
    released = COMMANDS[name]
    main = entry_points(group="console_scripts")["dssrecon"].load()
    command = main.get_command(click.Context(main), name)
    least = released["least"].split()

    def parsed(*words):
        return command.make_context(name, [*least, *words]).params

    def value(flag, *words):
        (option,) = [one for one in command.params if flag in (*one.opts, *one.secondary_opts)]
        return parsed(*words)[option.name]

    optional = released.get("optional arguments", [])
    arguments = [str(parsed(*optional)[one.name]) for one in command.params if isinstance(one, click.Argument)]
    assert arguments[: len(released["arguments"])] == released["arguments"]
    for flag, takes in released["flags"].items():
        if not takes:
            assert value(flag, flag) is not flag.startswith("--no-"), flag
        elif takes == "TEXT...":
            assert tuple(value(flag, flag, "a", flag, "b")) == ("a", "b"), flag
        else:
            for word in (VALUES.get(choice, choice) for choice in takes.split("|")):
                assert str(value(flag, flag, word)).replace("\\", "/") == word, flag
    assert {flag: str(value(flag)) for flag in released["defaults"]} == released["defaults"]


@pytest.mark.parametrize(("flag", "text"), [("--version", "dssrecon, version"), ("--help", "Usage"), ("-h", "Usage")])
def test_the_programs_own_flags(flag, text):
    result = cli(flag)
    assert (result.exit_code, result.stdout[: len(text)]) == (0, text)


@pytest.mark.parametrize("command", OUTPUTS)
def test_files_columns_and_keys(command, tmp_path):
    found, released = outputs(command, tmp_path), OUTPUTS[command]
    assert set(released) - set(found) == set()
    assert [(file, name) for file, names in released.items() for name in names if name not in found[file]] == []


def test_the_export_of_a_pandapower_net_adds_a_master_and_names(tmp_path):
    net = dssrecon.convert(CASE.with_name("Master.dss"), tmp_path / "network.json").target
    result = dssrecon.export(dssrecon.Case.from_file(CASE, network=net, method="paper"), tmp_path / "out")
    assert (result.ok, result.master.name, result.master.is_file()) == (True, "master.dss", True)
    assert {"kind", "source", "target"} <= set(pd.read_csv(result.folder / "names.csv"))
