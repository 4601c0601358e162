"""A folder of models, with one table of each kind for them all."""

import gzip
import zipfile

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import dssrecon
from dssrecon.core.case import Case
from dssrecon.fleet import grouping
from dssrecon.fleet.models import find_feeders, match_ids
from dssrecon.fleet.shared_tables import SharedTable, without_feeder_column
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.head import read_head
from dssrecon.inputs.tables import lines, streams
from tests.fleet.fleets import heads, read_table, write_utility
from tests.support import MASTER, cli, write_case

IDS = ["007", "7", "é, north"]


@pytest.fixture
def small_pieces(monkeypatch):
    """So that small tables take the way of large ones."""
    monkeypatch.setattr(lines, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(streams, "_BATCH_CELLS", 60)
    monkeypatch.setattr(grouping, "_HELD_BYTES", 500)
    monkeypatch.setattr(grouping, "_FILES", 2)


def split(source, folder, role="head", ids=IDS, **options):
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    return SharedTable(role, source, options).split(dict.fromkeys(ids, folder / "Master.dss"), scratch)


def as_export(frame, path):
    """A title, a row of units, watts, semicolons and decimal commas, in UTF-16."""
    frame = frame.assign(p_kw=1000 * frame.p_kw)[["time", "p_kw", "q_kvar", "feeder"]]
    rows = frame.to_csv(sep=";", decimal=",", header=False, index=False, date_format="%d.%m.%Y %H:%M")
    text = f"Head meters\n\nTime;P;Q;Feeder ID\n;W;kvar;\n{rows}\n"
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))


def as_nights(frame, path):
    path.mkdir()
    for day, rows in frame.groupby(frame.time.dt.date):
        rows.to_csv(path / f"{day}.csv.gz", index=False)


def as_unlike_nights(frame, path):
    """As a Parquet writer that guesses its types leaves them."""
    path.mkdir()
    frame[:1].assign(note=None).to_parquet(path / "1.parquet", index=False)
    frame[1:50].assign(note=1).iloc[:, ::-1].to_parquet(path / "2.parquet", index=True)
    frame[50:].assign(note=0.5).astype({"time": "datetime64[ms]"}).to_parquet(path / "3.parquet", index=False)


def as_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", frame[:50].to_csv(index=False))
        archive.writestr("b.csv", frame[50:].to_csv(index=False) + frame[:0].to_csv(index=False))


WRITERS = {
    "head.csv": lambda frame, path: frame.to_csv(path, index=False),
    "quoted.csv": lambda frame, path: frame.assign(note='a "b",\nc').iloc[:, ::-1].to_csv(path, index=False, quoting=1),
    "western.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="cp1252"),
    "head.parquet": lambda frame, path: frame.astype({"feeder": "category"}).to_parquet(
        path, row_group_size=40, index=False
    ),
    "partitions": lambda frame, path: frame.to_parquet(path, partition_cols=["feeder"], index=False),
    "head.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "export.txt": as_export,
    "nights": as_nights,
    "unlike": as_unlike_nights,
    "head.zip": as_zip,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_feeder_gets_its_own_rows_from_any_file(tmp_path, small_pieces, name):
    frame = heads(IDS, 30, "2024-05-13")
    WRITERS[name](frame.sample(frac=1, random_state=0), tmp_path / name)
    found = split(tmp_path / name, tmp_path)
    assert (found.warnings, sorted(found.excerpts)) == ([], IDS)
    for feeder, own in frame.groupby("feeder"):
        head = read_head(*found.excerpts[feeder], Case(""))
        assert list(head.timeline.time) == list(own.time)
        assert not [warning for warning in head.warnings if "column" in warning.lower() and "note" not in warning]
        np.testing.assert_allclose([head.p_kw, head.q_kvar], own[["p_kw", "q_kvar"]].T)


def test_a_long_stream_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(grouping, "_HELD_BYTES", 50_000)
    monkeypatch.setattr(grouping, "_FILES", 8)
    start, peaks = pa.total_allocated_bytes(), []

    def batches():
        for first in range(0, 400_000, 1000):
            peaks.append(pa.total_allocated_bytes())
            rows = pa.array(range(first, first + 1000))
            yield pa.record_batch({"row": rows, "code": pa.array(rows.to_numpy() % 200)})

    codes = []
    for code, rows in grouping.grouped(batches(), tmp_path):
        assert np.array_equal(rows["row"], np.arange(code, 400_000, 200))
        peaks.append(pa.total_allocated_bytes())
        codes.append(code)
    assert (sorted(codes), list(tmp_path.iterdir())) == (list(range(200)), [])
    assert max(peaks) - start < 16 * 400_000 / 8


@pytest.mark.parametrize("name", ["head.csv", "head.parquet"])
def test_a_feeder_is_unchanged_by_the_rows_of_others(tmp_path, name):
    digests = []
    for frame in (heads(IDS[:2], 9), heads(IDS, 9)):
        frame.loc[(frame.feeder == "007") & (frame.time.dt.hour == 3), "q_kvar"] = np.nan
        frame.loc[frame.feeder == "7", "p_kw"] += len(frame)
        WRITERS[name](frame, tmp_path / name)
        digests.append({feeder: one.sha256 for feeder, (one,) in split(tmp_path / name, tmp_path).excerpts.items()})
    assert [digests[0][feeder] == digests[1][feeder] for feeder in IDS[:2]] == [True, False]


def test_a_fault_names_its_row_in_the_whole_table_and_spares_the_others(tmp_path):
    text = "Site,bus,capacity_kw\n007,A,5\n\n7,A,6\n007,B,lots\n,C,5\n8,C,5\n007,C,5,5\n"
    (tmp_path / "c.csv").write_text(text)
    options = {"contracts_columns": ("feeder=Site",)}
    found = split(tmp_path / "c.csv", tmp_path, "contracts", **options)
    case = Case("", **without_feeder_column(options))
    bad, good = (read_contracts(*found.excerpts[feeder], case) for feeder in IDS[:2])
    assert sorted(fault.partition(":")[0] for fault in bad.faults) == ["c.csv, row 5", "c.csv, row 8"]
    assert (good.faults, [(row.where, row.capacity_kw) for row in good.rows]) == ((), [("c.csv, row 4", 6)])
    assert found.unmatched == {"": 1, "8": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"time,p_kw\n2024-01-01,1\n", "has no column feeder.*--head-columns feeder=HEADER"),
        (b"feeder id,feeder name,time,p_kw\n", "may each name the feeder"),
        (b"feeder,time,p_kw\nx,2024-01-01,1\n", 'has no row of any model. Its feeders are "x"'),
        (gzip.compress(b"feeder,time,p_kw\n" + b"7,2024-01-01,1\n" * 999)[:-12], "is damaged"),
        (b"PAR1 cut short", "is damaged"),
        (b"", "is empty"),
    ],
    ids=["no column", "two columns", "no match", "gzip", "parquet", "empty"],
)
def test_a_table_that_cannot_be_split_says_why(tmp_path, small_pieces, content, message):
    (tmp_path / "head.csv").write_bytes(content)
    with pytest.raises(dssrecon.InputError, match=message):
        split(tmp_path / "head.csv", tmp_path)


def test_a_row_in_another_letter_case_is_not_lost(tmp_path):
    frame = heads(["mill", "Quay", "quay"], 4)
    frame.loc[0, "feeder"] = "MILL"
    found = split(frame, tmp_path, ids=["north/mill", "Quay", "quay"])
    assert found.warnings == ['the head table: took "MILL" as mill.']
    assert [read_head(*own, Case("")).p_kw[0] for own in found.excerpts.values()] == list(frame.p_kw[[1, 2, 0]])


def test_models_are_found_and_ids_matched(tmp_path):
    files = {
        "007": "007/Master.dss",
        "012": "012/network/Master.dss",
        "lone": "lone/feeder_9.dss",
        "north/Mill": "north/Mill.dss",
        "north/quay": "north/quay.json",
        "south/quay": "south/quay/case.toml",
    }
    others = {"007/old/Master.dss": MASTER, "north/lines.dss": "! New Circuit.x\n", "north/notes.json": "{}"}
    for file, text in (dict.fromkeys(files.values(), MASTER + '"pandapower"') | others).items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text('{"_module": "pandapower.auxiliary"}' if "quay" in file else text)
    feeders, _ = find_feeders(tmp_path, tmp_path / "out", models=True)
    assert feeders == {name: tmp_path / file for name, file in files.items()}
    matched, respelt = match_ids({"7", "12.0", "feeder_9", "MILL", "quay", "south\\quay"}, feeders)
    assert matched == {"007": "7", "012": "12.0", "lone": "feeder_9", "north/Mill": "MILL", "south/quay": "south\\quay"}
    assert '"7" as 007' in respelt
    # A table that keeps leading zeros means another feeder by 12.
    assert match_ids({"007", "12"}, feeders) == ({"007": "007"}, [])


@pytest.fixture(scope="module")
def utility(tmp_path_factory):
    folder = tmp_path_factory.mktemp("utility")
    tables = write_utility(folder, ["007", "north/8", "9"])
    (folder / "models/idle.dss").write_text(MASTER)
    heads(["007", "north/8", "9", "lost"], 6).to_parquet(tables["head"])
    meters = heads(["007"], 6).assign(meter="b", vm_volt=233 + np.arange(6) / 4).drop(columns=["p_kw", "q_kvar"])
    meters.to_csv(folder / "meters.csv.gz", index=False)
    options = [part for role, file in tables.items() for part in (f"--{role}", file)]
    printed = cli(
        "batch",
        folder / "models",
        "--out",
        folder / "out",
        "--jobs",
        1,
        *options,
        "--sensors",
        folder / "meters.csv.gz",
    )
    return folder, tables | {"sensors": folder / "meters.csv.gz"}, meters, printed


def test_a_utility_gives_what_its_cases_would(utility, tmp_path):
    folder, tables, meters, printed = utility
    table = read_table(folder / "out")
    assert (printed.exit_code, dict(table.status)) == (1, {"idle": "failed", "007": "ok", "north/8": "ok", "9": "ok"})
    assert 'head.parquet: has no rows of the feeder "idle"' in table.reason["idle"]
    assert 'the rows of "lost" fit no one model' in printed.stderr
    assert (folder / "out/unmatched.csv").read_text() == "table,feeder,rows\nhead,lost,6\n"
    own = dssrecon.Case.from_file(write_case(tmp_path, head=heads(["007"], 6).drop(columns="feeder")), sensors=meters)
    ours, theirs = dssrecon.Run(folder / "out/007"), dssrecon.run(own)
    pd.testing.assert_frame_equal(ours.voltages(), theirs.voltages())
    assert ours.info["inputs"]["head"]["path"] == str(tables["head"])


def test_the_series_are_one_data_set(utility):
    out = utility[0] / "out"
    series = dssrecon.fleet_dataset(out, "customers")
    expected = {name: dssrecon.Run(out / name).customers().vm_volt.min() for name in ("007", "9", "north/8")}
    assert len(set(expected.values())) == 3
    assert dict(duckdb.from_arrow(series).aggregate("feeder, min(vm_volt)").fetchall()) == expected
    assert series.to_table(filter=ds.field("feeder") == "007")["vm_volt"].to_numpy().min() == expected["007"]


def test_only_the_feeders_whose_rows_changed_are_redone(utility):
    folder, tables, *_ = utility
    head = heads(["007", "north/8", "9"], 6)
    head.loc[head.feeder == "9", "p_kw"] += 1
    head.to_parquet(tables["head"])
    before = read_table(folder / "out").vm_min_pu.dropna()
    fleet = dssrecon.batch(folder / "models", folder / "out", jobs=1, **tables)
    after = read_table(folder / "out").vm_min_pu
    assert (fleet.reused, [name for name in before.index if before[name] != after[name]]) == (2, ["9"])
    assert not (folder / "out/unmatched.csv").exists()


def test_tables_in_the_folder_are_taken_and_a_lost_history_is_named(tmp_path):
    tables, out = write_utility(tmp_path / "all", ["a"]), tmp_path / "out"
    fleet = dssrecon.batch(tmp_path / "all", out, jobs=1, method="paper")
    assert (list(fleet.table.feeder), fleet.ok, fleet.warnings) == (["models/a"], True, ())
    assert dssrecon.Run(out / "models/a").info["inputs"]["contracts"]["sha256"]
    for option in ("inverters", "calibration"):
        with pytest.raises(dssrecon.InputError, match=f"--{option}"):
            dssrecon.batch(tmp_path / "all", out, jobs=1, **{option: "slip"})
    heads(["a"], 6, start="2024-05-07").to_parquet(tables["head"])
    lost, unused = dssrecon.batch(tmp_path / "all", out, jobs=1, method="paper", head=tables["head"]).warnings[::-1]
    assert "models/a start later" in lost
    assert "contracts.csv is not used" in unused
