"""Change a caller's open circuit, and give it back as it was."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from dss import DSSException

from dssrecon.backends.opendss.engine.elements import Node, as_complex, build_matrix, node_order
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.plugin.operating_state import (
    own_values,
    read_operating_state,
    set_operating_state,
    setting,
)
from dssrecon.backends.opendss.solve.overlay import SETTINGS, Overlay
from dssrecon.backends.opendss.solve.stepper import node_volt
from dssrecon.backends.opendss.text.policy import SWITCHES
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.errors import InputError

# These hold machine or spectrum states that leaving the mode discards.
_STATEFUL_MODES = ("dynamic", "harmonic", "faultstudy", "mf")
# In the order to set them, after the mode and the year, which reset the clock.
_SOLUTION_SETTINGS = (
    *("Number", "StepSize", "IntervalHrs", "Hour", "Seconds", "Frequency"),
    *("LoadMult", "GenMult", "Algorithm", "Convergence", "MaxIterations"),
)
# Setting the mode puts each of these back to the value that was last chosen for it.
_MODE_DEFAULTS = ("ControlMode", "LoadModel")
_ADDED = re.compile(r"(line|load|generator|isource|capacitor|reactor)\.dssreconx*_((real_|imag_|bank_)?\d+|boundary)")
_MARK = "@dssrecon_attached"


@contextmanager
def restored_afterwards(engine: Engine) -> Iterator[ExitStack]:
    """Puts the circuit in the mode of a run. Further undoing goes on the stack that it gives."""
    if not engine.Basic.NumCircuits():
        raise InputError("The engine has no circuit open. Compile the case's master file first.")
    try:
        engine.Circuit.AllElementNames(), engine.Circuit.AllBusNames()
    except UnicodeDecodeError as error:
        raise InputError(
            "The open circuit has names that are not UTF-8, which OpenDSSDirect.py cannot read. "
            "Save the model's files as UTF-8, and compile it again."
        ) from error
    solution = engine.Solution
    if (mode := solution.ModeID()).lower().startswith(_STATEFUL_MODES):
        raise InputError(f"The circuit is in {mode} mode, which could not be given back. Set Mode=Snapshot first.")
    if _is_marked(engine):
        raise InputError("A reconstruction is already attached to this circuit. Leave that block first.")
    with ExitStack() as undo:
        undo.callback(
            _give_voltages, engine, _voltages(engine), engine.YMatrix.SolutionInitialized(), solution.Converged()
        )
        values = {name: getattr(solution, name)() for name in (*_MODE_DEFAULTS, *_SOLUTION_SETTINGS)}
        undo.callback(_give_values, engine, values)
        undo.callback(set_operating_state, engine, read_operating_state(engine))
        undo.callback(_give_states, engine, _states(engine))
        # As text, since the API's setter leaves the loads' growth factor as it is.
        undo.callback(engine.Text.Command, f"Set Year={solution.Year()}")
        engine.Text.Command("Set Mode=Snapshot")
        defaults = " ".join(f"{name}={setting(engine, name)}" for name in _MODE_DEFAULTS)
        undo.callback(_run, engine, [f"Set {defaults}", f"Set Mode={mode}", f"Var {_MARK}=no"])
        try:
            _run(engine, [f"Var {_MARK}=yes", *SETTINGS])
            yield undo
        finally:
            if not is_attached(engine):  # the caller has cleared it, so nothing is left to give back
                undo.pop_all()


def is_attached(engine: Engine) -> bool:
    return bool(engine.Basic.NumCircuits()) and _is_marked(engine)


def _is_marked(engine: Engine) -> bool:
    # A script variable lasts until Clear, whichever Python object the engine is reached through.
    engine.Text.Command(f"Var {_MARK}")
    return bool(engine.Text.Result().strip() == "yes")


def leftovers(engine: Engine) -> set[str]:
    """What an earlier attachment added. OpenDSS cannot delete an element, so they are disabled, and used again."""
    found = set()
    for name in filter(_ADDED.fullmatch, map(str.lower, engine.Circuit.AllElementNames())):
        engine.Circuit.SetActiveElement(name)
        if not engine.CktElement.Enabled():
            found.add(name)
    return found


def add_overlay(engine: Engine, overlay: Overlay, undo: ExitStack) -> None:
    undo.callback(_run, engine, ["MakeBusList", *_bases(engine)])
    undo.callback(_run, engine, [f"Edit {quoted(name)} Enabled=Yes" for name in overlay.disabled])
    for source in overlay.sources:
        engine.Circuit.SetActiveElement(source)
        undo.callback(_reconnect, engine, source, *engine.CktElement.BusNames())
    spare = leftovers(engine)
    for command in overlay.commands:
        verb, _, rest = command.partition(" ")
        name = rest.partition(" ")[0]
        engine.Text.Command(f"Edit {rest} Enabled=Yes" if verb == "New" and name in spare else command)
        if verb == "New":
            undo.callback(engine.Text.Command, f"Edit {name} Enabled=No")


def _states(engine: Engine) -> dict[str, str]:
    """Of the fuses, relays and switches, which setting the mode puts back to normal."""
    names = (name for name in engine.Circuit.AllElementNames() if name.lower().partition(".")[0] in SWITCHES)
    return {name: own_values(engine, name, "State", "Normal") for name in names}


def _give_states(engine: Engine, states: dict[str, str]) -> None:
    for name, state in states.items():
        if own_values(engine, name, "State", "Normal") != state:
            engine.Text.Command(f"Edit {quoted(name)} {state}")


def _bases(engine: Engine) -> Iterator[str]:
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        yield f"SetkVBase Bus={quoted(bus)} kVLN={engine.Bus.kVBase()!r}"


def _reconnect(engine: Engine, source: str, bus1: str, bus2: str) -> None:
    engine.Text.Command(f"Edit {quoted(source)} Bus1={quoted(bus1)}")
    if own_values(engine, source, "Bus2").lower() != f"bus2={bus2}".lower():
        engine.Text.Command(f"Edit {quoted(source)} Bus2={quoted(bus2)}")


def _voltages(engine: Engine) -> dict[Node, complex]:
    with suppress(DSSException):
        if engine.Circuit.NumNodes() and engine.YMatrix.VVector():  # never solved, it has none, and to ask would crash
            return dict(zip(node_order(engine), as_complex(engine.Circuit.YNodeVArray()).tolist(), strict=False))
    return {}


def _give_voltages(engine: Engine, volt: dict[Node, complex], initialised: bool, converged: bool) -> None:
    """So that the engine reads as it did, and its next solve starts from where it would have."""
    build_matrix(engine)
    nodes = node_order(engine)
    node_volt(engine)[:] = np.array([volt.get(node, 0) for node in nodes], complex)
    engine.YMatrix.SolutionInitialized(initialised and all(node in volt for node in nodes))
    engine.Solution.Converged(converged)


def _give_values(engine: Engine, values: dict[str, float]) -> None:
    for name, value in values.items():
        if (accessor := getattr(engine.Solution, name))() != value:
            accessor(value)


def _run(engine: Engine, commands: Sequence[str]) -> None:
    for command in commands:
        engine.Text.Command(command)
