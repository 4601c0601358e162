"""The files that a case names: one table, several, or a folder of them; and TOML files."""

import tomllib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path, PurePath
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


def is_table(path: PurePath) -> bool:
    """By its name in a folder or archive. Hidden files, a spreadsheet's lock files and notes are none."""
    hidden = any(name.lower().startswith((".", "~$", "__macosx", "readme", "licen")) for name in path.parts)
    return path.suffix.lower() in _ENDINGS and not hidden


def tables_of(source: "Tables | None") -> "list[Table]":
    """Each table, with a folder's in order of name."""
    tables: list[Table] = []
    for part in listed(source):
        if not isinstance(part, str | PathLike) or not Path(part).is_dir():
            tables.append(part)
            continue
        files = [file for file in sorted(Path(part).rglob("*")) if is_table(file.relative_to(part)) and file.is_file()]
        if not files:
            raise InputError(f"{part}: the folder holds no table. Their names end in {', '.join(_ENDINGS)}.")
        tables += files
    return tables


def read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}, line {len(raw[: error.start + 1].splitlines())}: not UTF-8. Save it as UTF-8."
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from error
