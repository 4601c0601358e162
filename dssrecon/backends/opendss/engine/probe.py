"""Try a script in a child process first, so that a crash or hang of the engine cannot take us with it."""

import marshal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from dssrecon.backends.opendss.engine import replay
from dssrecon.backends.opendss.engine.pool import fault
from dssrecon.backends.opendss.text.notes import Note, Notes
from dssrecon.backends.opendss.text.references import undefined_reference
from dssrecon.backends.opendss.text.syntax import Command
from dssrecon.errors import Faults

MOST_SECONDS = 60.0  # for one command

# A script with no Solve hides these until later. Other failures of our own solve may yet be mended.
_UNBUILDABLE = ("Y matrix build aborted", "Node Buffer")


@contextmanager
def start_child() -> Iterator["subprocess.Popen[bytes]"]:
    """A process that loads the engine, and then waits for a script."""
    program = [sys.executable, "-I", "-S", replay.__file__, *map(_home, ("dss_python_backend", "_cffi_backend"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(program, stdin=pipe, stdout=pipe, stderr=pipe) as child:
        try:
            yield child
        finally:
            child.kill()


def _home(module: str) -> str:
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"No module named {module!r}", name=module)
    return str(Path(spec.origin).parent)


def try_commands(
    child: "subprocess.Popen[bytes]", commands: Sequence[Command], notes: Notes, meanwhile: Callable[[], None]
) -> None:
    """Raise the faults that the engine finds in the commands, and note what it lets pass."""
    # Some faults strike only when the circuit is first solved, or freed.
    steps = [*(command.text for command in commands), "_solvenocontrol", "clear"]
    request = marshal.dumps((MOST_SECONDS, [step.encode(errors="surrogateescape") for step in steps]))
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(child.communicate, request)
        try:
            meanwhile()
            report, stderr = (stream.decode(errors="replace") for stream in answer.result())
        finally:
            child.kill()  # or Ctrl-C would wait for the thread
    faults, started = Faults(), 0
    for line in report.split("\n"):
        entry = line.lstrip(".")
        started += len(line) - len(entry)
        if entry and started <= len(commands):
            excuse, message = entry.split("\t")
            if excuse:
                notes.add(Note[excuse], commands[started - 1].where)
            else:
                cause, command = undefined_reference(commands, started - 1, message), commands[started - 1]
                faults.append(f"{command.where}: {cause}" if cause else fault(command, message))
        elif any(words in entry for words in _UNBUILDABLE):
            faults.append(fault(replace(commands[-1], where="On building the circuit"), entry))
    if child.returncode and not started:
        raise RuntimeError(f"OpenDSS could not be started in a child process: {stderr.strip()}")
    if child.returncode and not faults:
        what = f"did not finish within {MOST_SECONDS:g} s" if "Timeout (" in stderr else "crashed"
        last = commands[min(started, len(commands)) - 1]
        faults.append(
            f"{last.where}: OpenDSS {what} on this command: {last.text[:200]}"
            if started <= len(commands) and last.text != "solve"
            else f"{last.where}: OpenDSS {what} on solving the circuit as defined up to here."
        )
    faults.raise_if_any()
