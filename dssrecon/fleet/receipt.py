"""Whether a feeder's result is still that of its inputs."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dssrecon.backends.base import Network
from dssrecon.cache import digest
from dssrecon.core.calibration import MARKER as CALIBRATION
from dssrecon.core.case import INPUTS, Case, options_of
from dssrecon.core.sources import listed, tables_of
from dssrecon.errors import InputError
from dssrecon.fleet.store import RECEIPT, RESULT_FILES
from dssrecon.fleet.table import Row
from dssrecon.inputs.tables.excerpt import Excerpt
from dssrecon.inputs.tables.layouts import layout_files
from dssrecon.results.provenance import file_sha256, versions
from dssrecon.results.run import MARKER

_READINGS = ("head", "sensors", "irradiance")
_END_BYTES = 1 << 16


class Fingerprint(NamedTuple):
    """Of the inputs' content, the parameters and our version; not of paths or dates."""

    setting: str  # all but the readings and the headroom study
    whole: str


def fingerprint(
    case: Case, network: Network, headroom: Mapping[str, Any] | None, *, calibrate: bool = False
) -> Fingerprint | None:
    """None if an input is faulty. Take it before the run, so that a file which changes meanwhile counts as changed."""
    try:
        inputs = {name: _digests(getattr(case, name)) for name in INPUTS if name != "network"}
        inputs["layouts"] = [file_sha256(file) for file in layout_files(case.layouts)]
        inputs["calibration"] = [file_sha256(Path(case.calibration) / CALIBRATION)] if case.calibration else []
    except (InputError, OSError):
        return None
    readings = [inputs.pop(name, None) for name in _READINGS]
    options = options_of(case) | {"layouts": None, "calibration": None}
    setting = digest([versions()["dssrecon"], options, inputs, list(network.files.values())])
    return Fingerprint(setting, digest([setting, readings, headroom and sorted(headroom.items()), calibrate]))


def _digests(source: Any) -> list[str]:
    if excerpts := [one.sha256 for one in listed(source) if isinstance(one, Excerpt)]:
        return excerpts
    paths = [Path(str(table)) for table in tables_of(source)]
    if not all(path.is_file() for path in paths):
        raise FileNotFoundError(source)
    # A file's name may be its meter's.
    return [file_sha256(path) for path in paths] + [path.name for path in paths if paths[1:]]


def _mark(path: Path) -> str:
    """Its size and its end, which in Parquet describes the rest. To read all would cost as much as a new day."""
    with path.open("rb") as file:
        if path.suffix == ".html":  # `dssrecon report` may write it again
            return ""
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _END_BYTES, 0))
        return f"{size} {hashlib.sha256(file.read()).hexdigest()[:16]}"


def write_receipt(folder: Path, inputs: str | None, row: Row) -> None:
    marks = {name: _mark(folder / name) for name in RESULT_FILES if (folder / name).exists()}
    receipt = {"inputs": inputs, "run": file_sha256(folder / MARKER), "files": marks, "row": row}
    (folder / RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")


def read_receipt(folder: Path) -> tuple[str | None, Row] | None:
    """The fingerprint and the row of the result in `folder`, if it is whole."""
    try:
        receipt = json.loads((folder / RECEIPT).read_text(encoding="utf-8"))
        whole = all(mark == _mark(folder / name) for name, mark in receipt["files"].items())
        same = receipt["run"] == file_sha256(folder / MARKER)
        return (receipt["inputs"], dict(receipt["row"])) if whole and same else None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None
