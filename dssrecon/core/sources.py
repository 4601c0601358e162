"""An input that may be one table, several, or a folder of them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dssrecon.errors import InputError

if TYPE_CHECKING:
    from dssrecon.core.readings import Table, Tables

_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".nem12", ".xls", ".xlsx", ".xlsm", ".parquet", ".pq", ".gz", ".zip")


def listed(source: Any) -> list[Any]:
    """An input's parts, as they were given."""
    if source is None:
        return []
    return list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]


def tables_of(source: "Tables | None") -> "list[Table]":
    """Each table, with a folder's in order of name. Hidden files and a spreadsheet's lock files are passed over."""
    tables: list[Table] = []
    for part in listed(source):
        if not isinstance(part, str | PathLike) or not Path(part).is_dir():
            tables.append(part)
            continue
        files = [
            file
            for file in sorted(Path(part).rglob("*"))
            if file.suffix.lower() in _ENDINGS
            and file.is_file()
            and not any(name.startswith((".", "~$", "__MACOSX")) for name in file.relative_to(part).parts)
        ]
        if not files:
            raise InputError(f"{part}: the folder holds no table. Their names end in {', '.join(_ENDINGS)}.")
        tables += files
    return tables
