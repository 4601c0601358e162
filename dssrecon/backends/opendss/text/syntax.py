"""How OpenDSS splits a line into parameters, and what an abbreviated word stands for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dssrecon.backends.opendss.text.newer import newer
from dssrecon.errors import InputError, did_you_mean

COMMENT = re.compile("!|//")
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{left}[^\{right}]*+\{right}?" for left, right in _QUOTES.items())
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
# After a quoted value, and only there, the engine does not look past blanks for a comma.
_PARAMETER = re.compile(
    rf"(?:((?>{_QUOTED}|{_BARE}))[ \t]*=[ \t]*({_QUOTED})?)?(?(2)|({_QUOTED}|{_BARE})[ \t]*)[,=]?[ \t]*"
)

Parameter = tuple[str, str]  # the name, empty if positional; and the value as written, with its quotes


@dataclass(frozen=True)
class Command:
    text: str
    where: str  # for messages, as in "Lines.dss, line 12"


def split(line: str) -> tuple[list[Parameter], str]:
    """The parameters that the engine reads, and the text that it ignores after an empty value."""
    parameters: list[Parameter] = []
    line = line.lstrip(" \t")
    for match in _PARAMETER.finditer(line):
        name, quoted, bare = match.groups("")
        value = quoted or bare
        if len(value) < 3 and not unquote(value):
            return parameters, COMMENT.split(line[match.end() :])[0].strip(" \t,")
        parameters.append((unquote(name) if name[:1] in _QUOTES else name, value))
    return parameters, ""


def items(written: str) -> list[str]:
    """The values in an array, or a single one."""
    return [unquote(value) for _, value in split(unquote(written))[0]]


def join(head: str, parameters: list[Parameter]) -> str:
    return " ".join([head, *[f"{name}={value}" if name else value for name, value in parameters]])


def unquote(value: str) -> str:
    closer = _QUOTES.get(value[:1])
    return value if closer is None else value[1:].removesuffix(closer)


def quote(text: str) -> str:
    """The text as one value. OpenDSS has no escapes, but five kinds of quotes."""
    for left, right in _QUOTES.items():
        if right not in text:
            return left + text + right
    raise InputError(f"{text} holds every kind of quote and bracket, so OpenDSS cannot read it.")


def fold(name: str) -> str:
    """A name in the engine's lower case, which goes letter by letter."""
    return name.lower() if name.isascii() else "".join(letter.lower()[0] for letter in name)


class Words:
    """The commands, the options, or the properties of one class, in the engine's order. Newer words come last."""

    def __init__(self, kind: str, section: str) -> None:
        self.kind = kind
        self.newer = newer(section.lower())
        self.too_new = frozenset(map(str.lower, self.newer.words))
        self.spelled = {word.lower(): word for word in (*vocabulary()[section], *self.newer.words)}
        self.names = list(self.spelled)
        # A whole word wins; failing that, the first word that starts so.
        self.places = {name: place for place, name in enumerate(self.names)}
        for place, name in enumerate(self.names):
            for length in range(1, len(name)):
                self.places.setdefault(name[:length], place)

    def place(self, word: str) -> int:
        place = self.places.get(word.lower())
        if place is None:
            hint = did_you_mean(word[:40], self.spelled.values())
            raise InputError(f'"{word[:40]}" is not an OpenDSS {self.kind}.{hint}')
        return place

    def expand(self, word: str) -> str:
        return self.names[self.place(word)]

    def name_all(self, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Give each value its full name. One with no name follows on from the one before."""
        place = -1
        for name, value in parameters:
            place = self.place(name) if name else place + 1
            if not name and place >= len(self.names) - len(self.too_new):
                raise InputError(f"{value[:40]} has no name, and no {self.kind} is left to take it.")
            yield self.names[place], value


@cache
def vocabulary() -> dict[str, list[str]]:
    """The engine's words. They are listed, not asked for, so that reading needs no engine."""
    rows = Path(__file__).with_name("vocabulary.txt").read_text(encoding="ascii").splitlines()
    return {key: words for key, *words in map(str.split, rows)}


@cache
def commands() -> Words:
    return Words("command", "commands")


@cache
def options() -> Words:
    return Words("option", "options")


@cache
def properties(element_class: str) -> Words:
    """The properties of a class, which is given in lower case and is never abbreviated."""
    classes = {key.lower(): key for key in vocabulary() if key not in ("commands", "options")}
    if element_class not in classes:
        hint = did_you_mean(element_class[:40], classes.values())
        raise InputError(f'"{element_class[:40]}" is not an OpenDSS class; write Class.name.{hint}')
    return Words(f"property of {classes[element_class]}", classes[element_class])


def quoted(name: str) -> str:
    """A name from the model as one word of a command."""
    if re.fullmatch(r"[\w.-]*", name):
        return name
    opening, closing = next(pair for pair in ('""', "''", "[]", "()", "{}") if pair[1] not in name)
    return opening + name + closing
