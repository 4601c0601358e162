"""What every finished folder has: a file of JSON that marks it as ours, with a summary and warnings."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from dssrecon.errors import InputError
from dssrecon.results.folder import is_ours


class Finished:
    def __init__(self, folder: str | PathLike[str], marker: str, format_version: int, what: str) -> None:
        self.folder = Path(folder).absolute()
        if not is_ours(self.folder, marker):
            raise InputError(f"{folder} is not {what}: it has no {marker} that dssrecon wrote.")
        self.info: dict[str, Any] = json.loads((self.folder / marker).read_text(encoding="utf-8"))
        if self.info["format_version"] > format_version:
            raise InputError(f"{folder} was written by a later dssrecon, in a newer format. Upgrade to open it.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.folder)!r})"

    @property
    def summary(self) -> dict[str, Any]:
        return dict(self.info["summary"])

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.info["warnings"])
