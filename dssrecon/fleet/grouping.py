"""Bring each feeder's rows together, from a stream of any length and in any order, in bounded memory."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Ints
from dssrecon.inputs.tables.cells import Arrow

CODE = "code"
PACKED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_HELD_BYTES = 1 << 24
_FILES = 128


def grouped(batches: Iterator[Arrow], scratch: Path, divisor: int = 1) -> Iterator[tuple[int, Arrow]]:
    """Each value of the column `CODE`, with its rows in the order in which they came.

    What does not fit in memory is dealt to files by the code's last digit, and each file is then taken the same way.
    """
    held, ended = _some(batches)
    while not ended and len(pc.unique(pa.chunked_array([one[CODE] for one in held]))) == 1:  # it is needed whole
        more, ended = _some(batches)
        held += more
    if ended:
        if held:
            whole = pa.concat_batches(held)
            yield from _by_value(whole, whole[CODE].to_numpy())
        return
    stem, writers, batches = uuid4().hex, {}, chain(held, batches)
    with ExitStack() as stack:
        while held := _some(batches)[0]:
            whole = pa.concat_batches(held)
            for digit, rows in _by_value(whole, (whole[CODE].to_numpy() // divisor % _FILES).astype(np.uint8)):
                if digit not in writers:
                    sink = stack.enter_context(pa.OSFile(str(scratch / f"{stem}-{digit}"), "wb"))
                    writers[digit] = stack.enter_context(pa.ipc.new_stream(sink, rows.schema, options=PACKED))
                writers[digit].write_batch(rows)
            del whole, rows
    for digit in writers:
        with pa.OSFile(str(file := scratch / f"{stem}-{digit}")) as source:
            yield from grouped(iter(pa.ipc.open_stream(source)), scratch, divisor * _FILES)
        file.unlink()


def _some(batches: Iterator[Arrow]) -> tuple[list[Arrow], bool]:
    """As many as may be held, and whether they are the last."""
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        if (size := size + batch.nbytes) > _HELD_BYTES:
            return held, False
    return held, True


def _by_value(batch: Arrow, values: Ints) -> Iterator[tuple[int, Arrow]]:
    order = np.argsort(values, kind="stable")
    batch, values = batch.take(order), values[order].astype(int)
    starts = np.flatnonzero(np.diff(values, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(values)], strict=False):
        yield int(values[start]), batch.slice(start, stop - start)
