"""Feed commands to the engine's C library. Run as a program, try a script and report on it.

The program starts for every model that is opened, so it imports next to nothing, not even this package.
"""

import faulthandler
import marshal
import os
import sys
import time

_MEMORY_BYTES = 8 * 2**30
_MOST_ERRORS = 10

_TOO_MANY_CONTROL_ITERATIONS = 485
_COORDINATES = (b"buscoords ", b"latlongcoords ", b"setbusxy ", b"interpolate")


def excuse(command: bytes, error_number: int) -> str:
    """Why this error is only a warning, as a name in `notes.Note`; empty if it is a fault."""
    if command.startswith(_COORDINATES):
        return "BAD_COORDINATES"
    return "UNSOLVED" if error_number == _TOO_MANY_CONTROL_ITERATIONS else ""


def _confine() -> None:
    """Leave no core file, and spare the machine's memory."""
    if sys.platform != "win32":
        import resource

        for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, _MEMORY_BYTES)):
            try:  # noqa: SIM105 (contextlib is slow to import)
                resource.setrlimit(limit, (most, most))
            except (OSError, ValueError):
                pass  # already lower, or not offered here


def _main(package_folder: str, cffi_folder: str) -> None:
    """Write a dot before each command, and a line "excuse, tab, message" for each error."""
    report = os.dup(1)
    os.dup2(2, 1)  # whatever the engine prints stays out of the report
    # The package's __init__ starts a global engine, which takes 0.1 s, so go round it.
    package = type(sys)("dss_python_backend")
    package.__path__ = [package_folder]
    sys.modules[package.__name__] = package
    sys.path.append(cffi_folder)
    from dss_python_backend._dss_capi import ffi, lib

    context = lib.ctx_New()
    lib.ctx_DSS_Set_AllowForms(context, False)
    lib.ctx_DSS_Set_AllowEditor(context, False)
    lib.ctx_DSS_Set_AllowDOScmd(context, False)
    seconds, commands = marshal.loads(sys.stdin.buffer.read())
    _confine()
    faults, rearm_at = 0, 0.0
    for command in commands:
        if time.monotonic() >= rearm_at:  # a watchdog of our own ends a hang even if the parent is gone
            faulthandler.dump_traceback_later(seconds * 1.02, exit=True)
            rearm_at = time.monotonic() + seconds * 0.02
        os.write(report, b".")
        lib.ctx_Text_Set_Command(context, command)
        if number := lib.ctx_Error_Get_Number(context):
            words = ffi.string(lib.ctx_Error_Get_Description(context)).split()
            reason = excuse(command, number)
            os.write(report, b"%s\t%s\n" % (reason.encode(), b" ".join(words)))
            faults += not reason
            if faults == _MOST_ERRORS:
                break
        elif command == b"solve" and not lib.ctx_Solution_Get_Converged(context):
            os.write(report, b"UNSOLVED\t\n")
    os._exit(0)


if __name__ == "__main__":
    _main(*sys.argv[1:])
