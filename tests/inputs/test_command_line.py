"""Untidy tables through the command line: the same voltages as clean ones, or a refusal that says why."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import dssrecon
from tests.support import CONTRACTS, cli, head_frame, write_case

HEAD = head_frame(start="2024-05-20")
P, Q, TIME = HEAD.p_kw, HEAD.q_kvar, HEAD.time
HOUR = pd.Timedelta("1h")


def text(frame=HEAD, **dialect):
    return frame.to_csv(index=False, lineterminator="\n", **dialect)


def table(**columns):
    return text(pd.DataFrame({"time": TIME} | columns))


def prepared(folder, files):
    case = write_case(folder, head=HEAD)
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return case


def run(folder, files, *options):
    case = prepared(folder, files)
    return cli("run", case, "--out", folder / "out", "--method", "paper", "--no-report", *options)


def volts(folder):
    return pd.read_parquet(folder / "out" / "voltages.parquet").vm_volt


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    assert run(folder, {}).exit_code == 0
    return volts(folder)


HEADS = {
    "mark": [text().encode("utf-8-sig")],
    "utf-16 and tabs": [text(sep="\t").encode("utf-16")],
    "windows-1252 and decimal commas": [("Medição\n" + text(sep=";", decimal=",")).encode("cp1252")],
    "titles, blanks and totals": ["Export,1\n" * 14 + text().replace("\n", "\n\n") + "Total,432,151\n"],
    "headers": [" TIME ,P (kW),Q [kVAr]\n" + text(header=False)],
    "watts with thousands": [table(**{"P (W)": (P * 1000).map("{:,.1f}".format), "q_kvar": Q})],
    "megawatts": [table(p=P / 1000, q=Q / 1000), "--head-units", "MW"],
    "mapped energy": [table(A=P * 1000, q_kvar=Q), "--head-columns", "p_kw=A", "--head-units", "p_kw=Wh"],
    "registers": [table(p_import_kw=P + 1, p_export_kw=1, q_inductive_kvar=Q + 2, q_capacitive_kvar=2)],
    "running totals": [
        text(pd.DataFrame({"time": [*TIME, TIME.max() + HOUR], "p_kwh": np.r_[7, P].cumsum(), "q_kvar": [*Q, 0]})),
        *("--head-units", "kWh cumulative"),
    ],
    "another feeder's rows": [
        text(pd.concat([HEAD.assign(Feeder="F1"), HEAD.assign(Feeder="F2", p_kw=P + 9)])),
        *("--head-missing", "Feeder=F2"),
    ],
    "reversed": [table(p_kw=-P, q_kvar=-Q), "--reverse-sign", "head"],
    "offsets": [text(date_format="%Y-%m-%dT%H:%M+02:00")],
    "utc": [text(HEAD.assign(time=TIME - 10 * HOUR), date_format="%Y-%m-%dT%H:%MZ"), "--timezone", "Australia/Sydney"],
    "month first": [text(date_format="%m/%d/%Y %I:%M %p")],
    "day first": [text(date_format="06/05/%Y %H:%M"), "--date-order", "day-first"],
    "date and time to 24:00": [text(HEAD.assign(date="20.05.2024", time=[f"{n:02}:00" for n in range(1, 25)]))],
    "end stamps": [text(HEAD.assign(time=TIME + HOUR)), "--stamps", "end"],
    "unsorted and repeated": [text(pd.concat([HEAD[::-1], HEAD[:3]]))],
    "resampled": [text(pd.concat([HEAD, HEAD.assign(time=TIME + HOUR / 2)])), "--resample", "1h"],
}


@pytest.mark.parametrize("form", HEADS)
def test_heads_give_the_clean_voltages(tmp_path, clean, form):
    content, *options = HEADS[form]
    result = run(tmp_path, {"head.csv": content}, *options)
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(volts(tmp_path), clean, atol=1e-4)


def test_one_workbook_and_options_in_the_case_file(tmp_path, clean):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([line.split(",") for line in CONTRACTS.splitlines()]).to_excel(book, header=False, index=False)
        HEAD.to_excel(book, sheet_name="Old", index=False)
        pd.DataFrame({"time": TIME, "Wirk": (-P).map(str), "q_kvar": Q}).to_excel(book, sheet_name="New", index=False)
    case = (
        'network = "Master.dss"\nhead = "book.xlsx"\ncontracts = "book.xlsx"\nreverse_sign = ["head=p"]\n'
        '[sheet]\nhead = "New"\n[head_columns]\np_kw = "Wirk"\n'
    )
    result = run(tmp_path, {"case.toml": case})
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(volts(tmp_path), clean, atol=1e-4)


FAULTS = {
    "date order": ({"head.csv": text(date_format="06/05/%Y %H:%M")}, ["head.csv, row 2", "--date-order"]),
    "decimal mark": ({"head.csv": "time;p_kw\n2024-05-20 00:00;12.345\n"}, ["head.csv, row 2", "--decimal"]),
    "utc": ({"head.csv": text(date_format="%Y-%m-%dT%H:%MZ")}, ["head.csv", "--timezone"]),
    "clashing rows": ({"head.csv": text() + "2024-05-20 03:00,1,1\n"}, ["row 26: repeats the time of row 5"]),
    "stray stamp": ({"head.csv": text() + "1970-01-01 00:00,1,1\n"}, ["row 26", "over a month"]),
    "all at once": (
        {"head.csv": text() + "2024-05-21 00:00,oops,1\n", "contracts.csv": CONTRACTS + "e,Busbr,load,1,\nf,A,x,1,\n"},
        ['head.csv, row 26: p_kw "oops"', "contracts.csv, row 7", '"Busbar"', 'contracts.csv, row 8: kind "x"'],
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named_and_nothing_is_written(tmp_path, fault):
    files, phrases = FAULTS[fault]
    result = run(tmp_path, files)
    assert result.exit_code == 2
    assert [phrase for phrase in phrases if phrase.lower() not in result.stderr.lower()] == []
    assert not (tmp_path / "out").exists()


def test_gaps_are_marked_and_a_head_without_q_runs(tmp_path):
    result = run(tmp_path, {"head.csv": text(HEAD.drop(index=[3, 4], columns="q_kvar"))})
    assert "power factor" in result.stderr
    status = pd.read_csv(tmp_path / "out" / "snapshots.csv").status
    assert (len(status), np.flatnonzero(status != "ok").tolist()) == (24, [3, 4])


@pytest.mark.parametrize(("day", "rows"), [("2024-03-31", 92), ("2024-10-27", 100)])
def test_clock_change_days_come_out_as_they_went_in(tmp_path, day, rows):
    time = pd.date_range(day, periods=rows, freq="15min", tz="Europe/Lisbon").tz_localize(None)
    assert run(tmp_path, {"head.csv": text(pd.DataFrame({"time": time, "p_kw": 20, "q_kvar": 6}))}).exit_code == 0
    assert list(pd.read_csv(tmp_path / "out" / "snapshots.csv", parse_dates=["time"]).time) == list(time)


def test_check_reads_all_four_tables(tmp_path):
    files = {
        "head.csv": table(p_kw=P, q_kvar=Q, v1=402, v2=402, v3=402),
        "Master.dss": prepared(tmp_path, {}).with_name("Master.dss").read_text().replace("=D ", "=007 "),
        "contracts.csv": "Bus;Kind;Capacity (W);Class\n007;Load;27.600,0;Farm\nnowhere;load;1000;\n",
        "sensors.csv": table(bus="007", phase="L2", vm_volt=231).encode("utf-16"),
        "profiles.csv": "Shapes\nHour;Farm\n" + "".join(f"{hour};0,5\n" for hour in range(24)),
    }
    tables = ["--sensors", tmp_path / "sensors.csv", "--profiles", tmp_path / "profiles.csv"]
    result = cli("check", prepared(tmp_path, files), *tables, "--line-to-line", "head", "--skip-unmatched", "--json")
    found = json.loads(result.stdout)
    assert (found["sensors"], found["loads"]["classes"]) == (1, {"farm": 1})
    assert found["loads"]["capacity_kw"] == pytest.approx(27.6)
    assert "1 kW" in result.stderr


FRAMES = {
    "head": HEAD.assign(vm_volt=234.5),
    "contracts": pd.read_csv(io.StringIO(CONTRACTS)),
    "sensors": pd.DataFrame({"time": TIME, "bus": "B", "phase": 2, "vm_volt": 232.25 - P / 20, "p_kw": P / 5}),
    "profiles": pd.DataFrame({"hour": range(24), "residential": 0.25 + np.arange(24) % 7}),
}


def untidy(frame, path):
    frame = frame.rename(columns=lambda name: f" {name.upper()} ")
    body = text(frame, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").replace("\n", "\r\n\r\n")
    path.write_bytes(("Relatório;1\r\n" * 14 + body + "Total;1\r\n").encode("cp1252"))


def as_text_on_a_later_sheet(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Exported on Monday"]}).to_excel(book, sheet_name="About", index=False)
        frame.astype(str).to_excel(book, sheet_name="Data", index=False, startrow=2)


WRITERS = {
    "untidy.csv": untidy,
    "tabs.txt": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "typed.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "text.xlsx": as_text_on_a_later_sheet,
    "typed.parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.fixture(scope="module")
def from_frames(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    dssrecon.run(dssrecon.Case(write_case(folder).with_name("Master.dss"), **FRAMES, report=False), folder / "out")
    return volts(folder)


@pytest.mark.parametrize("form", WRITERS)
def test_all_four_tables_give_what_their_frames_give(tmp_path, from_frames, form):
    options = []
    for name, frame in FRAMES.items():
        WRITERS[form](frame, tmp_path / f"{name}-{form}")
        options += [f"--{name}", tmp_path / f"{name}-{form}"]
    result = cli("run", write_case(tmp_path), *options, "--out", tmp_path / "out", "--no-report")
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(volts(tmp_path), from_frames, atol=1e-4)


def test_unmatched_contracts_are_listed_or_skipped(tmp_path, clean):
    files = {"contracts.csv": CONTRACTS + "e,Busbr,load,3,\nf,Grid,load,4,\n"}
    refused = run(tmp_path, files)
    assert refused.exit_code == 2
    assert all(phrase in refused.stderr for phrase in ("row 7", '"Busbar"', "row 8", "--skip-unmatched"))
    assert "lost 7 kW of load capacity" in run(tmp_path, files, "--skip-unmatched").stderr
    np.testing.assert_allclose(volts(tmp_path), clean, atol=1e-4)


SUBSTATION = {
    "flags": ("", ["--head-units", "W", "--line-to-line", "head", "--resample", "15min"]),
    "case file": ('head_units = "W"\nline_to_line = "head"\nresample = "15min"', []),
}


@pytest.mark.parametrize("way", SUBSTATION)
def test_real_substation_export(tmp_path, shared, way):
    path = shared / "meters" / "substation-30s.csv"
    extra, options = SUBSTATION[way]
    case = write_case(tmp_path, extra=extra)
    result = cli("run", case, "--head", path, *options, "--out", tmp_path / "out", "--no-report")
    assert result.exit_code == 0, result.stderr
    raw = pd.read_csv(path, index_col=0, parse_dates=True).query("v1 > 0").resample("15min").mean()
    busbar = pd.read_parquet(tmp_path / "out" / "voltages.parquet").query("bus == 'Busbar'").groupby("time").vm_volt
    np.testing.assert_allclose(busbar.mean(), raw[["v1", "v2", "v3"]].mean(axis=1) / 3**0.5, atol=0.5)


def test_real_substation_export_asks_for_each_option(tmp_path, shared):
    command = ["check", write_case(tmp_path), "--head", shared / "meters" / "substation-30s.csv"]
    assert "--head-units" in cli(*command).stderr
    assert "unit error" in cli(*command, "--head-units", "kW").stderr
    assert "--line-to-line head" in cli(*command, "--head-units", "W").stderr
