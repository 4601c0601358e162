"""Whether a feeder's result is still that of its inputs."""

import hashlib
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dssrecon.backends.networks import network_files
from dssrecon.core.calibration import MARKER as CALIBRATION
from dssrecon.core.case import INPUTS, Case, options_of
from dssrecon.core.sources import tables_of
from dssrecon.errors import InputError
from dssrecon.fleet.store import RECEIPT, RESULT_FILES
from dssrecon.fleet.table import Row
from dssrecon.inputs.tables.layouts import layout_files
from dssrecon.results.provenance import file_sha256
from dssrecon.results.run import MARKER


def fingerprint(case: Case, headroom: Mapping[str, Any] | None = None) -> str | None:
    """Of the inputs' content, the parameters and our version; not of paths or dates. None if an input is faulty.

    Take it before the run, so that a file which changes meanwhile counts as changed the next time.
    """
    try:
        inputs = {name: _digests(name, getattr(case, name), case.network_encoding) for name in INPUTS}
        inputs["layouts"] = [file_sha256(file) for file in layout_files(case.layouts)]
        inputs["calibration"] = [file_sha256(Path(case.calibration) / CALIBRATION)] if case.calibration else []
    except (InputError, OSError):
        return None
    if headroom is not None:
        inputs["headroom"] = [f"{name}={value}" for name, value in sorted(headroom.items())]
    text = json.dumps(
        [version("dssrecon"), options_of(case) | {"layouts": None, "calibration": None}, inputs], sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()


def _digests(name: str, source: Any, encoding: str | None) -> list[str]:
    paths = [Path(str(table)) for table in tables_of(source)]
    if not all(path.is_file() for path in paths):
        raise FileNotFoundError(source)
    # Found afresh, since a redirect may now lead to another file than it did.
    digests = [file_sha256(file) for file in (network_files(paths[0], encoding) if name == "network" else paths)]
    return digests + [path.name for path in paths if paths[1:]]  # a file's name may be its meter's


def write_receipt(folder: Path, inputs: str | None, row: Row) -> None:
    # `dssrecon report` may write the report again, so its size says nothing.
    files = {name: folder / name for name in RESULT_FILES if (folder / name).exists()}
    sizes = {name: None if file.suffix == ".html" else file.stat().st_size for name, file in files.items()}
    receipt = {"inputs": inputs, "run": file_sha256(folder / MARKER), "sizes": sizes, "row": row}
    (folder / RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")


def current_row(folder: Path, inputs: str | None) -> Row | None:
    """The row of the result in `folder`, if it is whole and was made from these inputs."""
    try:
        receipt = json.loads((folder / RECEIPT).read_text(encoding="utf-8"))
        whole = all(size in ((folder / name).stat().st_size, None) for name, size in receipt["sizes"].items())
        same = inputs is not None and receipt["inputs"] == inputs and receipt["run"] == file_sha256(folder / MARKER)
        return dict(receipt["row"]) if whole and same else None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None
