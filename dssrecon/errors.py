"""The errors that callers can catch, and a way to report all faults at once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """The input cannot be used. Each of `faults` names one place and its cause."""

    def __init__(self, faults: str | Iterable[str]) -> None:
        self.faults: tuple[str, ...] = (faults,) if isinstance(faults, str) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(self.faults)


class UnsupportedError(InputError):
    """The input is sound, but this backend or format cannot represent it."""


class Faults(list[str]):
    """Faults gathered from independent checks, to be raised together."""

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Keep the faults of an `InputError` raised in the block, and go on after it."""
        try:
            yield
        except InputError as error:
            self.extend(error.faults)

    def raise_if_any(self) -> None:
        if self:
            raise InputError(self)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known names; empty if none is near."""
    spelling = {candidate.casefold(): candidate for candidate in known}
    near = [f'"{spelling[match]}"' for match in get_close_matches(name.casefold(), spelling, n=3)]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message: the first few, and a count of the rest."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
