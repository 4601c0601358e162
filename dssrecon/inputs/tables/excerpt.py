"""One feeder's rows of a table that holds many. They are read like any table, and keep their row numbers."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from dssrecon.inputs.tables.cells import Arrow, Cells, Grid, check_size, from_arrow
from dssrecon.inputs.tables.delimited import read_delimited
from dssrecon.inputs.tables.headers import Schema
from dssrecon.inputs.tables.settings import Settings

ROW = "row"
TYPED = "typed "  # and a column's place: the cells of it that a workbook holds as numbers


@dataclass(frozen=True)
class Form:
    """All of a table but its rows."""

    name: str
    headers: tuple[str, ...]
    key: int | None  # the place of the feeder's column. None if the file's folder names the feeder.
    separator: str
    likeness: str  # all that decides how its rows are read. Tables that share it can be joined.
    top: bytes = b""  # of a text file, whose rows are kept as lines: what is above them
    top_rows: int = 0
    title: str = ""
    warnings: tuple[str, ...] = ()
    types: tuple[Arrow, ...] = ()  # of a Parquet file's columns

    def joined(self, other: "Form") -> "Form | None":
        """One that holds the rows of both. Parquet files may differ in their columns' order and width."""
        if other.likeness == self.likeness:
            return self
        if not (self.types and other.types) or sorted(other.headers) != sorted({*self.headers}):
            return None
        schemas = [pa.schema(zip(one.headers, one.types, strict=True)) for one in (self, other)]
        try:
            types = tuple(pa.unify_schemas(schemas, promote_options="permissive").types)
        except pa.ArrowException:
            return None
        return replace(self, types=types, likeness=repr((list(self.headers), self.key, types)))

    def fitted(self, rows: Arrow, own: "Form") -> Arrow:
        """The rows of a form that was joined to this one."""
        if own.likeness == self.likeness:
            return rows
        columns = (rows[str(own.headers.index(header))] for header in self.headers)
        widened = {str(at): one.cast(self.types[at], safe=False) for at, one in enumerate(columns)}
        return pa.record_batch({ROW: rows[ROW], **widened})


@dataclass(frozen=True)
class Excerpt:
    """Where the rows were put: as an Arrow stream of `ROW`, and then the lines or each column."""

    form: Form
    origin: str | None  # the path of the whole table
    file: Path
    start: int
    size: int

    @cached_property
    def sha256(self) -> str:
        """It does not change with other feeders' rows."""
        rows = self._rows().drop_columns([ROW])
        # Taken anew, since the padding of a slice holds its neighbours' bytes.
        own = rows.take(np.arange(len(rows)))
        return hashlib.sha256(self.form.likeness.encode() + own.serialize().to_pybytes()).hexdigest()

    def grid(self, schema: Schema, settings: Settings) -> Grid:
        form, rows = self.form, self._rows()
        numbers = rows[ROW].to_numpy()
        if form.top:
            offsets = np.frombuffer(rows[1].buffers()[1], np.int64, len(rows) + 1)
            text = form.top + rows[1].buffers()[2][int(offsets[0]) : int(offsets[-1])].to_pybytes()
            grid = read_delimited(text, form.name, schema, settings, np.r_[1 : form.top_rows + 1, numbers])
        else:
            check_size(form.name, len(rows), len(form.headers))
            columns = [_cells(rows, at) for at in range(len(form.headers))]
            grid = Grid(form.name, [*form.headers], columns, numbers, form.separator, form.warnings, title=form.title)
        if form.key is not None and form.key < len(grid.columns):
            # Emptied, lest it pass for a meter or a reading. Its header stays, since layouts go by those.
            grid.columns[form.key] = Cells(pa.repeat("", len(grid.rows)))
        return grid

    def _rows(self) -> Arrow:
        with self.file.open("rb") as file:
            file.seek(self.start)
            return pa.ipc.open_stream(file.read(self.size), options=_ALONE).read_next_batch()


_ALONE = pa.ipc.IpcReadOptions(use_threads=False)


def _cells(rows: Arrow, at: int) -> Cells:
    cells = from_arrow(rows[str(at)])
    return Cells(cells.values, np.asarray(rows[typed])) if (typed := f"{TYPED}{at}") in rows.schema.names else cells
