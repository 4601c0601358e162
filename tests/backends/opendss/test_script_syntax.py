"""Our reading of a line, against the engine's own parser."""

import contextlib
import itertools

import opendssdirect
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import script_from_text
from dssrecon.backends.opendss.text import policy, syntax

PIECES = [*" \t,=!/\"'()[]{}.|", "//", " ", "=", "a", "Bus1", "0.4", "é"]


@pytest.fixture(scope="module")
def engine():
    with open_engine(script_from_text("new circuit.a", "test")) as lent:
        yield lent


def engine_split(engine, line):
    engine.Parser.CmdString(line)
    parameters = []
    while True:
        name, value = engine.Parser.NextParam(), engine.Parser.StrValue()
        if not value:
            return parameters
        parameters.append((name, value))


@settings(derandomize=True, max_examples=1500, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=16).map("".join))
def test_a_line_splits_as_in_the_engine_and_is_rebuilt_the_same(engine, line):
    parameters, _ = syntax.split(line)
    expected = engine_split(engine, line)
    assert [(name, syntax.unquote(value)) for name, value in parameters] == expected
    rebuilt = syntax.join("", [("p", value) for _, value in parameters])
    assert engine_split(engine, rebuilt) == [("p", value) for _, value in expected]


def test_the_vocabulary_is_the_engines():
    with open_engine(script_from_text("new circuit.a", "test")) as engine:
        executive = engine.Executive
        words = {
            "commands": [executive.Command(n + 1) for n in range(executive.NumCommands())],
            "options": [executive.Option(n + 1) for n in range(executive.NumOptions())],
        }
        for number, name in enumerate(engine.Basic.Classes()):
            with contextlib.suppress(opendssdirect.DSSException):  # a control wants something to control
                engine.Text.Command(f"new {name}.x{number}")
            words[name] = engine.Element.AllPropertyNames()
    assert syntax.vocabulary() == words


@pytest.mark.parametrize("name", ["line", "load", "transformer", "vsource"])
def test_every_abbreviation_names_the_property_that_the_engine_takes(name):
    words, serial = syntax.properties(name), itertools.count(1000)

    def outcome(word):
        element = f"x{next(serial)}"
        try:
            engine.Text.Command(f"new {name}.{element} {word}=2")
        except opendssdirect.DSSException as error:
            return error.args[0]
        return engine.Element.ToJSON().replace(element, "")

    with open_engine(script_from_text("new circuit.a", "test")) as engine:
        outcomes = {word: outcome(word) for word in words.places}
    assert outcomes == {word: outcomes[words.expand(word)] for word in outcomes}
    assert len(set(outcomes.values())) > len(words.names) / 2


def test_the_lists_hold_only_real_words():
    assert set(syntax.commands().names) >= policy.RUN | policy.DROPPED | set(policy.REFUSED)
    assert not policy.RUN & policy.DROPPED
    assert set(syntax.options().names) >= policy.OPTIONS
