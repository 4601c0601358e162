"""A utility's own tables: each holds the rows of every feeder, and is split before the feeders are run."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import pandas as pd
import pyarrow as pa

from dssrecon.core.case import Case
from dssrecon.core.sources import listed, tables_of
from dssrecon.core.words import counted
from dssrecon.errors import InputError, listing
from dssrecon.fleet.grouping import CODE, PACKED, grouped
from dssrecon.fleet.models import match_ids, speller
from dssrecon.inputs.tables.cells import Arrow
from dssrecon.inputs.tables.excerpt import ROW, Excerpt, Form
from dssrecon.inputs.tables.settings import Settings, pairs, settings_for
from dssrecon.inputs.tables.streams import FEEDER, CodeOf, streams

ROLES = ("head", "contracts", "sensors")


@dataclass(frozen=True)
class Split:
    excerpts: dict[str, tuple[Excerpt, ...]]  # by feeder: one for each kind of file that has rows of it
    unmatched: dict[str, int]  # by id that is no feeder's: its number of rows
    warnings: list[str]


@dataclass
class _Kind:
    """Files that are read as one table."""

    first: str  # the name of the first
    form: Form
    likenesses: set[str]
    tables: list[Any]


class SharedTable:
    def __init__(self, role: str, source: Any, options: Mapping[str, Any]) -> None:
        """Reads only the headers. Raises `InputError` if one cannot be used."""
        self.role, self._settings = role, settings_for(role, Case("", **options))
        parts = listed(source)
        for part in parts:
            if not isinstance(part, str | PathLike | pd.DataFrame):
                raise InputError(f"The {role} table must be a path or a DataFrame, not {type(part).__name__}.")
            if not isinstance(part, pd.DataFrame) and not Path(part).exists():
                raise InputError(f"{part}: the file does not exist.")
        alone = len(parts) == 1 and not isinstance(parts[0], pd.DataFrame)
        self._origin = str(Path(parts[0]).resolve()) if alone else None
        self.name = Path(parts[0]).absolute().name if alone else f"the {role} table"
        # Files that are alike, such as one for each night, are read as one table.
        self._kinds: list[_Kind] = []
        for table in tables_of(source):
            table = table if isinstance(table, pd.DataFrame) else Path(table)
            for form, _ in streams(table, self._settings):
                self._add(form, table)
        if len(self._kinds) > 1 and role != "sensors":
            one, other, *_ = (kind.first for kind in self._kinds)
            raise InputError(
                f"{one} and {other} differ in their columns, units or format, so they cannot be read as one {role} "
                "table. Write them alike."
            )

    def _add(self, form: Form, table: Any) -> None:
        for kind in self._kinds:
            if both := kind.form if form.likeness in kind.likenesses else kind.form.joined(form):
                kind.form = replace(both, name=f"{self.name} (its files in turn)")
                kind.likenesses.add(form.likeness)
                kind.tables += [] if kind.tables[-1] is table else [table]
                return
        self._kinds.append(_Kind(form.name, form, {form.likeness}, [table]))

    def split(self, feeders: Mapping[str, Path], scratch: Path) -> Split:
        """The excerpts lie in `scratch`. Raises `InputError` if a file is damaged, or none of its ids is a feeder's."""
        by_id: dict[str, list[Excerpt]] = {}
        counts: Counter[str] = Counter()
        spelt, codes, respelt = speller(feeders), dict[str, int](), list[str]()

        @cache
        def code_of(text: str) -> int:
            if (name := spelt(text.strip("\0"))) != text:
                respelt.append(f'"{text}" as {name}')
            return codes.setdefault(name, len(codes))

        for kind in self._kinds:
            with (path := scratch / uuid4().hex).open("wb") as file:
                places = {}
                for code, rows in grouped(_coded(kind, self._settings, code_of), scratch):
                    start = file.tell()
                    places[code] = start, file.write(_packed(rows.drop_columns([CODE]))), len(rows)
            for name, code in codes.items():
                if code in places:
                    start, size, count = places[code]
                    by_id.setdefault(name, []).append(Excerpt(kind.form, self._origin, path, start, size))
                    counts[name] += count
        matched, loosely = match_ids(counts.keys() - {""}, feeders)
        used = set(matched.values())
        unmatched = {name: count for name, count in sorted(counts.items()) if name not in used}
        strangers = [f'"{name}"' for name in unmatched if name]
        if not matched and (strangers or self.role != "sensors"):
            theirs = f"Its feeders are {listing(strangers)}" if strangers else "No row names a feeder"
            raise InputError(f"{self.name}: has no row of any model. {theirs}, and the models are {listing(feeders)}.")
        warnings = []
        if strangers:
            warnings.append(f"{self.name}: the rows of {listing(strangers)} fit no one model, and are left out.")
        if "" in unmatched:
            warnings.append(f"{self.name}: left out {counted(unmatched[''], 'row')} with no feeder.")
        if respelt := [*respelt, *loosely]:
            warnings.append(f"{self.name}: took {listing(sorted(respelt))}.")
        if self.role == "sensors" and (without := [name for name in feeders if name not in matched]):
            warnings.append(f"{self.name}: has no rows of {listing(without)}.")
        return Split({name: tuple(by_id[one]) for name, one in matched.items()}, unmatched, warnings)


def without_feeder_column(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for one feeder's rows."""
    own = dict(options)
    for name in (f"{role}_columns" for role in ROLES if options.get(f"{role}_columns")):
        own[name] = tuple(one for one in options[name] if pairs(one)[0][0].lower() != FEEDER)
        if not own[name]:
            del own[name]
    return own


def _coded(kind: _Kind, settings: Settings, code_of: CodeOf) -> Iterator[Arrow]:
    """With a number for each id. The rows are counted on from file to file."""
    before = last = 0
    for table in kind.tables:
        with closing(streams(table, settings)) as found:
            for stream in (one for one in found if one.form.likeness in kind.likenesses):
                for codes, rows in stream.rows(code_of):
                    if len(batch := kind.form.fitted(rows, stream.form)):
                        numbers = batch[ROW].to_numpy() + before
                        last = int(numbers[-1])
                        yield batch.set_column(0, ROW, pa.array(numbers)).append_column(CODE, pa.array(codes))
                before = last


def _packed(rows: Arrow) -> Any:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema, options=PACKED) as writer:
        writer.write_batch(rows)
    return sink.getvalue()
