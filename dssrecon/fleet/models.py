"""Find a fleet's feeders below a folder, and the feeder that a table's id stands for."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from dssrecon.core.sources import is_table
from dssrecon.errors import InputError
from dssrecon.inputs.tables.headers import plain

CASE_FILE = "case.toml"
# A folder of one of these names belongs to the feeder whose folder it is in.
_INNER = ("network", "model", "dss", "opendss")
_CIRCUIT = re.compile(rb"""(?im)^\W*new\s+(?:object\s*=\s*)?["']?circuit\.""")
_TABLE_NAMES = {"head": "head", "contracts": "contracts", "sensors": "sensors", "meters": "sensors"}
_TOP_BYTES = 1 << 16


def find_feeders(folder: Path, out: Path, *, models: bool) -> tuple[dict[str, Path], list[str]]:
    """Each feeder's case file by its name, which is a relative path; and warnings. Links are followed.

    With `models`, a network that is under no case file is a feeder too.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}.")
    cases: dict[str, Path] = {}
    networks: list[tuple[str, Path]] = []
    warnings, taken = [], set[Path]()

    def unreadable(error: OSError) -> None:
        warnings.append(f"{error.filename} cannot be searched, so its feeders are missing: {error.strerror}.")

    for name, subfolders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        here = Path(name)
        own = here.relative_to(folder)
        if here.resolve() == out or (here != folder and _loops(here, folder)):
            subfolders.clear()
        elif found := sorted(file for file in files if file.lower() == CASE_FILE):
            cases[own.as_posix()] = here.absolute() / found[-1]
            taken.add(own)
        elif models and taken.isdisjoint(own.parents) and not any(part.startswith(".") for part in own.parts):
            found = _networks(here, files)
            if len(found) == 1 and own.parts:
                inner = own.name.lower() in _INNER and own.parent.parts
                networks.append(((own.parent if inner else own).as_posix(), here.absolute() / found[0]))
                taken |= {own} if found[0].lower().startswith("master.") else set()
            else:
                networks += [((own / Path(file).stem).as_posix(), here.absolute() / file) for file in found]
    for name, file in networks:
        if cases.setdefault(name, file) != file:
            raise InputError(f'{cases[name]} and {file} would both be the feeder "{name}". Move or rename one.')
    if not cases:
        what = "no model: no Master.dss, .dss file with a circuit, or pandapower .json" if models else f"no {CASE_FILE}"
        advice = "" if models else " For a folder of models, give --head: a table with a column feeder."
        raise InputError([*warnings, f"{folder}: there is {what} in it or below it.{advice}"])
    return dict(sorted(cases.items())), warnings


def with_own_tables(folder: Path, given: Mapping[str, Any], warnings: list[str]) -> dict[str, Any]:
    """The tables by role: those given, and in a fleet with no case files those that lie in its folder too."""
    lying = defaultdict(list)
    for path in sorted(folder.glob("*")):
        role = _TABLE_NAMES.get(path.name.lower().partition(".")[0])
        if role and role not in given and (any(map(is_table, path.rglob("*"))) if path.is_dir() else is_table(path)):
            lying[role].append(path)
    if not lying or "head" not in {*given, *lying}:
        return dict(given)
    if "head" in given:
        warnings += [f"{own[0]} is not used. To use it, name it with --{role}." for role, own in lying.items()]
        return dict(given)
    if any(file.lower() == CASE_FILE for _, _, files in os.walk(folder) for file in files):
        return dict(given)
    for role, own in lying.items():
        if own[1:]:
            raise InputError(f"{own[0]} and {own[1].name} may each be the {role} table. Name one with --{role}.")
    return {role: own[0] for role, own in lying.items()} | dict(given)


def _networks(folder: Path, files: Collection[str]) -> list[str]:
    """A master, or else each file that starts a model."""
    if masters := [file for file in files if file.lower() in ("master.dss", "master.txt")]:
        return [min(masters)]
    return sorted(file for file in files if not file.startswith(".") and _starts_a_model(folder / file))


def _starts_a_model(path: Path) -> bool:
    if (ending := path.suffix.lower()) not in (".dss", ".json"):
        return False
    try:
        with path.open("rb") as file:
            top = file.read(_TOP_BYTES).replace(b"\0", b"")  # UTF-16 too
    except OSError:
        return True  # its run says why
    return b"pandapower" in top[:500] if ending == ".json" else bool(_CIRCUIT.search(re.sub(rb"(!|//).*", b"", top)))


def _loops(here: Path, top: Path) -> bool:
    """Whether it is a link back to a folder that the search came through."""
    return here.is_symlink() and any(
        parent.resolve().is_relative_to(here.resolve()) for parent in here.parents if parent.is_relative_to(top)
    )


def _aliases(name: str, file: Path) -> list[str]:
    return [name, PurePosixPath(name).name, *([file.stem] if file.name.lower() != CASE_FILE else [])]


def speller(feeders: Mapping[str, Path]) -> Callable[[str], str]:
    """From an id to the models' own spelling of it, where letter case and spaces leave only one."""
    spellings = defaultdict(set)
    for alias in (alias for name, file in feeders.items() for alias in _aliases(name, file)):
        spellings[plain(alias)].add(alias)
    return lambda text: min(own) if len(own := spellings.get(plain(text), ())) == 1 else text


def match_ids(ids: Collection[str], feeders: Mapping[str, Path]) -> tuple[dict[str, str], list[str]]:
    """By feeder, the id that stands for it in one table; and the ids that are spelt otherwise than their feeder.

    An id is the feeder's name, or else the last part of that, or its model's. Failing those, letter case and leading
    zeros are passed over. Where that leaves a choice, either way, nothing is matched.
    """
    found = {name: name for name in feeders if name in ids}
    respelt: list[str] = []
    # Where both have leading zeros, none were lost.
    padded = all(any(re.search(r"(^|/)0\d+$", one) for one in names) for names in (ids, feeders))
    spellings: tuple[Callable[[str], str], ...] = (str, partial(_loose, keep_zeros=padded))
    for spelling in spellings:
        owners = defaultdict(set)
        for name, file in feeders.items():
            for alias in _aliases(name, file):
                owners[spelling(alias)].add(name)
        used = set(found.values())
        claims = [(one, min(own)) for one in ids if one not in used and len(own := owners[spelling(one)]) == 1]
        counts = Counter(name for _, name in claims)
        new = {name: one for one, name in claims if counts[name] == 1 and name not in found}
        found |= new
        respelt = [f'"{one}" as {name}' for name, one in new.items()]
    return found, respelt


def _loose(text: str, *, keep_zeros: bool) -> str:
    """A spreadsheet or a column of numbers makes 7 or 7.0 of 007."""
    return re.sub(r"^(\d+)\.0$" if keep_zeros else r"^0*(\d+?)(\.0)?$", r"\1", text.replace("\\", "/").casefold())
