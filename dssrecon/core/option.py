"""Declare an option once, as a dataclass field, for Python, case.toml and the command line."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from os import PathLike
from types import UnionType
from typing import Any, Literal, NoReturn, TypeVar, Union, cast, get_args, get_origin

from dssrecon.core.sources import listed
from dssrecon.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class About:
    """An option's help text and the bounds of its value."""

    help: str
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None


def option(
    default: T,
    help: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
) -> T:
    """A dataclass field that is also a case.toml key and a flag.

    Its type may be bool, int, float, str, a Literal of strings or tuple[str, ...] (a repeatable flag),
    each with or without None. `Case` checks the type and the bounds.
    """
    return field(default=default, metadata={"about": About(help, at_least, above, at_most)})


@dataclass(frozen=True)
class Declared:
    """An option as its dataclass declares it."""

    name: str
    default: object
    about: About
    kind: type  # bool, int, float, str or tuple
    optional: bool
    choices: tuple[str, ...]
    or_number: bool = False  # a text that may be given as a number

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def accept(self, value: object) -> object:
        """The value in its declared type. Raises `InputError` if it does not fit."""
        if value is None and self.optional:
            return None
        if self.kind is tuple:
            return self._texts(value)
        if self.or_number and isinstance(value, Real) and not isinstance(value, bool):
            return str(value)
        expected = {float: Real, int: Integral}.get(self.kind, self.kind)
        if not isinstance(value, expected) or (isinstance(value, bool) and self.kind is not bool):
            self._refuse(value, _KIND_NAMES[self.kind])
        if self.choices and value not in self.choices:
            self._refuse(value, "one of " + ", ".join(self.choices))
        if self.kind in (int, float):
            self._check_bounds(number := cast(float, value))
            return int(number) if self.kind is int else float(number)
        return value

    def _texts(self, value: object) -> tuple[str, ...]:
        if isinstance(value, Mapping):
            return tuple(f"{key}={entry}" for key, entries in value.items() for entry in listed(entries))
        if not all(isinstance(entry, str | PathLike) for entry in listed(value)) or value is None:
            self._refuse(value, "a list of texts")
        return tuple(map(str, listed(value)))

    def _check_bounds(self, number: float) -> None:
        about = self.about
        if not math.isfinite(number):
            self._refuse(number, "a finite number")
        if about.at_least is not None and number < about.at_least:
            self._refuse(number, f"at least {about.at_least:g}")
        if about.above is not None and number <= about.above:
            self._refuse(number, f"above {about.above:g}")
        if about.at_most is not None and number > about.at_most:
            self._refuse(number, f"at most {about.at_most:g}")

    def _refuse(self, value: object, wanted: str) -> NoReturn:
        raise InputError(f"{self.flag} must be {wanted}, not {value!r}.")


_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def declared_options(group: Any) -> dict[str, Declared]:
    """The options of a dataclass, by field name."""
    found = {}
    for entry in fields(group):
        if "about" not in entry.metadata:
            continue
        is_union = get_origin(entry.type) in (Union, UnionType)
        hint: Any = get_args(entry.type)[0] if is_union else entry.type
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        kind = str if choices else get_origin(hint) or hint
        or_number = kind is str and float in get_args(entry.type)
        about = entry.metadata["about"]
        found[entry.name] = Declared(entry.name, entry.default, about, kind, is_union, choices, or_number)
    return found
