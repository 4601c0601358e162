"""The command line. Each command is `command` in the module of its name, and holds no logic."""

import atexit
import errno
import gc
import io
import sys
from importlib import import_module
from typing import Any

import click

from dssrecon.errors import InputError
from dssrecon.runtime import keep_freed_memory

_COMMANDS = (
    "demo",
    "check",
    "calibrate",
    "run",
    "report",
    "score",
    "headroom",
    "verify",
    "convert",
    "export",
    "batch",
    "benchmark",
)
_MOST_FAULTS = 200
_BAD_INPUT = 2
_INTERRUPTED = 130
# How libraries that raise no MemoryError say that they got no memory.
_NO_MEMORY = ("can't start new thread", "failed to map segment", "malloc fails", "bad_alloc", "failed to launch worker")
_OUT_OF_MEMORY = (
    "The machine ran out of memory. Close other programs, run a shorter period or a smaller part of the network, "
    "or give batch fewer --jobs."
)


atexit.register(gc.freeze)  # or Python's last collection would walk through a whole large model


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"dssrecon.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Windows gives redirected output its own code page, which lacks most letters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        keep_freed_memory()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            faults = list(error.faults)
        except BrokenPipeError:
            raise
        except (MemoryError, OSError, RuntimeError, ImportError) as error:
            if _is_out_of_memory(error):
                faults = [_OUT_OF_MEMORY]
            elif not isinstance(error, OSError):
                raise
            else:
                faults = [
                    f"{error.filename}: {error.strerror}." if error.filename else f"Cannot write or read: {error}"
                ]
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)
        if len(faults) > _MOST_FAULTS:
            # The last is kept, since it may be the advice for all of them.
            faults[_MOST_FAULTS - 1 : -1] = [f"... and {len(faults) - _MOST_FAULTS} more."]
        for fault in faults:
            click.echo(f"Error: {fault}", err=True)
        raise click.exceptions.Exit(_BAD_INPUT)


def _is_out_of_memory(error: Exception) -> bool:
    said = any(words in str(error).lower() for words in _NO_MEMORY)
    return said or isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="dssrecon", prog_name="dssrecon")
def main() -> None:
    """Reconstruct every voltage and flow in a low-voltage feeder from its head meter.

    Exit status: 0 done; 1 finished, but a snapshot or feeder failed or the solvers disagree;
    2 bad input or usage, or too little memory, with nothing written.
    """
