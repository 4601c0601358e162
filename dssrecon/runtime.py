"""What a run takes from its surroundings: threads, a progress bar, and the feeders that are shipped."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

THREADS_VARIABLE = "DSSRECON_THREADS"
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of malloc.h


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def paused_collector() -> Iterator[None]:
    """For building many small objects that all stay, which Python's garbage collector would visit again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def keep_freed_memory() -> None:
    """For a process of our own. glibc would give each large array back, and the system clear it again for the next."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for option, size in ((_MMAP_THRESHOLD, 1 << 25), (_TRIM_THRESHOLD, 1 << 27), (_TOP_PAD, 1 << 24)):
                mallopt(option, size)


def thread_count() -> int:
    """All cores, unless DSSRECON_THREADS says otherwise, as it does in a fleet's workers."""
    asked = os.environ.get(THREADS_VARIABLE, "")
    return max(int(asked), 1) if asked.isdecimal() else core_count()


@contextmanager
def progress_bar(total: int, unit: str, *, show: bool) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each amount done. Short work shows nothing."""
    if not show:
        yield lambda _: None
        return
    from tqdm import tqdm

    # In a log file, every update is one more line.
    interval_s = 0.2 if sys.stderr.isatty() else 5.0
    with tqdm(total=total, unit=f" {unit}", delay=1.0, mininterval=interval_s, leave=False) as bar:
        yield bar.update


def shipped_feeder(name: str = "synthetic-459") -> Path:
    """Its folder: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "feeders" / name
    return installed if installed.is_dir() else package.parent / "feeders" / name
