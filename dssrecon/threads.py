"""How many threads one run may use."""

import os

THREADS_VARIABLE = "DSSRECON_THREADS"


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """All cores, unless DSSRECON_THREADS says otherwise, as it does in a fleet's workers."""
    asked = os.environ.get(THREADS_VARIABLE, "")
    return max(int(asked), 1) if asked.isdecimal() else core_count()
