"""Why the engine did not find an element that a command names."""

from collections.abc import Sequence

from dssrecon.backends.opendss.text.policy import BUSES
from dssrecon.backends.opendss.text.syntax import Command, fold, items, split, unquote

_BY_FULL_NAME = ("element", "monitoredobj", "switchedobj")


def undefined_reference(commands: Sequence[Command], at: int, message: str) -> str:
    """The cause of the engine's `message` about this command, if it is a name that is not defined by then."""
    defined: dict[str, tuple[int, str]] = {}
    for place, command in enumerate(commands):
        if command.text.startswith("new "):
            name = unquote(split(command.text[:400])[0][1][1])
            defined.setdefault(fold(name), (place, name))
    for key, written in split(commands[at].text)[0]:
        for value in items(written) if key and key not in BUSES else ():
            if key in _BY_FULL_NAME:
                if "." in value and fold(value) not in defined and fold(value) != "vsource.source":
                    return f"{key}={value} names an element that the model does not define."
                matches = [fold(value)] if fold(value) in defined else []
            elif f'"{fold(value)}"' in fold(message) or f"{key}.{fold(value)}" in defined:
                named = [name for name in defined if name.partition(".")[2] == fold(value)]
                matches = [name for name in named if name.partition(".")[0] in (key, *fold(message).split())]
            else:
                continue
            if matches and min(defined[name][0] for name in matches) > at:
                place, name = defined[matches[0]]
                return f"{name} is defined only later ({commands[place].where}). Move that definition above this line."
    return ""
