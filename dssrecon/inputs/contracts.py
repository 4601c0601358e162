"""The contracts table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import TypeVar, get_args

import numpy as np

from dssrecon.core.arrays import Bools, Floats, Ints
from dssrecon.core.customer import EV
from dssrecon.core.inverters import Inverter, inverter_named
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Contract, Contracts, Kind, Table
from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.tables.headers import BUS_WORDS, METER_ID_WORDS, SUPPLY_POINT_WORDS, Schema, class_name, plain
from dssrecon.inputs.tables.labels import read_buses, read_names, read_phases
from dssrecon.inputs.tables.numbers import read_numbers
from dssrecon.inputs.tables.settings import pairs, settings_for
from dssrecon.inputs.tables.sheet import Sheet, read_sheet

T = TypeVar("T")

_CAPACITY = ("capacity", "contractedpower", "contractedcapacity")
_MOST_BUSES = 2  # of one meter's rows: a home, and its PV
_PV = ("pv", "solar", "solarpv", "photovoltaic")
_PV_SIZE = ("", "capacity", "size", "power", "installed")
_SCHEMA = Schema(
    words={
        "bus": BUS_WORDS,
        "kind": ("kind", "type"),
        "capacity_kw": _CAPACITY,
        "capacity_kva": _CAPACITY,
        "pv_kw": tuple(map("".join, product(("", "installed", "rooftop"), _PV, ("", "system"), _PV_SIZE))),
        "id": ("id", "contractid", "customerid"),
        "meter": METER_ID_WORDS,
        "phases": ("phases", "phase"),
        "class": ("class", "profile"),
        "power_factor": ("powerfactor", "pf", "cosphi"),
        "annual_kwh": ("annual", "annualenergy", "annualconsumption"),
        "inverter": ("inverter", "inverters", "invertermode", "invertersetting"),
    },
    witnesses=("kind", "bus"),
    last_resort={"meter": SUPPLY_POINT_WORDS},
)
_KINDS: Mapping[str, Kind] = {
    **dict.fromkeys(("load", "consumption", "consumer", "demand"), "load"),
    **dict.fromkeys(("pv", "solar", "photovoltaic"), "pv"),
    **dict.fromkeys(("generator", "wind", "chp", "hydro"), "generator"),
    **dict.fromkeys(("storage", "battery", "bess"), "storage"),
}


def read_contracts(table: Table, options: TableOptions) -> Contracts:
    """The sound rows, and the faults of the others. Raises only if the table as a whole is unusable."""
    sheet = read_sheet(table, _SCHEMA, settings_for("contracts", options))
    sheet.require(["bus"], ["capacity_kw", "capacity_kva"])
    buses, kinds = _by_row(*read_buses(sheet)), _kinds(sheet, _words_for_kinds(options))
    phase_sets, phase_codes, phase_b = read_phases(sheet, "phases")
    phases = _by_row(phase_sets, phase_codes)
    ids = _by_row(*read_names(sheet, "id"))
    meters = _meters(sheet, buses)
    classes = _by_row(*read_names(sheet, "class", missing_is_empty=True))
    capacity_kw, pv_kw, power_factor, annual_kwh = _numbers(sheet)
    inverters = _inverters(sheet, (np.array(kinds) != "load") | (pv_kw > 0))
    rows = [
        Contract(
            where=sheet.where(row),
            bus=buses[row],
            kind=kinds[row],
            capacity_kw=float(capacity_kw[row]),
            id=ids[row] or None,
            phases=phases[row] or None,
            profile=class_name(classes[row]) or None,
            power_factor=None if np.isnan(power_factor[row]) else float(power_factor[row]),
            annual_kwh=None if np.isnan(annual_kwh[row]) else float(annual_kwh[row]),
            meter=meters[row] or None,
            inverter=inverters[row],
        )
        for row in np.flatnonzero(~sheet.faulty).tolist()
    ]
    written = set(read_names(sheet, "phases", missing_is_empty=True)[0]) - {""}
    if written and written <= {"1", "3"} and len(rows) >= (4 if len(written) == 2 else 8):
        sheet.warnings.append(
            f"{sheet.name}: phases holds only {' and '.join(sorted(written))}, read as the phase that each customer "
            "is on. If they count the phases, write 123 for three, and the phase itself for one."
        )
    for name, values in (("capacity", capacity_kw), ("annual energy", annual_kwh)):
        if (zero := (values == 0) & (np.array(kinds) == "load") & ~sheet.faulty).any():
            sheet.warnings.append(
                f"{sheet.where_all(zero)}: the {name} is zero, so next to no load is put there. If it is unknown, "
                f"{'give a likely one' if name == 'capacity' else 'leave it empty'}."
            )
    if (idle := (power_factor < 1) & (np.array(kinds) != "load") & [not one for one in inverters]).any():
        sheet.warnings.append(
            f"{sheet.where_all(idle)}: power_factor is for loads, and has no effect on generation. Put it in a column "
            'inverter, as "0.95 absorbing" or "0.95 injecting".'
        )
    pv_kw = pv_kw[~sheet.faulty]
    if (pv_kw > 0).any() and "pv" in kinds:
        sheet.warnings.append(
            f'{sheet.name}: has rows of PV, so column "{sheet.columns["pv_kw"].header}" was not used.'
        )
        pv_kw[:] = 0
    kept = _without_copies(sheet, rows)
    roofs = [
        replace(rows[at], kind="pv", capacity_kw=float(pv_kw[at]), profile=None, power_factor=None, annual_kwh=None)
        for at in kept
        if pv_kw[at] > 0
    ]
    own = [replace(rows[at], inverter=None) if rows[at].kind == "load" else rows[at] for at in kept]
    return Contracts((*own, *roofs), tuple(sheet.faults), tuple(sheet.warnings), phase_b)


def other_columns(table: Table, options: TableOptions) -> dict[str, dict[str, str]]:
    """By a contract's `where`, the cells of the columns that are none of ours."""
    sheet = read_sheet(table, _SCHEMA, settings_for("contracts", options))
    return {
        sheet.where(row): {column.header: column.cells.at(row) for column in sheet.spare if column.header}
        for row in range(len(sheet.rows))
    }


def _by_row(values: list[T], codes: Ints) -> list[T]:
    return [values[code] for code in codes.tolist()]


def _meters(sheet: Sheet, buses: list[str]) -> list[str]:
    """A column called meter may give its type. One name on many buses is no meter's own."""
    meters = _by_row(*read_names(sheet, "meter", missing_is_empty=True))
    spread = Counter(meter for meter, _ in set(zip(meters, buses, strict=True)) if meter)
    if common := sorted(meter for meter, count in spread.items() if count > _MOST_BUSES):
        sheet.warnings.append(
            f'{sheet.name}: "{sheet.columns["meter"].header}" says {listing(common)} on many buses, so that was not '
            "taken as a meter's name."
        )
    return ["" if spread[meter] > _MOST_BUSES else meter for meter in meters]


def _inverters(sheet: Sheet, generates: Bools) -> list[Inverter | None]:
    texts, codes = read_names(sheet, "inverter", missing_is_empty=True)
    found: list[Inverter | None] = [None] * len(texts)
    for code in np.unique(codes[generates]).tolist():
        with sheet.faults.gather():
            where = sheet.where_all(generates & (codes == code))
            found[code] = inverter_named(texts[code], where) if texts[code] else None
    if any(texts) and not any(found) and not sheet.faults:
        sheet.warnings.append(
            f"{sheet.name}: only loads name an inverter, so it has no effect. Put it on the PV's rows."
        )
    return _by_row(found, codes)


def _words_for_kinds(options: TableOptions) -> dict[str, Kind]:
    own = pairs(options.contracts_kinds)
    if bad := [f"{word}={kind}".lstrip("=") for word, kind in own if not word or kind.lower() not in _KINDS]:
        raise InputError(
            f'--contracts-kinds: "{given}" should be WORD=load, pv, generator or storage.' for given in bad
        )
    return {**_KINDS, **{plain(word).rstrip("."): _KINDS[kind.lower()] for word, kind in own}}


def _kinds(sheet: Sheet, known: Mapping[str, Kind]) -> list[Kind]:
    """Those of faulty rows mean nothing."""
    if "kind" not in sheet.columns:
        return _all_loads(sheet, known)
    cells, codes = read_names(sheet, "kind")
    kinds = _by_row([plain(cell).rstrip(".") for cell in cells], codes)

    def cause(row: int) -> str:
        if kinds[row] == EV:
            return f"{sheet.cell('kind', row)} is a class. Give a car charger the kind load, and the class {EV}."
        hint = (
            did_you_mean(kinds[row], get_args(Kind)) or " --contracts-kinds WORD=load or WORD=pv names a word of yours."
        )
        return f"{sheet.cell('kind', row)} should be load, pv, generator or storage.{hint if kinds[row] else ''}"

    sheet.refuse(np.array([kind not in known for kind in kinds]), cause)
    return [known.get(kind, "load") for kind in kinds]


def _all_loads(sheet: Sheet, known: Mapping[str, Kind]) -> list[Kind]:
    for column in sheet.spare:
        if "pv" in (known.get(plain(word)) for word in column.cells.words()):
            sheet.faults.append(
                f'{sheet.name}: has no column kind, but "{column.header}" names PV. If it gives each row\'s kind, '
                f'say so with --contracts-columns "kind={column.header}".'
            )
    if "pv_kw" not in sheet.columns:
        sheet.warnings.append(
            f"{sheet.name}: has no column kind, so every row was taken as a load. If a column gives each customer's "
            "PV, name it with --contracts-columns pv_kw=HEADER."
        )
    return ["load"] * len(sheet.rows)


def _numbers(sheet: Sheet) -> tuple[Floats, Floats, Floats, Floats]:
    """Capacity, that of the customer's PV, power factor and annual energy."""
    names = ("capacity_kw", "capacity_kva", "pv_kw", "power_factor", "annual_kwh")
    faulty = sheet.faulty.copy()
    sheet.faulty[:] = False
    values = read_numbers(sheet, names)
    unreadable = sheet.faulty.copy()
    sheet.faulty[faulty] = True
    kw, kva, pv_kw, power_factor, annual_kwh = (values.get(name, np.full(len(faulty), np.nan)) for name in names)

    def refuse(name: str, rows: Bools, cause: str) -> None:
        sheet.refuse(rows, lambda row: f"{sheet.cell(name, row)} {cause}")

    capacity = np.where(np.isnan(kw), kva, kw)
    sheet.refuse(np.isnan(capacity) & ~unreadable, lambda _: "the capacity is missing.")
    refuse("capacity_kw", kw < 0, "is negative. Load and PV are both positive.")
    refuse("capacity_kva", kva < 0, "is negative. Load and PV are both positive.")
    refuse("pv_kw", pv_kw < 0, "is negative. Load and PV are both positive.")
    refuse("power_factor", (power_factor <= 0) | (power_factor > 1), "should be above 0 and at most 1.")
    refuse("annual_kwh", annual_kwh < 0, "is negative.")
    return capacity, pv_kw, power_factor, annual_kwh


def _without_copies(sheet: Sheet, rows: list[Contract]) -> list[int]:
    """Which to keep. Rows that are alike may be neighbours; with the same id too, they are one contract."""
    numbers = np.flatnonzero(~sheet.faulty).tolist()
    seen: set[Contract] = set()
    ids: set[tuple[object, ...]] = set()
    kept, copies, shared = [], [], []
    for at, (number, row) in enumerate(zip(numbers, rows, strict=True)):
        same, key = replace(row, where=""), (row.id, row.kind, row.phases)
        if row.id and same in seen:
            copies.append(number)
            continue
        if row.id and key in ids:
            shared.append(number)
        seen.add(same)
        ids.add(key)
        kept.append(at)
    if copies:
        sheet.warnings.append(f"{sheet.where_all(np.array(copies))}: repeated, id and all, and counted once.")
    if shared:
        sheet.warnings.append(f"{sheet.where_all(np.array(shared))}: has an earlier row's id. Both were counted.")
    return kept
