"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
