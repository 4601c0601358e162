"""An output folder that appears whole or not at all."""

import glob
import json
import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TypeVar
from uuid import uuid4

from dssrecon.core.case import INPUTS, Case
from dssrecon.core.sources import tables_of
from dssrecon.errors import InputError, listing

Result = TypeVar("Result")

PRODUCER = "dssrecon"
# A virus scanner or indexer holds a file for a moment.
_WAITS_S = (0.05, 0.2, 0.5, 1.0)


def is_ours(folder: Path, marker: str) -> bool:
    """Whether it holds a JSON file of this name that we wrote."""
    try:
        return bool(json.loads((folder / marker).read_text(encoding="utf-8"))["producer"] == PRODUCER)
    except (OSError, ValueError, TypeError, KeyError):
        return False


def check_target(out: str | PathLike[str], marker: str, *, force: bool) -> Path:
    """The absolute folder. Raises `InputError` unless it is new, empty, or ours and can be replaced."""
    target = _replaceable(out, marker, force=force)
    if target.exists():
        try:  # Windows does not move a folder while any file in it is open
            if any(is_locked(file) for file in target.iterdir() if file.is_file()):
                raise PermissionError
            _rename(target, _aside(target))
        except OSError as error:
            raise InputError(f"{_in_use(target, error)} Or name another folder with --out.") from error
        finally:
            _recover(target)
    return target


def spare_inputs(case: Case, network_files: Iterable[Path], written: Iterable[Path], what: str) -> None:
    """Raises `InputError` if replacing an earlier result would destroy a file that the case reads."""
    replaced = [path for path in written if path.exists()]
    files: list[tuple[object, str]] = [(path, "part of the network") for path in network_files]
    files += [(part, f"the case's {name}") for name in INPUTS for part in tables_of(getattr(case, name))]
    for source, role in files:
        if isinstance(source, str | PathLike) and (path := Path(source).resolve()).exists():
            places = (path, *path.parents)
            if any(own.samefile(place) for own in replaced for place in places):
                raise InputError(
                    f"{source} is {role}, and the {what} would replace it. Name another folder with --out."
                )


def is_locked(file: Path) -> bool:
    """Whether another program keeps it from being written, as Excel does."""
    try:
        file.open("r+b").close()
    except OSError as error:  # a file that is merely read-only can still be replaced
        return isinstance(error, PermissionError) and os.access(file, os.W_OK)
    return False


def _in_use(target: Path, error: OSError) -> str:
    if locked := [file.name for file in target.rglob("*") if file.is_file() and is_locked(file)]:
        return (
            f"{target} cannot be replaced while another program, such as Excel, has {listing(locked)} open. Close it."
        )
    return (
        f"{target} cannot be replaced: {error.strerror or error}. Close any program, such as Excel, that has a file "
        "in it open."
    )


def _replaceable(out: str | PathLike[str], marker: str, *, force: bool) -> Path:
    target = Path(out).resolve()
    _recover(target)
    if target.exists() and not target.is_dir():
        raise InputError(f"{out} is a file. Name a folder with --out.")
    if Path.cwd().is_relative_to(target):
        raise InputError(f"{out} holds the working folder, which cannot be replaced. Name a new folder with --out.")
    if target.exists() and any(target.iterdir()):
        if not is_ours(target, marker):
            raise InputError(
                f"{out} is not empty, and is not an earlier result of this command, so not even --force "
                "replaces it. Name a new folder with --out."
            )
        if not force:
            raise InputError(f"{out} holds an earlier result. Use --force to replace it, or name another folder.")
    parent = next(folder for folder in target.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{out} cannot be made: {parent} is not a folder that you can write to.")
    return target


@contextmanager
def staged_folder(out: str | PathLike[str], marker: str, own_files: Collection[str], *, force: bool) -> Iterator[Path]:
    """Gives a hidden folder to fill, which becomes `out` if the block succeeds.

    Write `marker` last: a JSON object with "producer": `PRODUCER`. What an earlier folder holds beside
    `own_files` is the user's, and is carried over. If that folder cannot be replaced after all, the new one is
    kept beside it, and `InputError` says where.
    """
    target = check_target(out, marker, force=force)
    made = [folder for folder in target.parents if not folder.exists()]
    target.parent.mkdir(parents=True, exist_ok=True)
    stage = target.with_name(f".{target.name}.{uuid4().hex[:8]}.partial")
    stage.mkdir()
    try:
        yield stage
        _replaceable(out, marker, force=force)
        try:
            _swap(stage, target, {marker, *own_files})
        except OSError as error:
            names = (target.with_name(f"{target.name}-{number}") for number in count(2))
            _rename(stage, kept := next(name for name in names if not name.exists()))
            raise InputError(f"{_in_use(target, error)} The finished result is in {kept} instead.") from error
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()
        raise
    # What killed runs left behind. A rival that is still going fails, as one of the two must.
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}.partial"):
        shutil.rmtree(leftover, ignore_errors=True)


def in_temporary_folder(write: Callable[[Path], Result]) -> Result:
    """Write a result into a folder that lasts as long as the result does."""
    parent = Path(tempfile.mkdtemp(prefix="dssrecon-"))
    try:
        result = write(parent / "run")
    except BaseException:
        shutil.rmtree(parent, ignore_errors=True)
        raise
    weakref.finalize(result, shutil.rmtree, parent, ignore_errors=True)
    return result


def _swap(stage: Path, target: Path, own_files: Collection[str]) -> None:
    if not target.exists():
        _rename(stage, target)
        return
    # Linked or copied, not moved, so that the earlier folder stays whole until the new one stands.
    for entry in target.iterdir():
        if entry.name in own_files or (stage / entry.name).exists():
            continue
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, stage / entry.name, symlinks=True, copy_function=link_or_copy)
        else:
            link_or_copy(entry, stage / entry.name)
    try:
        _rename(target, _aside(target))
        _rename(stage, target)
    finally:
        _recover(target)


def _rename(folder: Path, name: Path) -> None:
    for wait_s in _WAITS_S:
        with suppress(PermissionError):
            folder.rename(name)
            return
        time.sleep(wait_s)
    folder.rename(name)


def link_or_copy(source: str | Path, copy: str | Path) -> None:
    try:
        os.link(source, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, copy, follow_symlinks=False)


def _aside(target: Path) -> Path:
    return target.parent / f".{target.name}.replaced"


def _recover(target: Path) -> None:
    """Finish or undo a swap, which a kill may have cut short between its two renames."""
    aside = _aside(target)
    if aside.is_dir() and target.exists():
        shutil.rmtree(aside, ignore_errors=True)
    elif aside.is_dir():
        _rename(aside, target)
