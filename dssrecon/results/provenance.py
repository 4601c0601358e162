"""What a result was made from."""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dssrecon.core.case import INPUTS, Case

_PACKAGES = ("dssrecon", "opendssdirect.py", "dss-python-backend", "pandapower", "numpy", "scipy", "pandas")


@cache
def versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_hashes(case: Case, network_files: Mapping[Path, str]) -> dict[str, Any]:
    """By input, its path and SHA-256. The network also lists every file that it was read from."""
    inputs: dict[str, Any] = {}
    for name in INPUTS:
        source = getattr(case, name)
        if isinstance(source, str | PathLike):
            inputs[name] = {"path": str(Path(source).resolve()), "sha256": file_sha256(Path(source))}
        elif isinstance(source, pd.DataFrame):
            inputs[name] = {"path": None, "sha256": hashlib.sha256(source.to_csv().encode()).hexdigest()}
        elif source is not None:
            inputs[name] = {"path": None, "sha256": None}
    inputs["network"]["files"] = {str(path): digest for path, digest in network_files.items()}
    return inputs
