"""The rows of a pandapower network, checked as they are read, and how its buses are connected."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from dssrecon.backends.pandapower.model.tables import names
from dssrecon.core.graph import Graph
from dssrecon.core.grid import Notes
from dssrecon.core.model import Net
from dssrecon.errors import InputError

_BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}
_SWITCH_TYPES = {"l": "line", "t": "trafo"}
# The tables of elements that we read, or that a power flow does not.
_KNOWN_TABLES = {
    *("bus", "line", "impedance", "trafo", "ext_grid", "gen", "shunt", "ward", "controller", "protection"),
    *("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
}
_UNSUPPORTED_OPTIONS = ("consider_line_temperature", "tdpf", "distributed_slack", "enforce_p_lims", "enforce_q_lims")


@dataclass(frozen=True)
class Row:
    """A bad cell is noted in `faults` and read as 1, so that the rest can be checked too."""

    table: str
    id: str  # its index
    name: str
    cells: dict[str, Any]
    faults: dict[str, None]

    @property
    def key(self) -> str:
        return f"{self.table}.{self.id}"

    @property
    def label(self) -> str:
        return f"{self.table} {self.id}" + (f' ("{self.name}")' if self.name != self.id else "")

    def has(self, *columns: str) -> bool:
        return not any(pd.isna(self.cells.get(column)) is True for column in columns)

    def text(self, column: str) -> str:
        return str(self.cells[column]) if self.has(column) else ""

    def flag(self, column: str, *, default: bool = True) -> bool:
        return bool(self.cells[column]) if self.has(column) else default

    def number(self, column: str, default: float | None = None) -> float:
        if not self.has(column):
            return self.fault(f"{column} is missing") if default is None else default
        try:
            value = float(self.cells[column])
        except (TypeError, ValueError):
            return self.fault(f"{column} is not a number")
        if math.isfinite(value):
            return value
        return self.fault(f"{column} is infinite") if default is None else default

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        return value if value > 0 else self.fault(f"{column} must be above zero, but is {value:g}")

    def pair(self, real: str, imaginary: str) -> complex:
        """Two columns that count as zero where a net has none."""
        return complex(*(self.number(column, 0.0) for column in (real, imaginary)))

    def fault(self, cause: str) -> float:
        self.faults[f"{self.label}: {cause}."] = None
        return 1.0


@dataclass
class Reading:
    net: Net
    balanced: bool
    notes: Notes = field(default_factory=Notes)
    fused: dict[str, str] = field(default_factory=dict)
    live: set[str] = field(default_factory=set)
    buses: dict[str, Row] = field(default_factory=dict)
    opened: set[tuple[str, str]] = field(default_factory=set)  # an element's key, and a bus
    faults: dict[str, None] = field(default_factory=dict)

    def rows(self, table: str) -> list[Row]:
        frame = self.net.get(table)
        if frame is None or frame.empty:
            return []
        if not frame.index.is_unique:
            raise InputError(f"The {table} table has rows that share an index.")
        named = zip(names(frame).items(), frame.to_dict("records"), strict=True)
        return [Row(table, str(index), name, cells, self.faults) for (index, name), cells in named]

    def usable(self, table: str, read: Callable[["Reading", Row], object]) -> Iterator[Row]:
        """All rows but those that are switched off and that `read` finds fault with."""
        for row in self.rows(table):
            trial = replace(row, faults={})
            if not row.flag("in_service"):
                read(replace(self, notes=Notes()), trial)
            if trial.faults:
                self.notes.warn("Elements that are out of service and have bad data are left out", row.label)
            else:
                yield row

    def slack_rows(self) -> Iterator[Row]:
        yield from self.rows("ext_grid")
        yield from (row for row in self.rows("gen") if row.flag("slack", default=False))

    def option(self, name: str, default: Any) -> Any:
        return self.net.get("user_pf_options", {}).get(name, default)

    def own_buses(self, row: Row) -> list[str]:
        """Before any fusing."""
        found = [str(int(row.number(column))) for column in _BUS_COLUMNS.get(row.table, ("bus",))]
        for bus in found:
            if bus not in self.buses:
                row.fault(f"there is no bus {bus}")
        return [bus if bus in self.buses else next(iter(self.buses)) for bus in found]

    def bus(self, row: Row) -> str:
        bus = self.own_buses(row)[0]
        return self.fused.get(bus, bus)

    def ends(self, row: Row) -> tuple[str, str]:
        first, second = (self.fused.get(bus, bus) for bus in self.own_buses(row))
        return first, second

    def kv(self, bus: str) -> float:
        return self.buses[bus].positive("vn_kv")

    def in_service(self, row: Row) -> bool:
        """With all of its buses."""
        return row.flag("in_service") and all(self.buses[bus].flag("in_service") for bus in self.own_buses(row))

    def closed(self, row: Row) -> tuple[bool, bool]:
        first, second = (
            (row.key, bus) not in self.opened and self.buses[bus].flag("in_service") for bus in self.own_buses(row)
        )
        if self.option("neglect_open_switch_branches", False):
            return first and second, first and second
        return first, second

    def step(self, table: str, row: Row, column: str) -> Row:
        """The row of a characteristic table at which an element stands."""
        wanted = row.number("id_characteristic_table"), row.number(column)
        for step in self.rows(table):
            if (step.number("id_characteristic"), step.number("step")) == wanted:
                return step
        raise InputError(f"{row.label}: {table} has no step {wanted[1]:g} of characteristic {wanted[0]:g}.")

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(self.faults)


def start_reading(net: Net, *, balanced: bool) -> Reading:
    reading = Reading(net, balanced)
    reading.buses = {row.id: row for row in reading.rows("bus")}
    if not reading.buses:
        raise InputError("The network has no buses.")
    _refuse_unknown(reading)
    _trace(reading)
    return reading


def _refuse_unknown(reading: Reading) -> None:
    for table, frame in reading.net.items():
        is_element = isinstance(frame, pd.DataFrame) and "in_service" in frame and not table.startswith("_")
        if is_element and table not in _KNOWN_TABLES:
            for row in reading.rows(table):
                if row.flag("in_service"):
                    reading.notes.refuse("The converter has no model of these elements", row.label)
                else:
                    reading.notes.warn("Elements that are out of service and have no model are left out", row.label)
    for row in reading.rows("controller"):
        if row.flag("in_service"):
            reading.notes.warn("Controllers are left out, so taps and set points stay as they are", row.label)
    for option in _UNSUPPORTED_OPTIONS:
        if reading.option(option, False):
            reading.notes.refuse("The net's user_pf_options change the model in a way that OpenDSS cannot", option)


def _trace(reading: Reading) -> None:
    """Find the open ends, the buses that closed switches fuse, and the buses that a source reaches."""
    fusing, joining = [], []
    for row in reading.rows("switch"):
        kind = row.text("et")
        if kind in _SWITCH_TYPES and not row.flag("closed"):
            reading.opened.add((f"{_SWITCH_TYPES[kind]}.{int(row.number('element'))}", str(int(row.number("bus")))))
        elif kind == "b" and row.flag("closed") and reading.in_service(row):
            joining.append(reading.own_buses(row))
            if row.number("z_ohm", 0.0) <= 0:
                fusing.append(joining[-1])
                if len(set(map(reading.kv, joining[-1]))) > 1:
                    reading.notes.refuse("These switches join buses of different nominal voltages", row.label)
    graph = Graph(fusing)
    for bus in reading.buses:
        if bus not in reading.fused:
            reading.fused |= dict.fromkeys(sorted(graph.reach([bus]) - {bus}), bus)
    for bus in reading.fused:
        reading.notes.warn(
            "Buses joined by a closed switch become one. These lose their own name", reading.buses[bus].label
        )

    for table in ("line", "impedance", "trafo"):
        rows = reading.rows(table)
        joining += [reading.own_buses(row) for row in rows if reading.in_service(row) and all(reading.closed(row))]
    reading.live = Graph(joining).reach(reading.bus(row) for row in reading.slack_rows() if reading.in_service(row))
    if not reading.live:
        raise InputError("The network has no external grid or slack generator in service.")
