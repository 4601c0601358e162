"""Load the OpenDSS library, round two faults of its own."""

import ctypes
import faulthandler
import sys
from functools import cache
from itertools import count
from typing import Any


@cache
def library() -> Any:
    """OpenDSSDirect.py's global engine."""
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
