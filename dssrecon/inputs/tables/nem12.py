"""AEMO's NEM12 file, whose records each hold a day of one channel, as a table with a row for each reading."""

import csv
import re

import numpy as np
import pyarrow as pa

from dssrecon.errors import Faults, InputError
from dssrecon.inputs.tables.cells import Cells, Grid, check_size, from_arrow

_START = re.compile(rb'(?im)\A\s*"?100"?([,;\t])"?NEM1[23]|^"?200"?([,;\t]).*\n"?300"?\2"?\d{8}"?\2')
_HEADERS = ["NMI", "NMISuffix", "UOM", "Interval start", "IntervalValue", "QualityFlag"]
_DAY_MINUTES = 1440


def read_nem12(data: bytes, name: str) -> Grid | None:
    """None if it is another kind of file."""
    if not (start := _START.search(data[:5000])):
        return None
    if start[0].endswith(b"3"):
        raise InputError(f"{name}: is NEM13, which holds no intervals. Ask for the NEM12 file.")
    faults = Faults()
    channel: tuple[str, str, str] | None = None
    count = 0
    channels, rows, starts, values, flags = [], [], [], list[str](), list[str]()
    for row, cells in enumerate(csv.reader(data.decode().split("\n"), delimiter=(start[1] or start[2]).decode()), 1):
        cells = [cell.strip() for cell in cells] + [""] * 9
        if cells[0] == "200":
            sound = cells[8].isdigit() and int(cells[8]) and _DAY_MINUTES % int(cells[8]) == 0
            channel, count = ((cells[1], cells[4], cells[7]), _DAY_MINUTES // int(cells[8])) if sound else (None, 0)
            if not sound:
                faults.append(f'{name}, row {row}: the NEM12 interval length "{cells[8]}" should be 5, 15 or 30.')
        elif cells[0] == "300" and channel:
            held = next(at for at, cell in enumerate([*cells[2:], "A"]) if re.fullmatch(r"[AEFNSV]\d{0,2}", cell))
            if held != count or (day := _day(cells[1])) is None:
                faults.append(f"{name}, row {row}: a NEM12 day needs a date as 20240131, {count} values and a flag.")
                continue
            channels.append(channel)
            rows.append(np.full(count, row))
            starts.append(day + np.arange(count) * np.timedelta64(_DAY_MINUTES // count, "m"))
            values += cells[2 : 2 + count]
            flags += [cells[2 + count][:1]] * count
        elif cells[0] == "400" and flags and cells[1].isdigit() and cells[2].isdigit():
            for interval in range(max(int(cells[1]), 1), min(int(cells[2]), len(rows[-1])) + 1):
                flags[interval - 1 - len(rows[-1])] = cells[3][:1]
    faults.raise_if_any()
    if not values:
        raise InputError(f"{name}: is NEM12, but has no day of readings (a 300 record below a 200).")
    check_size(name, len(values), len(_HEADERS))
    day_of = np.repeat(np.arange(len(rows)), [len(day) for day in rows])
    columns = [Cells(pa.array(texts, pa.string()).take(day_of)) for texts in zip(*channels, strict=True)]
    columns += [from_arrow(pa.array(column)) for column in (np.concatenate(starts), values, flags)]
    return Grid(name, _HEADERS, columns, np.concatenate(rows), ",")


def _day(text: str) -> np.datetime64 | None:
    try:
        return np.datetime64(f"{text[:4]}-{text[4:6]}-{text[6:]}", "s") if len(text) == 8 else None
    except ValueError:
        return None
