"""Find the feeders below a folder."""

import os
from pathlib import Path

from dssrecon.errors import InputError

CASE_FILE = "case.toml"


def find_cases(folder: Path, out: Path) -> tuple[dict[str, Path], list[str]]:
    """Each feeder's case file by its name, which is its folder's relative path; and warnings. Links are followed."""
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}.")
    cases, warnings = {}, []

    def unreadable(error: OSError) -> None:
        warnings.append(f"{error.filename} cannot be searched, so its feeders are missing: {error.strerror}.")

    for name, subfolders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        here = Path(name)
        if here.resolve() == out or (here != folder and _loops(here, folder)):
            subfolders.clear()
        elif found := sorted(file for file in files if file.lower() == CASE_FILE):
            cases[here.relative_to(folder).as_posix()] = here.absolute() / found[-1]
    if not cases:
        raise InputError([*warnings, f"{folder}: there is no {CASE_FILE} in it or below it."])
    return dict(sorted(cases.items())), warnings


def _loops(here: Path, top: Path) -> bool:
    """Whether it is a link back to a folder that the search came through."""
    return here.is_symlink() and any(
        parent.resolve().is_relative_to(here.resolve()) for parent in here.parents if parent.is_relative_to(top)
    )
