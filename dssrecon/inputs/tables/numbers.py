"""Numbers as people write them. One decimal mark holds for a whole table."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dssrecon.core.arrays import Bools, Floats
from dssrecon.inputs.tables.cells import Arrow, matches
from dssrecon.inputs.tables.settings import METERS
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.units import Unit, unit_named

MISSING = r"^(|nan|na|n/a|n\.a\.|#n/a|<na>|null|none|-+|\x{2013}|\x{2014}|\?)$"
_MARK = {"point": ".", "comma": ","}
_OTHER = {"point": "comma", "comma": "point"}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 is a little over one, or over a thousand
_LARGEST = 1e15  # past this, a logger's code for "no reading"


def _pattern(mark: str) -> str:
    decimal, groups = _MARK[mark], _MARK[_OTHER[mark]]
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups} ']\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?$"


def read_numbers(sheet: Sheet, names: Iterable[str]) -> dict[str, Floats]:
    """These columns, where the sheet has them, in kW, kvar, kWh and V. Empty or faulty cells are NaN."""
    columns = {name: sheet.columns[name] for name in names if name in sheet.columns}
    texts = {name: column.cells.values for name, column in columns.items() if column.cells.is_text}
    values = _read_plain(sheet, texts) or _read_written(sheet, texts)
    for name, column in columns.items():
        if name in texts:
            found = values[name]
        elif pa.types.is_timestamp(column.cells.values.type):
            found = np.full(len(sheet.rows), np.inf)
        else:
            found = np.asarray(column.cells.values, dtype=np.float64)
        wild = np.abs(found) > _LARGEST
        _refuse(sheet, name, wild, "is not a usable number.")
        values[name] = np.where(wild, np.nan, found) * (column.unit.scale if column.unit else 1.0)
    return values


def _refuse(sheet: Sheet, name: str, rows: Bools, cause: str) -> None:
    own = sheet.columns[name].cells.rows
    (sheet if own is None else replace(sheet, rows=own)).refuse(rows, lambda row: f"{sheet.cell(name, row)} {cause}")


def _floats(text: Arrow, usable: Arrow | Bools) -> Floats:
    return np.asarray(pc.if_else(usable, text, None).cast(pa.float64()), dtype=np.float64)


def _read_plain(sheet: Sheet, texts: Mapping[str, Arrow]) -> dict[str, Floats]:
    """The quick way, for a comma-separated file with nothing but plain numbers; else nothing."""
    if sheet.settings.decimal != "point" and (sheet.separator != "," or sheet.settings.decimal):
        return {}
    try:
        return {name: _floats(text, pc.not_equal(text, "")) for name, text in texts.items()}
    except pa.ArrowInvalid:
        return {}


def _read_written(sheet: Sheet, texts: Mapping[str, Arrow]) -> dict[str, Floats]:
    texts = {name: _tidy(text, sheet.columns[name].unit) for name, text in texts.items()}
    typed = {name: _typed(sheet, name) for name in texts}
    sound = {mark: {name: matches(text, _pattern(mark)) for name, text in texts.items()} for mark in _MARK}
    votes = {
        mark: sum(int((sound[mark][name] & ~sound[other][name] & ~typed[name]).sum()) for name in texts)
        for mark, other in _OTHER.items()
    }
    shown = max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None
    mark = sheet.settings.decimal or shown
    # A mark that is given for all tables yields in one that plainly has the other throughout.
    if shown and not votes[_OTHER[shown]] and not sheet.settings.own_decimal:
        mark = shown
    mark = mark or _undecided(sheet, texts, typed)
    table = sheet.settings.table
    advice = f" If it means no reading, name it with --{table}-missing." if table in METERS else ""
    values = {}
    for name, text in texts.items():
        good = sound[mark][name] & ~typed[name]
        bare = text
        for separator in (_MARK[_OTHER[mark]], " ", "'"):
            bare = pc.replace_substring(bare, separator, "")
        bare = pc.replace_substring(bare, ",", ".")
        values[name] = _floats(pc.if_else(typed[name], text, bare), good | (typed[name] & sound["point"][name]))
        bad = np.isnan(values[name])
        bad[bad] = ~matches(text.filter(bad), MISSING)
        other = bad & sound[_OTHER[mark]][name]
        _refuse(sheet, name, bad & ~other, f"is not a number.{advice}")
        _refuse(sheet, name, other, f"is not a number with a decimal {mark}, as this table has.")
    return values


def _typed(sheet: Sheet, name: str) -> Bools:
    typed = sheet.columns[name].cells.typed
    return np.zeros(len(sheet.rows), dtype=bool) if typed is None else typed


def _tidy(text: Arrow, unit: Unit | None) -> Arrow:
    """Plain digits, spaces and signs, without the column's own unit after the number."""
    odd = matches(text, r"[^\d.,e+-]|\d-$")
    if not odd.any():
        return text
    tidied = [_tidy_cell(cell, unit) for cell in text.filter(odd).to_pylist()]
    return pc.replace_with_mask(text, pa.array(odd), pa.array(tidied, pa.string()))


def _tidy_cell(cell: str, unit: Unit | None) -> str:
    if re.search("[\xb2\xb3\xb9\u2070-\u209f]", cell):  # a footnote mark, which NFKC would make a digit
        return cell
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").removeprefix("'")
    cell = re.sub(r"^\((\d[^()]*)\)$|^(\d.*\d|\d)-$", r"-\1\2", cell)  # as accounts write a minus
    suffixed = re.fullmatch(r"(.*\d) ?([A-Za-z]+)", cell)
    return suffixed[1] if suffixed and unit and unit_named(suffixed[2]) == replace(unit, cumulative=False) else cell


def _undecided(sheet: Sheet, texts: Mapping[str, Arrow], typed: Mapping[str, Bools]) -> str:
    """The decimal mark of a table in which no number shows it."""
    either = {name: matches(text, _EITHER) & ~typed[name] for name, text in texts.items()}
    either = {name: rows for name, rows in either.items() if rows.any()}
    if not either:
        return "point"
    marks = {
        mark for name in either for mark in _MARK if matches(texts[name].filter(either[name]), f"[{_MARK[mark]}]").any()
    }
    mark = "point" if "point" in marks else "comma"
    if marks == {"point"} and sheet.separator == ",":
        return mark
    name = next(iter(either))
    row = int(either[name].argmax())
    doubt = f"{sheet.where(row)}: {sheet.cell(name, row)} may have a decimal mark or a thousands separator"
    usual = (mark == "comma") == (sheet.separator == ";")
    # Three decimals are a common format; every reading in the megawatts is not an LV feeder.
    kilo = all((unit := sheet.columns[name].unit) and unit.scale >= 1 and name != "annual_kwh" for name in either)
    fixed = kilo and all(rows.all() and len(rows) >= 24 for rows in either.values())
    if len(marks) == 1 and (usual or fixed):
        sheet.warnings.append(
            f"{doubt}. It was read with a decimal {mark}; {sheet.settings.flag('decimal', mark)} settles it."
        )
    else:
        sheet.faults.append(f"{doubt}, and no other number tells. Give {sheet.settings.flag('decimal', *_MARK)}.")
    return mark
