"""Join stretches of several long tables into one file. Their bytes are copied, and never decoded."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from dssrecon.results.thrift import Struct, read_struct, write_struct

_CHUNK_BYTES = 1 << 22
_MAGIC = b"PAR1"
# Field numbers in parquet.thrift. Of the file:
_SCHEMA, _FILE_ROWS, _GROUPS = 2, 3, 4
# Of a row group:
_COLUMNS, _ROWS, _START, _BYTES, _ORDINAL = 1, 3, 5, 6, 7
# Of a column chunk, and of its metadata. Indexes and filters lie outside the row group, and are left behind.
_CHUNK_START, _ABOUT, _INDEXES = 2, 3, (4, 5, 6, 7)
_PAGE_STARTS, _FILTERS = (9, 10, 11), (14, 15)


class Source(NamedTuple):
    file: Path
    snapshots: int  # that it holds


class Stretch(NamedTuple):
    """Snapshots by their places in the source. Each end must be where one `LongTable.write` ended."""

    source: Source
    start: int
    stop: int


def splice(stretches: Sequence[Stretch], target: Path) -> None:
    """Raises `ValueError` if a source is damaged, or unlike the others."""
    with target.open("wb") as out:
        try:
            (_splice_csv if target.suffix == ".csv" else _splice_parquet)(stretches, out)
        except (LookupError, TypeError) as error:
            raise ValueError(f"{target.name} is damaged") from error


def _splice_parquet(stretches: Sequence[Stretch], out: BinaryIO) -> None:
    footers = {source: _footer(source.file) for source in {one.source for one in stretches}}
    footer, groups = footers[stretches[0].source], []
    items = footer[_FILE_ROWS][1] // stretches[0].source.snapshots
    out.write(_MAGIC)
    for source, start, stop in stretches:
        own = footers[source][_GROUPS][1][1]
        edges = [0, *accumulate(group[_ROWS][1] for group in own)]
        if footers[source][_SCHEMA] != footer[_SCHEMA] or edges[-1] != items * source.snapshots:
            raise ValueError(f"{source.file} has other columns or items")
        for group in own[edges.index(start * items) : edges.index(stop * items)] if items else ():
            shift = out.tell() - group[_START][1]
            _copy(source.file, group[_START][1], group[_BYTES][1], out)
            groups.append(_moved(group, shift))
    footer[_FILE_ROWS][1] = sum(group[_ROWS][1] for group in groups)
    footer[_GROUPS][1] = footer[_GROUPS][1][0], groups
    data = write_struct(footer)
    out.write(data + len(data).to_bytes(4, "little") + _MAGIC)


def _footer(path: Path) -> Struct:
    with path.open("rb") as file:
        end = file.seek(max(path.stat().st_size - 8, 0))
        size = int.from_bytes(file.read(4), "little")
        if file.read() != _MAGIC or size > end:
            raise ValueError(f"{path} is no Parquet file")
        file.seek(end - size)
        return read_struct(file.read(size))


def _moved(group: Struct, shift: int) -> Struct:
    group[_START][1] += shift
    group.pop(_ORDINAL, None)
    for chunk in group[_COLUMNS][1][1]:
        for struct, starts, dropped in ((chunk, (_CHUNK_START,), _INDEXES), (chunk[_ABOUT][1], _PAGE_STARTS, _FILTERS)):
            for field in starts:
                if field in struct and struct[field][1]:
                    struct[field][1] += shift
            for field in dropped:
                struct.pop(field, None)
    return group


def _splice_csv(stretches: Sequence[Stretch], out: BinaryIO) -> None:
    """Every snapshot takes the same number of lines, even if a name has a line break in it."""
    shapes = set()
    for source, start, stop in stretches:
        with source.file.open("rb") as file:
            header = file.readline()
        counts = [0, *accumulate(chunk.count(b"\n") for chunk in _chunks(source.file))]
        lines, left = divmod(counts[-1] - 1, source.snapshots)
        shapes.add((header, lines))
        if left or len(shapes) > 1:
            raise ValueError(f"{source.file} has other columns or items")
        first, end = (_after_line(source.file, counts, 1 + lines * snapshot) for snapshot in (start, stop))
        out.write(b"" if out.tell() else header)
        _copy(source.file, first, end - first, out)


def _after_line(path: Path, counts: Sequence[int], line: int) -> int:
    """`counts` are the lines that end before each chunk."""
    chunk = int(np.searchsorted(counts, line)) - 1
    data = np.fromfile(path, np.uint8, _CHUNK_BYTES, offset=chunk * _CHUNK_BYTES)
    return chunk * _CHUNK_BYTES + int(np.flatnonzero(data == ord("\n"))[line - counts[chunk] - 1]) + 1


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(_CHUNK_BYTES), b"")


def _copy(path: Path, start: int, size: int, out: BinaryIO) -> None:
    out.flush()
    end, place = start + size, out.tell()
    with path.open("rb") as file:
        with suppress(AttributeError, OSError):  # within the kernel, or on the file server, where that is offered
            while start < end and (done := os.copy_file_range(file.fileno(), out.fileno(), end - start, start, place)):
                start, place = start + done, place + done
        file.seek(start)
        out.seek(place)
        while start < end:
            if not (data := file.read(min(_CHUNK_BYTES, end - start))):
                raise ValueError(f"{path} is cut short")
            start += out.write(data)
