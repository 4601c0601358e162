"""The states that a script gives its fuses, relays, reclosers and switch controls."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dssrecon.backends.opendss.text.newer import too_new
from dssrecon.backends.opendss.text.syntax import Parameter, items, quote

_STATES = ("action", "state", "normal")
_FUSE_PHASES = 6  # the most that a fuse has


@dataclass
class _Fuse:
    state: list[str] = field(default_factory=lambda: ["closed"] * _FUSE_PHASES)
    normal: list[str] | None = None  # the first state that it is given, unless it has its own


class Switches:
    def __init__(self) -> None:
        self._fuses: dict[str, _Fuse] = {}
        self._told_open: dict[str, bool] = {}  # by switch control: by its Action or State
        self._by_normal: dict[str, str] = {}

    def mend(self, element_class: str, name: str, parameters: list[Parameter], where: str) -> list[Parameter]:
        """The parameters of one edit, with no variables in them, as the engine is to have them."""
        if element_class == "fuse":
            return self._fuse(name, parameters)
        parameters = [(key, _one_state(key, value) if key in _STATES else value) for key, value in parameters]
        for key, value in parameters:
            if key in _STATES and element_class == "swtcontrol":
                self._follow(name, key, value.lower().startswith("o"), where)
        return parameters

    def decided_by_normal(self) -> Iterator[str]:
        """The switch controls that the bundled engine moves to their Normal state, and EPRI's does not."""
        return iter(self._by_normal.values())

    def _follow(self, name: str, key: str, is_open: bool, where: str) -> None:
        self._by_normal.pop(name.lower(), None)
        if key != "normal":
            self._told_open[name.lower()] = is_open
        elif is_open != self._told_open.get(name.lower(), False):
            self._by_normal[name.lower()] = f"SwtControl.{name} is {'open' if is_open else 'closed'} ({where})"

    def _fuse(self, name: str, parameters: list[Parameter]) -> list[Parameter]:
        """The engine sets up three states, and reads a fourth conductor's from stray memory. So it is given all."""
        fuse = self._fuses.setdefault(name.lower(), _Fuse())
        for key, value in parameters:
            if key == "like" and (other := self._fuses.get("".join(items(value)).lower())):
                fuse.state, fuse.normal = other.state, other.normal
            elif key == "normal":
                fuse.normal = _over(items(value), fuse.normal or _Fuse().state)
            elif key in _STATES:
                fuse.state = _over(items(value) * (_FUSE_PHASES if key == "action" else 1), fuse.state)
                fuse.normal = fuse.normal or fuse.state
        if not any(key in (*_STATES, "monitoredobj", "switchedobj", "like") for key, _ in parameters):
            return parameters
        states = {"normal": fuse.normal or fuse.state, "state": fuse.state}
        others = [parameter for parameter in parameters if parameter[0] not in _STATES]
        return others + [(key, quote(" ".join(each))) for key, each in states.items()]


def _over(given: list[str], before: list[str]) -> list[str]:
    return [*given, *before[len(given) :]][:_FUSE_PHASES]


def _one_state(key: str, written: str) -> str:
    """Newer engines hold a state for each phase."""
    states = items(written)
    if len({state[:1].lower() for state in states}) > 1:
        raise too_new(f"{key}={written}, which differs between the phases,")
    return states[0] if states else written
