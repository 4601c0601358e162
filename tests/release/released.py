"""Read the stored surface, and describe today's in the same terms."""

import inspect
import json
from pathlib import Path

import pandas as pd

from tests.support import cli

HERE = Path(__file__).parent
SAMPLES = HERE / "format-1"
CASE = SAMPLES / "case" / "case.toml"
MEASURED = SAMPLES / "case" / "measured.csv"


def stored(name):
    return json.loads((HERE / "surface" / f"{name}.json").read_text(encoding="utf-8"))


def missing(thing, names):
    return [name for name in names if not hasattr(thing, name)]


def assert_takes(function, parameters):
    """Every call that the released parameters allowed must still bind, and mean the same."""
    old = inspect.signature(eval(f"lambda {', '.join(parameters)}: None")).parameters
    new = inspect.signature(function).parameters
    for place, (name, was) in enumerate(old.items()):
        if was.kind is was.VAR_KEYWORD:
            assert was.kind in [one.kind for one in new.values()], name
            continue
        assert name in new
        assert new[name].kind in (was.kind, was.POSITIONAL_OR_KEYWORD), name
        if was.kind is was.POSITIONAL_OR_KEYWORD:
            assert list(new).index(name) == place, name
        if was.default is not was.empty:
            assert new[name].default == was.default, name
    named = [one for one in new.values() if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    assert [one.name for one in named if one.default is one.empty and one.name not in old] == []


def keys(value, path=""):
    """Every nested key, as in `findings.set_aside[].bus`."""
    if isinstance(value, list):
        return list(dict.fromkeys(key for entry in value for key in keys(entry, f"{path}[]")))
    if not isinstance(value, dict) or path.endswith("network.files"):  # whose keys are paths
        return []
    paths = {f"{path}.{key}".lstrip("."): entry for key, entry in value.items()}
    return [key for own, entry in paths.items() for key in (own, *keys(entry, own))]


def contents(file):
    """A table's columns, or a JSON file's keys."""
    if file.suffix == ".csv":
        return list(pd.read_csv(file, nrows=0))
    if file.suffix == ".parquet":
        return list(pd.read_parquet(file))
    if file.suffix == ".json" and file.name != "network.json":  # whose keys are pandapower's
        return keys(json.loads(file.read_text(encoding="utf-8")))
    return []


def outputs(command, out):
    """Run a command, and give what it prints with --json and what it writes into `out`."""
    places = {"SAMPLES": SAMPLES, "CASE": CASE, "MEASURED": MEASURED, "OUT": out}
    words = (word.partition("/") for word in command.split())
    result = cli(*(places[top] / rest if top in places else top for top, _, rest in words), "--json")
    assert result.exit_code == 0, result.output
    return {"--json": keys(json.loads(result.stdout))} | {file.name: contents(file) for file in out.glob("[!.]*")}
