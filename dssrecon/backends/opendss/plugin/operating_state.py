"""The state of a circuit that depends on how it was run, and not only on how it was defined.

`run` skips a master's time series and mends its frequency. A bare engine does neither, so there the same
master can leave other taps, switches and frequencies. The operating state is kept as the commands that set it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import TypeAlias

from dssrecon.backends.opendss.engine.elements import INJECTORS
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.text.policy import SWITCHES
from dssrecon.backends.opendss.text.syntax import quoted

OperatingState: TypeAlias = Mapping[tuple[str, str], str]  # (element, aspect) -> command, in the order to run them

_REACTIVE = ("line", "transformer", "autotrans", "reactor", "capacitor")
_BASE_FREQUENCY = "base frequency"
_FREQUENCY = ("", "frequency")


def read_operating_state(engine: Engine) -> OperatingState:
    state = {_FREQUENCY: f"Set BaseFrequency={setting(engine, 'BaseFrequency')}"}
    names = [name.lower() for name in engine.Circuit.AllElementNames()]
    known = set(names)
    for name in names:
        state |= {(target, aspect): command for target, aspect, command in _state_of(engine, name, known)}
    return state


def set_operating_state(engine: Engine, state: OperatingState) -> None:
    """Set what is not in place already, on the elements that the circuit has."""
    present = read_operating_state(engine)
    if commands := [command for key, command in state.items() if present.get(key, command) != command]:
        for command in (*commands, *_refresh(state)):
            engine.Text.Command(command)


def as_script(state: OperatingState) -> Iterator[str]:
    """In few lines: one for the base frequency that most of a class share."""
    frequencies: dict[str, Counter[str]] = defaultdict(Counter)
    for (name, aspect), command in state.items():
        if aspect == _BASE_FREQUENCY:
            frequencies[name.partition(".")[0]][command.split()[-1]] += 1
    usual = {kind: counts.most_common(1)[0][0] for kind, counts in frequencies.items()}
    yield from (f"BatchEdit {kind}..* {assignment}" for kind, assignment in usual.items())
    for (name, aspect), command in state.items():
        if aspect != _BASE_FREQUENCY or command.split()[-1] != usual[name.partition(".")[0]]:
            yield command
    yield from _refresh(state)


def _refresh(state: OperatingState) -> list[str]:
    """An element keeps its admittance when only its BaseFreq is edited. A change of frequency renews them all."""
    hz = state[_FREQUENCY].partition("=")[2]
    return [f"Set Frequency={float(hz) + 1:g}", f"Set Frequency={hz}"]


def setting(engine: Engine, name: str) -> str:
    engine.Text.Command(f"Get {name}")
    return str(engine.Text.Result()).strip()


def own_values(engine: Engine, element: str, *names: str) -> str:
    """These properties as they stand, in the form that sets them."""
    engine.Circuit.SetActiveElement(element)
    return " ".join(f"{name}={engine.Properties.Value(name)}" for name in names)


def _state_of(engine: Engine, name: str, known: set[str]) -> Iterator[tuple[str, str, str]]:
    kind, _, short_name = name.partition(".")
    if kind in INJECTORS - {"isource"}:
        return
    edit = f"Edit {quoted(name)}"
    engine.Circuit.SetActiveElement(name)
    if kind in _REACTIVE:
        yield name, _BASE_FREQUENCY, f"{edit} {own_values(engine, name, 'BaseFreq')}"
    if kind in ("vsource", "isource"):
        yield name, "frequency", f"{edit} {own_values(engine, name, 'BaseFreq', 'Frequency')}"
    if kind == "vsource":
        engine.Vsources.Name(short_name)
        yield name, "voltage", f"{edit} pu={engine.Vsources.PU()!r}"
    elif kind == "regcontrol":
        yield from _taps(engine, engine.Properties.Value("Transformer").lower(), known)
    elif kind == "capcontrol" and (bank := f"capacitor.{engine.Properties.Value('Capacitor').lower()}") in known:
        yield bank, "steps", f"Edit {quoted(bank)} {own_values(engine, bank, 'States')}"
        yield from _conductors(engine, bank)
    elif kind in SWITCHES and (switched := engine.Properties.Value("SwitchedObj").lower()) in known:
        yield from _conductors(engine, switched)


def _taps(engine: Engine, short_name: str, known: set[str]) -> Iterator[tuple[str, str, str]]:
    for name in known & {short_name, f"transformer.{short_name}", f"autotrans.{short_name}"}:
        yield name, "taps", f"Edit {quoted(name)} {own_values(engine, name, 'Taps')}"


def _conductors(engine: Engine, name: str) -> Iterator[tuple[str, str, str]]:
    engine.Circuit.SetActiveElement(name)
    element = engine.CktElement
    for terminal in range(1, element.NumTerminals() + 1):
        for phase in range(1, element.NumPhases() + 1):
            verb = "Open" if element.IsOpen(terminal, phase) else "Close"
            yield name, f"conductor {terminal}.{phase}", f"{verb} {quoted(name)} Term={terminal} Cond={phase}"
