"""What a result was made from."""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.core.calibration import MARKER as CALIBRATION
from dssrecon.core.case import INPUTS, Case
from dssrecon.core.sources import listed, tables_of
from dssrecon.inputs.tables.excerpt import Excerpt

_PACKAGES = ("dssrecon", "opendssdirect.py", "dss-python-backend", "pandapower", "numpy", "scipy", "pandas")


@cache
def versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def source_hashes(source: Any) -> dict[str, Any]:
    """One input's path and SHA-256. Several tables are listed under `files`, and share one hash of theirs."""
    parts = [_hashed(table) for table in tables_of(source)]
    if len(parts) == 1:
        return parts[0]
    digest = hashlib.sha256(" ".join(str(part["sha256"]) for part in parts).encode()).hexdigest()
    folder = str(Path(source).resolve()) if isinstance(source, str | PathLike) else None
    return {"path": folder, "sha256": digest, "files": {part["path"]: part["sha256"] for part in parts if part["path"]}}


def _hashed(source: object) -> dict[str, Any]:
    if isinstance(source, Excerpt):
        return {"path": source.origin, "sha256": source.sha256}
    if isinstance(source, str | PathLike):
        return {"path": str(Path(source).resolve()), "sha256": file_sha256(Path(source))}
    return {
        "path": None,
        "sha256": hashlib.sha256(source.to_csv().encode()).hexdigest() if isinstance(source, pd.DataFrame) else None,
    }


def input_hashes(case: Case, network_files: Mapping[Path, str]) -> dict[str, Any]:
    """By input, its path and SHA-256. The network also lists every file that it was read from."""
    inputs = {name: source_hashes(source) for name in INPUTS if listed(source := getattr(case, name))}
    inputs["network"]["files"] = {str(path): digest for path, digest in network_files.items()}
    if case.calibration:
        inputs["calibration"] = source_hashes(Path(case.calibration) / CALIBRATION)
    return inputs
