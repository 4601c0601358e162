"""What a conversion approximated and what it must refuse, gathered by cause."""

from collections import defaultdict

from dssrecon.errors import UnsupportedError, listing

USE_BALANCED = "Use --balanced for a positive-sequence equivalent."


class Notes:
    """Each cause is a sentence without its full stop. The elements that it concerns are listed after it."""

    def __init__(self) -> None:
        self._warned: dict[str, dict[str, None]] = defaultdict(dict)
        self._refused: dict[tuple[str, bool], dict[str, None]] = defaultdict(dict)

    def warn(self, cause: str, name: str) -> None:
        self._warned[cause][name] = None

    def refuse(self, cause: str, name: str) -> None:
        self._refused[cause, False][name] = None

    def needs_balance(self, cause: str, name: str) -> None:
        """Refuse something that a balanced equivalent would take."""
        self._refused[cause, True][name] = None

    def close(self) -> tuple[str, ...]:
        """The warnings. Raises `UnsupportedError` if anything was refused."""
        faults = [f"{cause}: {listing(names)}." for (cause, _), names in self._refused.items()]
        if faults and all(curable for _, curable in self._refused):
            faults.append(USE_BALANCED)
        if faults:
            raise UnsupportedError(faults)
        return tuple(f"{cause}: {listing(names, 5)}." for cause, names in self._warned.items())
