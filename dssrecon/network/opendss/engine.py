"""Private OpenDSS engines. They are pooled, because each new one keeps memory for good."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from dssrecon.network.opendss.script import Script

Engine: TypeAlias = Any  # an OpenDSSDirect.py context

_idle: list[Engine] = []


@contextmanager
def open_engine(script: Script) -> Iterator[Engine]:
    """Lend an engine that holds the script's circuit, in the state that the script leaves it."""
    import opendssdirect

    engine = _idle.pop() if _idle else opendssdirect.dss.NewContext()
    try:
        engine.Text.Command("clear")
        engine.Text.Command("set defaultbasefrequency=60")
        for command in script.commands:
            engine.Text.Command(command.text)
        yield engine
    finally:
        _idle.append(engine)
