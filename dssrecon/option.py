"""Declare an option once, as a dataclass field, for Python, case.toml and the command line."""

from dataclasses import dataclass, field
from typing import TypeVar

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
