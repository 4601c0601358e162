"""Publishers' layouts, each described by a TOML file: how to know one, and what its columns mean."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from dssrecon.core.sources import read_toml
from dssrecon.errors import Faults, InputError, did_you_mean

_BUILT_IN = Path(__file__).parents[1] / "layouts"
CHOICES = {
    "stamps": ("start", "end"),
    "date_order": ("day-first", "month-first", "year-first"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True)
class Layout:
    """The keys of a layout file. docs/layouts.md describes them."""

    name: str = ""
    recognise: Sequence[str] = ()
    title: str = ""
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    missing: Sequence[str] = ()
    sound: Sequence[str] = ()
    timezone: str = ""
    stamps: str = ""
    date_order: str = ""
    decimal: str = ""
    reverse_sign: bool = False
    line_to_line: bool = False
    unit_in_title: bool = False
    meter_in_title: str = ""
    caution: str = ""

    def fits(self, headers: Sequence[str]) -> bool:
        return len(headers) >= len(self.recognise) and all(matching(pattern, headers) for pattern in self.recognise)

    def meter_in(self, title: str) -> str:
        found = re.search(self.meter_in_title, title) if self.meter_in_title else None
        return found[found.lastindex or 0] if found else ""


def matching(pattern: str, headers: Sequence[str]) -> list[int]:
    """The headers that fit, whatever their case, accents, punctuation and brackets. * is any text, and | is "or"."""
    expression = _compiled(pattern)
    return [at for at, header in enumerate(headers) if any(map(expression.fullmatch, _spellings(header)))]


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


@lru_cache(maxsize=4096)
def _spellings(header: str) -> tuple[str, str]:
    return _bare(header), _bare(re.sub(r"[(\[][^)\]]*[)\]]", "", header))


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile("|".join(".*".join(map(_bare, one.split("*"))) for one in pattern.split("|")))


def layout_of(headers: Sequence[str], title: str, layouts: Sequence[Layout]) -> Layout | None:
    """The user's own before ours, and among each the one that asks for most."""
    return next((one for one in layouts if one.fits(headers) and _bare(one.title) in _bare(title)), None)


def layout_files(paths: Sequence[str | Path]) -> list[Path]:
    return [file for path in map(Path, paths) for file in (sorted(path.glob("*.toml")) if path.is_dir() else [path])]


def load_layouts(paths: Sequence[str]) -> tuple[Layout, ...]:
    return (*_read_all(paths), *_built_in())


@cache
def _built_in() -> list[Layout]:
    return _read_all([_BUILT_IN])


def _read_all(paths: Sequence[str | Path]) -> list[Layout]:
    if paths and not layout_files(paths):
        raise InputError(f"--layouts: {paths[0]} holds no .toml file.")
    return sorted(map(_read, layout_files(paths)), key=lambda one: -len(one.recognise) - bool(one.title))


def _read(path: Path) -> Layout:
    faults, empty = Faults(), Layout()
    known = [entry.name for entry in fields(Layout)]
    keys: dict[str, Any] = {"name": path.stem}
    for key, value in read_toml(path).items():
        if key not in known:
            faults.append(f'{path}: "{key}" is not a key of a layout.{did_you_mean(key, known)}')
        elif wanted := _wanted(key, value, getattr(empty, key)):
            faults.append(f"{path}: {key} must be {wanted}, not {value!r}.")
        elif key == "columns":
            keys[key] = {name: _texts(patterns) for name, patterns in value.items()}
        else:
            keys[key] = _texts(value) if getattr(empty, key) == () else value
    if not faults and not keys.get("recognise"):
        faults.append(f'{path}: names no headers to know it by. Add a line such as: recognise = ["Datum", "Wert"]')
    faults.raise_if_any()
    return Layout(**keys)


def _texts(value: Any) -> tuple[str, ...]:
    """Empty unless it is a text or a list of texts."""
    parts = value if isinstance(value, list) else [value]
    return tuple(parts) if all(isinstance(part, str) for part in parts) else ()


def _wanted(key: str, value: Any, default: object) -> str:
    """What the value should have been, if it is wrong."""
    if key in CHOICES:
        return "" if value in CHOICES[key] else " or ".join(CHOICES[key])
    if isinstance(default, bool):
        return "" if isinstance(value, bool) else "true or false"
    if isinstance(default, dict):
        parts = value.values() if isinstance(value, dict) else [None]
        return "" if all(_texts(p) if key == "columns" else isinstance(p, str) for p in parts) else "a table of texts"
    if isinstance(default, tuple):
        return "" if value == [] or _texts(value) else "a list of texts"
    try:
        re.compile(value if key == "meter_in_title" else "")
    except (re.error, TypeError):
        return "a regular expression"
    return "" if isinstance(value, str) else "text"
