"""Private OpenDSS engines. They are pooled, because each new one keeps memory for good."""

import ctypes
import faulthandler
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import count
from typing import Any, Protocol, TypeAlias

from dssrecon.backends.opendss.engine.controls import hold_switches, solve_without_trips
from dssrecon.backends.opendss.engine.replay import excuse
from dssrecon.backends.opendss.text.notes import Note, Notes
from dssrecon.backends.opendss.text.syntax import Command
from dssrecon.errors import InputError

Engine: TypeAlias = Any  # an OpenDSSDirect.py context

# Each of these is one switch for the whole process, whichever engine it is set through.
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_BOILERPLATE = re.compile(r"Error \d+ Reported From OpenDSS Intrinsic Function: |ProcessCommand: .*?Description: ")


class Commands(Protocol):
    @property
    def commands(self) -> Sequence[Command]: ...


class _Pool:
    """Idle engines. While any is lent, the process-wide permissions are off."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Engine] = []
        self._kept: dict[int, Sequence[Command]] = {}  # by engine: the commands whose circuit it still holds
        self._lent = 0
        self._permissions: dict[str, bool] = {}

    @contextmanager
    def lend(
        self, commands: Sequence[Command] | None = None, *, keep: bool = False, notes: Notes | None = None
    ) -> Iterator[Engine]:
        with self._restricted():
            with self._lock:
                engine = self._idle.pop() if self._idle else _new_engine()
            try:
                held = self._kept.pop(id(engine), None)
                if held is not None and held is not commands:
                    _reset(engine)
                if commands is not None and held is not commands:
                    _run(engine, commands, notes or Notes())
                yield engine
                if keep and commands:
                    self._kept[id(engine)] = commands
            finally:
                if id(engine) not in self._kept:
                    _reset(engine)
                self._idle.append(engine)

    @contextmanager
    def _restricted(self) -> Iterator[None]:
        with self._lock:
            basic = library().Basic
            if not self._lent:
                self._permissions = {name: getattr(basic, name)() for name in _PERMISSIONS}
            self._lent += 1
            for name in _PERMISSIONS:
                getattr(basic, name)(False)
        try:
            yield
        finally:
            with self._lock:
                self._lent -= 1
                for name, allowed in self._permissions.items():
                    if allowed and not self._lent:
                        getattr(basic, name)(True)


_pool = _Pool()


@contextmanager
def open_engine(script: Commands, *, keep: bool = False, notes: Notes | None = None) -> Iterator[Engine]:
    """Lend an engine that holds the script's circuit, in the state that the script leaves it.

    With `keep`, the borrower changes nothing, so the next one need not compile the same script again.
    `notes` gets what happens as it is compiled.
    """
    with _pool.lend(script.commands, keep=keep, notes=notes) as engine:
        yield engine


def warm_up() -> None:
    """Have an engine ready for the next `open_engine`."""
    with _pool.lend():
        pass


def fault(command: Command, message: str) -> str:
    """An OpenDSS error as one line that says where it arose."""
    message = _BOILERPLATE.sub("", " ".join(message.split()))
    message = message.replace(command.text, "").removesuffix("Probable Cause: Error in command string or circuit data.")
    # Whatever it says, this engine skips a second definition.
    message = message.replace("Warning: Dup", "Dup").replace("Element being redefined.", "Rename it, or use Edit.")
    return f"{command.where}: OpenDSS says: {message.strip()[:400]}"


def _run(engine: Engine, commands: Sequence[Command], notes: Notes) -> None:
    # The C interface reports errors even if the caller has turned OpenDSSDirect.py's exceptions off.
    interface = engine.dss_lib

    def run(command: Command) -> None:
        text = command.text.encode(errors="surrogateescape")
        interface.Text_Set_Command(text)
        if (number := interface.Error_Get_Number()) and not excuse(text, number):
            message = engine.dss_ffi.string(interface.Error_Get_Description()).decode(errors="replace")
            raise InputError(fault(command, message))

    for command in commands:
        if command.text != "solve":
            run(command)
            continue
        for device, closed_again in solve_without_trips(engine, partial(run, command)):
            verb = "blew" if device.lower().startswith("fuse.") else "tripped"
            notes.add(Note.TRIPPED if closed_again else Note.CLEARED, f"{device} {verb} in a Solve ({command.where})")
    if not engine.Basic.NumCircuits():
        raise InputError(f"{commands[-1].where if commands else 'The script'}: no circuit is defined.")
    # A Solve that failed must not spoil the next: any command lifts its abort flag.
    interface.Text_Set_Command(b"")
    if not engine.Solution.Converged():
        engine.YMatrix.SolutionInitialized(False)
    hold_switches(engine)


def _reset(engine: Engine) -> None:
    """Free the circuit. Of what a script may set, only the base frequency outlives that."""
    engine.dss_lib.Error_Get_Number()  # reading an error clears it
    engine.Text.Command("clear")
    engine.Text.Command("set defaultbasefrequency=60")


def _new_engine() -> Engine:
    engine = library().NewContext()
    engine.Basic.AdvancedTypes(False)  # a new context inherits this from the caller's engine
    _reset(engine)
    return engine


@cache
def library() -> Any:
    """OpenDSSDirect.py's global engine, loaded round two faults of its own."""
    if sys.platform == "linux":
        _pin_environment()
    # On Windows the library raises and handles an exception as it loads, which faulthandler reports.
    paused = sys.platform == "win32" and faulthandler.is_enabled()
    if paused:
        faulthandler.disable()
    try:
        import opendssdirect
    finally:
        if paused:
            faulthandler.enable(sys.__stderr__ or 2)
    return opendssdirect.dss


def _pin_environment() -> None:
    """The library keeps the address of the list of environment variables, and reads it in each new thread.

    Setting a variable may free that list, and then it crashes. So it gets a copy that is never freed.
    """
    import numpy  # noqa: F401  # it sets a variable as it loads, which would replace the copy

    libc = ctypes.CDLL(None)
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
    size = next(number for number in count(1) if not entries[number - 1]) * ctypes.sizeof(environ)
    libc.malloc.restype = ctypes.c_void_p
    environ.value = ctypes.memmove(libc.malloc(size), environ, size)
