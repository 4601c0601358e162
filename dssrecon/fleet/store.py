"""The fleet's folders: the cases below one, and the results below the other."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from dssrecon.errors import InputError
from dssrecon.fleet.table import HEADROOM, HEADROOM_MAP, MAP, TABLE
from dssrecon.results import headroom
from dssrecon.results.folder import PRODUCER, is_ours, link_or_copy
from dssrecon.results.run import MARKER, RUN_FILES

FLEET_MARKER = "fleet.json"
RECEIPT = ".receipt.json"
HISTORY = ".weeks"
RESULT_FILES = (*RUN_FILES, HISTORY, *(f"{HEADROOM}/{name}" for name in (*headroom.FILES, headroom.MARKER)))
UNMATCHED = "unmatched.csv"
STALE = ".stale"
CACHE = ".cache"
_READY = ".ready"
_WORK = ".work"
_LOCK = ".lock"
_OWN_NAMES = (FLEET_MARKER, TABLE, MAP, HEADROOM_MAP, UNMATCHED, "index.html", STALE, CACHE, _READY, _WORK, _LOCK)


def check_out(out: Path, folder: Path) -> None:
    """Raises `InputError` unless `out` is new, empty, or an earlier fleet's."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder with --out.")
    if folder.resolve().is_relative_to(out):
        raise InputError(f"{out} holds the cases, so results would be mixed with them. Name another folder with --out.")
    # A kill can come before the marker is written.
    others = out.exists() and {entry.name for entry in out.iterdir()} - {_LOCK, f".{FLEET_MARKER}.partial"}
    if others and not is_ours(out, FLEET_MARKER):
        raise InputError(f"{out} is not empty, and is not an earlier result of this command. Name a new folder.")


def check_name(feeder: str) -> None:
    """Raises `InputError` if the feeder's folder would take the place of something that is the fleet's."""
    if (top := feeder.partition("/")[0]).lower() in _OWN_NAMES:
        raise InputError(f"The fleet's folder needs the name \"{top}\" for itself. Rename this case's folder.")


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Hold the folder against a second batch. The system lifts the lock if this process is killed."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / _LOCK).open("ab")
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}.") from error
    with lock:
        try:
            _lock(lock)
        except (BlockingIOError, PermissionError) as error:
            raise InputError(f"Another batch is writing to {out}. Wait for it, or name another folder.") from error
        except OSError:
            pass  # some cluster file systems have no locks
        draft = out / f".{FLEET_MARKER}.partial"
        draft.write_text(json.dumps({"producer": PRODUCER, "format_version": 1}), encoding="utf-8")
        draft.replace(out / FLEET_MARKER)
        shutil.rmtree(out / _WORK, ignore_errors=True)
        try:
            yield
        finally:
            shutil.rmtree(out / _WORK, ignore_errors=True)
            _prune(out / STALE)
            _prune(out / _READY)


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A new folder for work in progress, on the file system of the results."""
    (stage := out / _WORK / uuid4().hex).mkdir(parents=True)
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def cache_file(out: Path, feeder: str) -> Path:
    return out / CACHE / _key(feeder)


def publish(stage: Path, out: Path, feeder: str) -> None:
    """Put a finished run in the feeder's folder, beside whatever else is there.

    At every moment a whole result, the earlier one or this, lies where the next batch finds it.
    """
    target, ready = out / feeder, out / _READY / _key(feeder)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        stage.rename(target)
    except OSError:
        ready.parent.mkdir(exist_ok=True)
        stage.rename(ready)
        finish_publishing(out, feeder)
    _remove_result(out / STALE / feeder)


def finish_publishing(out: Path, feeder: str) -> None:
    """Go on with a `publish` that a kill has cut short."""
    ready = out / _READY / _key(feeder)
    if (ready / MARKER).is_file():
        _move_result(ready, out / feeder)
    shutil.rmtree(ready, ignore_errors=True)


def set_aside(out: Path, feeder: str) -> None:
    """Move a failed feeder's earlier result to where nobody takes it for a current one."""
    finish_publishing(out, feeder)
    if (out / feeder / MARKER).is_file():
        _move_result(out / feeder, out / STALE / feeder)
    elif (out / feeder / RECEIPT).is_file():
        _remove_result(out / feeder)


def orphans(out: Path, feeders: Collection[str]) -> list[str]:
    """Results whose case is gone."""
    found = []
    for name, subfolders, files in os.walk(out):
        subfolders[:] = [folder for folder in subfolders if folder not in (STALE, CACHE, _READY, _WORK)]
        feeder = Path(name).relative_to(out).as_posix()
        if RECEIPT in files and feeder not in feeders:
            found.append(feeder)
    return sorted(found)


def _key(feeder: str) -> str:
    return hashlib.sha256(os.fsencode(feeder)).hexdigest()[:32]


def _move_result(source: Path, target: Path) -> None:
    """The marker is the first to go and the last to come, so that a folder which has one is whole.

    The files are linked, so that the source stays whole until the target is.
    """
    _remove_result(target)
    for name in (*RESULT_FILES, RECEIPT, MARKER):
        if (source / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            link_or_copy(source / name, target / name)
    _remove_result(source)


def _remove_result(folder: Path) -> None:
    for name in (MARKER, RECEIPT, *RESULT_FILES):
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        (folder / HEADROOM).rmdir()


def _prune(top: Path) -> None:
    """Remove the empty folders of a tree."""
    for name, _, _ in os.walk(top, topdown=False):
        with suppress(OSError):
            Path(name).rmdir()
