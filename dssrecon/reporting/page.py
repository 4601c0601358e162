"""Put a template, its style, its scripts and its data into one file."""

import base64
import gzip
import json
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from uuid import uuid4

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from dssrecon.errors import InputError

_HERE = Path(__file__).parent
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=%|V\b)|(?<=±) |(?<=\bEN) (?=\d)")


def packed(raw: bytes) -> str:
    """As `unpack` in data.js reads it. Base64 holds nothing that HTML could take for markup."""
    return base64.b64encode(gzip.compress(raw, compresslevel=4, mtime=0)).decode()


def write_page(
    target: Path, template: str, scripts: Sequence[str], data: Mapping[str, Any], context: Mapping[str, Any]
) -> Path:
    """`data` goes to the scripts, and `context` to the template. A reader finds the earlier page or this one."""
    page = _templates().get_template(template)
    parts = page.generate(
        context,
        style=_asset("style.css"),
        scripts=[_asset(name) for name in scripts],
        data=Markup(packed(json.dumps(data, allow_nan=False, separators=(",", ":")).encode())),
        version=version("dssrecon"),
    )
    draft = target.with_name(f".{target.name}.{uuid4().hex[:8]}.partial")
    try:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
            file.writelines(parts)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()
    return target


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(_HERE / "templates")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    pages.filters["unbroken"] = lambda text: _BEFORE_UNIT.sub("\N{NO-BREAK SPACE}", text)
    return pages


def _asset(name: str) -> Markup:
    folder = _plotly_folder() if name == "plotly.min.js" else _HERE / "assets"
    return Markup((folder / name).read_text(encoding="utf-8"))


def _plotly_folder() -> Path:
    """Found without importing the package, of which only the JavaScript is used."""
    spec = find_spec("plotly")
    if not spec or not spec.origin:
        raise InputError("The report needs the plotly package. Install it, or use --no-report.")
    return Path(spec.origin).parent / "package_data"
