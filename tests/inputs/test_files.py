"""One head table, saved in every way that people save it."""

import datetime as dt
import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.head import read_head
from dssrecon.inputs.tables import cells as grid
from dssrecon.inputs.tables import files

HEADER = "time,p_kw,q_kvar\n"
ROWS = "2024-05-20 00:00,1234.5,2\n2024-05-20 00:15,-7.25,3.5\n2024-05-20 00:30,8,4\n"
CLEAN = HEADER + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TIME = pd.date_range("2024-05-20", periods=3, freq="15min")
FRAME = pd.DataFrame({"time": TIME, "p_kw": [1234.5, -7.25, 8], "q_kvar": [2, 3.5, 4]})


def check(table, **options):
    head = read_head(table, TableOptions(**options))
    assert list(head.timeline.time) == list(TIME)
    np.testing.assert_allclose(head.p_kw, FRAME.p_kw)
    np.testing.assert_allclose(head.q_kvar, FRAME.q_kvar)
    return head


FORMS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": ("Posto de transformação\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "bars": CLEAN.replace(",", "|"),
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace(",-", ",\u2212"),
    "unit in a cell": CLEAN.replace("7.25", "7.25 kW"),
    "spaces and quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "titles": 'sep=;\nDate;2024-06-01\n"Two\nlines"\n' + "Meter, the first;12\n" * 14 + "\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "totals": CLEAN + "Total,1235.25,9.5\nAverage,411.75,3.2\nExported on 2024-06-01\n",
    "totals without a label": CLEAN + ",1235.25,9.5\n",
    "subtotal": CLEAN.replace("3.5\n", "3.5\nSubtotal,1227.25,5.5\n"),
    "joined files": CLEAN.replace("3.5\n", "3.5\n" + HEADER),
    "trailing separators": HEADER + ROWS.replace("\n", ",\n"),
    "words": " Timestamp ,Active Power (kW),REACTIVE  POWER [kVAr]\n" + ROWS,
    "short words": "Time,P kW,QkVAr\n" + ROWS,
    "row of units": "time,P,Q\n,[kW],[kvar]\n" + ROWS,
    "separator and space in a quoted cell": CLEAN.replace("\n", ', "a, ""b"", c"\n'),
    "column of units": "time,P,Q,Unit P,Unit Q\n" + ROWS.replace("\n", ",kW,kvar\n"),
    "unnamed index": ",p_kw,q_kvar\n" + ROWS,
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(saved, form):
    check(saved(FORMS[form]))


def test_clean_file_gives_no_warning(saved):
    assert check(saved(CLEAN)).warnings == ()


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.set_index("time").rename_axis(None),
        FRAME.set_index("time").to_period("15min"),
        FRAME.iloc[[2, 0, 1]],
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.astype({"time": "datetime64[s]", "p_kw": "float32", "q_kvar": "category"}),
        FRAME.assign(date=TIME.date, time=TIME.time),
        FRAME.assign(date=TIME.normalize(), time=TIME - TIME.normalize()),
    ],
)
def test_frames_are_read_and_left_alone(frame):
    before = frame.copy()
    head = check(frame)
    head.p_kw[:] = 0
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("time").rename_axis(None)])
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "head.parquet")
    check(tmp_path / "head.parquet")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SHEET = [["Report"], [], list(FRAME), *FRAME.to_numpy().tolist()]


def test_excel_finds_its_sheet_and_numbers_stored_as_text(tmp_path):
    rows = [*SHEET[:3], [TIME[0], "1.234,5", 2], [TIME[1] - dt.timedelta(milliseconds=3), -7.25, "3,5"], SHEET[-1]]
    check(workbook(tmp_path / "h.xlsx", Notes=[["Written", "by", "the", "logger"]], Data=rows))


def test_excel_sheets_alike_need_a_choice(tmp_path):
    path = workbook(tmp_path / "h.xlsx", April=SHEET[:4], May=SHEET)
    with pytest.raises(InputError, match=r"April, May.*--sheet"):
        check(path)
    with pytest.raises(InputError, match='Did you mean "May"'):
        check(path, sheet=("Mai",))
    check(path, sheet=("April", "head=may"))


def test_excel_date_and_time_columns_up_to_24(tmp_path):
    day = dt.datetime(2024, 5, 20)
    rows = [["Date", "Time", "kW"], [day, dt.time(23, 45), 1], [day, dt.timedelta(days=1), 2]]
    head = read_head(workbook(tmp_path / "h.xlsx", Data=rows), TableOptions())
    assert [str(time) for time in head.timeline.time] == ["2024-05-20 23:30:00", "2024-05-20 23:45:00"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        ("when,load\n1,2\n", r'no column time\..*"when", "load".*--head-columns'),
        ("Date,00:30,01:00,01:30\n2024-05-20,1,2,3\n", "a day in each row, but does not say the unit"),
        (CLEAN.replace("7.25", "7,25"), "row 3: more cells"),
        (CLEAN.replace("-7.25", '"-7.25'), "row 3: a quote is left open"),
        (CLEAN.replace("q_kvar", "P_KW"), "could each be p_kw"),
        (CLEAN.replace("p_kw", "p"), "does not say its unit.*--head-units"),
        (CLEAN.replace("p_kw", "p_kw (W)"), "gives two units"),
        (CLEAN.replace("p_kw", "p_kw (x10)"), '"x10" where a unit should be'),
        (CLEAN.replace("7.25", "7.25 W"), 'row 3: p_kw "-7.25 W" is not a number'),
        (CLEAN.replace("7.25", "7.25²"), "row 3: .* is not a number"),
        (CLEAN.replace("7.25", "inf"), "row 3: .* not a usable number"),
        ("Title\n\n" + HEADER + "\n" + ROWS.replace("7.25", "x"), "row 6: p_kw"),
        (EUROPEAN.replace("7,25", "7.25"), "row 3: .* decimal comma"),
        ("time;p_kw\n2024-05-20 00:00;1.234\n", 'row 2: p_kw "1.234" may have.*--decimal'),
        ('time,p_kw\n2024-05-20 00:00,"1,234"\n', "--decimal"),
        (("Подстанция\n" + CLEAN).encode("cp1251"), "row 1: .*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "is damaged"),
        (b"\xd0\xcf\x11\xe0 old", r"Save it as \.xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(saved, content, message):
    with pytest.raises(InputError, match=r"table\.csv.*" + message):
        check(saved(content))


def test_a_row_of_data_is_not_taken_for_the_header(saved):
    with pytest.raises(InputError, match="has no header"):
        check(saved(ROWS), head_columns=("time=#1", "p_kw=#2"))


def test_options_settle_doubts(saved):
    check(saved(("Подстанция\n" + CLEAN).encode("cp1251")), encoding=("cp1251",))
    path = saved("time;p_kw\n2024-05-20 00:00;1.234\n")
    assert read_head(path, TableOptions(decimal=("point",))).p_kw[0] == 1.234
    assert read_head(path, TableOptions(decimal=("point", "head=comma"))).p_kw[0] == 1234


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "Europe/Lisboa"}, 'Did you mean "Europe/Lisbon"'),
        ({"decimal": ("dot",)}, "point or comma"),
        ({"sheet": ("heads=A",)}, "not a table"),
        ({"reverse_sign": ("contracts",)}, "head or sensors"),
        ({"head_columns": ("p_kW1=q_kvar",)}, "not one of our columns"),
        ({"head_columns": ("p_kw=power",)}, 'no column "power"'),
        ({"head_units": ("p_kw=V",)}, "not a unit of p_kw"),
        ({"head_units": ("kVA",)}, "no column .* kVA"),
        ({"encoding": ("klingon",)}, "not a text encoding"),
        ({"resample": "15"}, "--resample"),
        ({"resample": "5min"}, "would invent"),
    ],
)
def test_bad_options(saved, options, message):
    with pytest.raises(InputError, match=message):
        check(saved(CLEAN), **options)


def test_what_is_left_out_is_said(saved):
    text = "time,p_kw,q_kvr,note\n2024-05-20 00:00,1,2,fine\n2024-05-20 00:15,3\nTotal,4,2,\n"
    total, short, unused = read_head(saved(text), TableOptions()).warnings
    assert "row 4: left out as a total" in total
    assert "row 3: fewer cells" in short
    assert 'the column "q_kvr".' in unused


def test_limits(saved, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        check(tmp_path / "none.csv")
    with pytest.raises(InputError, match="not a file"):
        check(tmp_path)
    with pytest.raises(InputError, match="limit of 20,000"):
        check(saved("time,p_kw" + ",x" * 20_000 + "\n" + ROWS))
    monkeypatch.setattr(grid, "MAX_CELLS", 8)
    with pytest.raises(InputError, match="limit of 8 cells"):
        check(FRAME)
    monkeypatch.setattr(grid, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        check(saved(CLEAN))
    monkeypatch.setattr(files, "MAX_BYTES", 10)
    with pytest.raises(InputError, match=r"limit of .* MB"):
        check(saved(CLEAN))


def test_csv_needs_no_excel_library(saved):
    code = (
        "import sys; from dssrecon.inputs import head; from dssrecon.core import parameters as options; "
        "head.read_head(sys.argv[1], options.TableOptions()); sys.exit('openpyxl' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, saved(CLEAN)], check=False).returncode == 0
