"""Keep values between runs, as JSON and plain arrays. Reading them runs no code, and a damaged file holds nothing."""

import hashlib
import json
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pyarrow as pa
from scipy import sparse

_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_NUMBERS = "biufc"
_CHECK_BYTES, _SIZE_BYTES = 32, 8


class Cache:
    """Values by name, each good for as long as its key is the same. With no `file`, it keeps nothing."""

    def __init__(self, file: Path | None = None) -> None:
        self._file, self._changed = file, False
        held = load(file) if file else None
        self._held: dict[str, tuple[str, Any]] = held if isinstance(held, dict) else {}

    def __bool__(self) -> bool:
        return bool(self._held)

    def get(self, name: str, key: object) -> Any:
        """None if there is none."""
        return self._held[name][1] if name in self._held and self._held[name][0] == digest(key) else None

    def put(self, name: str, key: object, value: object) -> None:
        if self._file:
            self._held[name], self._changed = (digest(key), value), True

    def clear(self) -> None:
        self._held.clear()

    def save(self) -> None:
        """A cache that cannot be written costs time, and nothing else."""
        if self._file and self._changed:
            draft = self._file.with_name(f".{uuid4().hex}.partial")
            with suppress(OSError, TypeError):
                try:
                    self._file.parent.mkdir(parents=True, exist_ok=True)
                    dump(self._held, draft)
                    draft.replace(self._file)
                finally:
                    draft.unlink(missing_ok=True)
        self._changed = False


def digest(value: object) -> str:
    """Of whatever `dump` takes."""
    return hashlib.sha256(_encoded(value)).hexdigest()


def dump(value: object, file: Path) -> None:
    """It takes JSON's types, tuples, sets, ranges, dense and sparse arrays of numbers, and our own records."""
    data = _encoded(value)
    body = len(data).to_bytes(_SIZE_BYTES) + pa.Codec("zstd", -1).compress(data, asbytes=True)
    file.write_bytes(hashlib.sha256(body).digest() + body)


def load(file: Path) -> Any:
    """None if the file is missing or damaged, or holds a class that has changed since."""
    try:
        raw = memoryview(file.read_bytes())
        check, body = raw[:_CHECK_BYTES], raw[_CHECK_BYTES:]
        if hashlib.sha256(body).digest() != check:
            return None
        data = memoryview(pa.Codec("zstd").decompress(body[_SIZE_BYTES:], int.from_bytes(body[:_SIZE_BYTES])))
        end = _SIZE_BYTES + int.from_bytes(data[:_SIZE_BYTES])
        return json.loads(bytes(data[_SIZE_BYTES:end]), object_hook=lambda tagged: _decoded(tagged, data[end:]))
    except (OSError, ValueError, TypeError, LookupError, OverflowError, MemoryError, RecursionError):
        return None


def _encoded(value: object) -> bytes:
    """The length of the JSON, the JSON, and then the arrays' bytes. Each JSON object has one key: its type."""
    arrays = bytearray()

    def plain(one: Any) -> Any:
        kind: Any = type(one)
        if one is None or kind in (str, int, float, bool):
            return one
        if kind is list:
            return list(map(plain, one))
        if kind in _COLLECTIONS.values():
            return {kind.__name__: list(map(plain, one if kind is tuple else sorted(one)))}
        if kind is dict:
            return {"dict": [[plain(key), plain(entry)] for key, entry in one.items()]}
        if kind is range:
            return {"range": [one.start, one.stop, one.step]}
        if kind is complex:
            return {"complex": [one.real, one.imag]}
        if kind is np.ndarray and one.dtype.kind in _NUMBERS:
            start = len(arrays)
            arrays.extend(one.tobytes())
            return {"array": [one.dtype.str, one.shape, start]}
        if isinstance(one, np.generic):
            return plain(one.item())
        if kind in (sparse.csr_array, sparse.csc_array):
            return {one.format: [plain(one.data), plain(one.indices), plain(one.indptr), one.shape]}
        return {f"{kind.__module__}:{kind.__name__}": [plain(getattr(one, name)) for name in _fields(kind)]}

    text = json.dumps(plain(value), separators=(",", ":"), check_circular=False).encode()
    return len(text).to_bytes(_SIZE_BYTES) + text + arrays


def _decoded(tagged: dict[str, Any], arrays: memoryview) -> Any:
    ((tag, parts),) = tagged.items()
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](parts)
    if tag == "dict":
        return dict(parts)
    if tag in ("complex", "range"):
        return (complex if tag == "complex" else range)(*parts)
    if tag == "array":
        dtype, shape, start = np.dtype(parts[0]), parts[1], parts[2]
        if dtype.kind not in _NUMBERS:
            raise TypeError(f"{dtype} is no number")
        return np.ndarray(shape, dtype, arrays, start).copy()
    if tag in ("csr", "csc"):
        matrix = (sparse.csr_array if tag == "csr" else sparse.csc_array)(tuple(parts[:3]), tuple(parts[3]))
        matrix.check_format()
        return matrix
    # Nothing is imported for it, and none of the class's own code is called.
    module, _, name = tag.partition(":")
    kind = vars(sys.modules[module])[name]
    values = dict(zip(_fields(kind), parts, strict=True))
    if issubclass(kind, tuple):
        return tuple.__new__(kind, parts)
    record = object.__new__(kind)
    vars(record).update(values)
    return record


@cache
def _fields(kind: Any) -> tuple[str, ...]:
    if isinstance(kind, type) and kind.__module__.startswith(f"{__package__}."):
        if is_dataclass(kind):
            return tuple(field.name for field in fields(kind))
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            return tuple(kind._fields)
    raise TypeError(f"{kind} cannot be kept")
