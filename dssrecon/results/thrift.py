"""Thrift's compact protocol, as far as a Parquet file's footer uses it. pyarrow has no way to edit one."""

from typing import Any, TypeAlias

# By field number: its type and its value. A list is its items' type and the items, and a boolean is its type alone.
Struct: TypeAlias = dict[int, list[Any]]

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_FIXED_BYTES = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}
_LONG_LIST = 15


def read_struct(data: bytes) -> Struct:
    """Raises `ValueError` or `IndexError` if it is none."""
    at = 0

    def varint() -> int:
        nonlocal at
        number = shift = 0
        while (byte := data[at]) & 0x80:
            number, shift, at = number | (byte & 0x7F) << shift, shift + 7, at + 1
        at += 1
        return number | byte << shift

    def value(kind: int) -> Any:
        nonlocal at
        if _I16 <= kind <= _I64:
            number = varint()
            return number >> 1 ^ -(number & 1)
        if kind == _STRUCT:
            struct, field = {}, 0
            while header := data[at]:
                at += 1
                field, own = field + (header >> 4) if header >> 4 else value(_I16), header & 0x0F
                struct[field] = [own, value(own) if own > _FALSE else None]
            at += 1
            return struct
        if kind in (_LIST, _SET):
            count, own = divmod(data[at], 16)
            at += 1
            return own, [value(own) for _ in range(varint() if count == _LONG_LIST else count)]
        if kind != _BINARY and kind not in _FIXED_BYTES:
            raise ValueError(f"unknown type {kind}")
        size = varint() if kind == _BINARY else _FIXED_BYTES[kind]
        at += size
        return data[at - size : at]

    found: Struct = value(_STRUCT)
    return found


def write_struct(struct: Struct) -> bytes:
    data = bytearray()

    def varint(number: int) -> None:
        while number > 0x7F:
            data.append(number & 0x7F | 0x80)
            number >>= 7
        data.append(number)

    def value(kind: int, one: Any) -> None:
        if _I16 <= kind <= _I64:
            varint(one << 1 ^ one >> 63)
        elif kind == _STRUCT:
            before = 0
            for field, (own, entry) in one.items():
                if 0 < field - before < 16:
                    data.append(field - before << 4 | own)
                else:
                    data.append(own)
                    value(_I16, field)
                if own > _FALSE:
                    value(own, entry)
                before = field
            data.append(0)
        elif kind in (_LIST, _SET):
            own, items = one
            data.append(min(len(items), _LONG_LIST) << 4 | own)
            if len(items) >= _LONG_LIST:
                varint(len(items))
            for item in items:
                value(own, item)
        else:
            if kind == _BINARY:
                varint(len(one))
            data.extend(one)

    value(_STRUCT, struct)
    return bytes(data)
