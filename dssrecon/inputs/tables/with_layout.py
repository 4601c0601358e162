"""The reading options that a layout implies. The user's own come first."""

import re
from dataclasses import replace

from dssrecon.errors import InputError, did_you_mean
from dssrecon.inputs.tables.cells import Grid
from dssrecon.inputs.tables.headers import READING_WORDS, TIME_WORDS, Schema, positions_of, take_apart
from dssrecon.inputs.tables.layouts import Layout, matching
from dssrecon.inputs.tables.settings import Settings, pairs, zone_named
from dssrecon.inputs.tables.units import fits, unit_in_name, unit_named

_OTHER_NAMES = (
    *("meter", "bus", "phase", "register", "value", "kind", "id", "phases", "class", "power_factor", "hour"),
    *("capacity_kw", "capacity_kva", "pv_kw", "annual_kwh", "q1_kvar", "q2_kvar", "q3_kvar", "q4_kvar"),
)


def with_layout(given: Settings, layout: Layout | None, grid: Grid, schema: Schema) -> Settings:
    if layout is None:
        return given
    positions = _positions(layout, grid, schema)
    columns = dict(given.columns)
    for name, headers in given.columns.items():
        own = {at for header in headers for at in positions_of(header, grid.headers)}
        # To call the import p_kw says less than the layout knows, and would drop the export.
        if name == "p_kw" and own and own in (set(positions.get(other, ())) for other in ("p_import_kw", "value")):
            del columns[name]
            continue
        rivals = [other for other in positions if other[:2] == name[:2] in ("p_", "q_") and name.count("_") == 1]
        positions = {key: at for key, at in positions.items() if key not in (name, *rivals) and not own & set(at)}
    units = dict(layout.units)
    if layout.unit_in_title and (stated := [cell for cell in re.split(r"[;,\s]", grid.title) if unit_named(cell)]):
        units |= {name: stated[-1] for name in units if name not in TIME_WORDS}
    used = {at for own in positions.values() for at in own}
    # Its units hold where the header states none, or the same without saying that it is cumulative.
    defaults = [
        (name, unit) for name, unit in units.items() if name in positions and not _states(grid, positions[name], unit)
    ]
    dropped = given.columns.keys() - columns.keys()
    own_units = [("" if name in dropped else name, unit) for name, unit in given.units]
    general = [unit for name, spelt in own_units if not name and (unit := unit_named(spelt))]
    defaults = [
        (name, unit)
        for name, unit in defaults
        if name not in dict(own_units) and not any(fits(one, name) for one in general)
    ]
    cautions = [f"{grid.name}: is {layout.name}. {layout.caution}"] if layout.caution else []
    if not given.zone and layout.timezone.startswith("UTC"):
        cautions.append(
            f"{grid.name}: {layout.name} keeps {layout.timezone} all year, which was taken as the feeder's local "
            "time. If that is another, give --timezone."
        )
    passed_over = [*layout.ignore, *layout.columns.get("meter", ())]  # which is of no use at the head
    return replace(
        given,
        columns={name: tuple(f"#{at + 1}" for at in own) for name, own in positions.items()} | columns,
        units=(*defaults, *own_units),
        missing=(*given.missing, *(mark for mark in pairs(layout.missing) if not mark[0] or mark[0] in grid.headers)),
        zone=given.zone or (zone_named(layout.timezone, f"The layout {layout.name}") if layout.timezone else None),
        reversed=given.reversed or "pq" * layout.reverse_sign,
        line_to_line=given.line_to_line or layout.line_to_line,
        stamps=given.stamps or layout.stamps or None,
        date_order=given.date_order or layout.date_order or None,
        decimal=given.decimal or layout.decimal or None,
        ignored=frozenset(at for pattern in passed_over for at in matching(pattern, grid.headers)) - used,
        sound=tuple(layout.sound),
        meter=layout.meter_in(grid.title),
        cautions=tuple(cautions),
    )


def _states(grid: Grid, positions: list[int], unit: str) -> bool:
    stated, default = take_apart(grid.headers[positions[0]]).units, unit_named(unit)
    return bool(stated and default and replace(default, cumulative=False) not in stated)


def _positions(layout: Layout, grid: Grid, schema: Schema) -> dict[str, list[int]]:
    """The columns of each name's first pattern that fits any."""
    known = [*TIME_WORDS, *READING_WORDS, *_OTHER_NAMES]
    found: dict[str, list[int]] = {}
    for name, patterns in layout.columns.items():
        if re.sub("_[123]$", "", name) not in known and not schema.open_ended:
            raise InputError(
                f'The layout {layout.name}: "{name}" is not one of our columns.{did_you_mean(name, known)}'
            )
        free = [at for at, header in enumerate(grid.headers) if _may_be(name, header)]
        free = [at for at in free if not any(at in own for own in found.values())]
        fitting = ([at for at in matching(pattern, grid.headers) if at in free] for pattern in patterns)
        if positions := next(filter(None, fitting), None):
            found[name] = positions
    if "value" in found:  # the readings' patterns are for the registers, once they are columns
        found = {name: at for name, at in found.items() if not unit_in_name(name)}
    return {name: at for name, at in found.items() if name in schema.names or schema.open_ended}


def _may_be(name: str, header: str) -> bool:
    units = take_apart(header).units
    return not units or not unit_in_name(name) or fits(units[0], name)
