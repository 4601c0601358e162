"""The same command, night after night."""

import json
import os

import pytest

import dssrecon
from dssrecon.results.provenance import file_sha256
from tests.fleet.fleets import night, pretend_version, visits, write_fleet
from tests.support import MASTER, head_frame, write_case

SHAPE = "New LoadShape.day Npts=2 Interval=12 Mult=(file=day.csv)\n"


def redone(cases, out, names, **options):
    """The feeders that a batch solves, and its result."""
    before = {name: len(visits(cases / name)) for name in names}
    fleet = dssrecon.batch(cases, out, jobs=1, **options)
    return {name for name in names if len(visits(cases / name)) > before[name]}, fleet


def edit(file, old, new):
    """Keeps the date, as some copying tools do."""
    status, text = file.stat(), file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_only_what_changed_is_redone(tmp_path, out):
    changed = {"head", "contracts", "redirected", "shape", "common", "parameter", "cut short", "deleted", "replaced"}
    names = sorted(changed | {"same", "touched", "commented", "head/inner"})
    cases = write_fleet(tmp_path / "cases", names)
    for name in names:
        (cases / name / "Master.dss").write_text("Redirect Outer.dss\n")
        (cases / name / "Outer.dss").write_text(f"Redirect Inner.dss\n{SHAPE}")
        (cases / name / "Inner.dss").write_text(MASTER)
        (cases / name / "day.csv").write_text("1\n2\n")
    (tmp_path / "Common.dss").write_text(MASTER)
    (cases / "common/Inner.dss").write_text("Redirect ../../Common.dss\n")
    done, first = redone(cases, out, names)
    assert done == set(names)

    head_frame(7).to_csv(cases / "head/head.csv", index=False)
    edit(cases / "contracts/contracts.csv", "10.35", "20.35")
    edit(cases / "redirected/Inner.dss", "length=0.12", "length=0.52")
    edit(cases / "shape/day.csv", "2", "3")
    edit(tmp_path / "Common.dss", "pu=1.02", "pu=1.03")
    edit(cases / "parameter/case.toml", "method", "source_pu = 1.0\nmethod")
    (out / "cut short/voltages.parquet").write_bytes(b"PAR1")
    (out / "deleted/limits.csv").unlink()
    dssrecon.run(cases / "parameter/case.toml", out / "replaced", force=True)
    edit(cases / "commented/case.toml", "method", "# Checked in May.\nmethod")
    for file in (cases / "touched").iterdir():
        os.utime(file, (0, 0))
    (out / "head/notes.txt").write_text("mine")
    done, second = redone(cases, out, names)
    assert (done, second.reused, second.ok) == (changed, 4, True)
    assert (out / "head/notes.txt").read_text() == "mine"

    before, after = (fleet.table.set_index("feeder").vm_min_pu for fleet in (first, second))
    moved = {"head", "contracts", "redirected", "common", "parameter"}
    assert {name for name in names if before[name] != after[name]} == moved
    for name in names:
        assert dssrecon.Run(out / name).summary["lowest_voltage"]["vm_pu"] == after[name]


def test_an_option_a_new_version_or_force_redoes_all(tmp_path, out, monkeypatch):
    names = {"a", "b"}
    cases = write_fleet(tmp_path / "cases", sorted(names))
    redone(cases, out, names)
    assert redone(cases, out, names, keep="summaries")[0] == names
    assert not (out / "a/voltages.parquet").exists()
    assert redone(cases, out, names, keep="summaries", force=True)[0] == names

    pretend_version(tmp_path, monkeypatch)
    assert redone(cases, out, names, keep="summaries")[0] == names
    assert redone(cases.rename(tmp_path / "moved"), out.rename(tmp_path / "too"), names, keep="summaries")[0] == set()


def test_the_folder_of_an_earlier_release_is_brought_up_to_date(tmp_path, out):
    case = write_case(tmp_path / "lane", extra='method = "paper"')
    folder = dssrecon.run(case, out / "lane").folder
    sizes = {file.name: file.stat().st_size for file in folder.iterdir()}
    receipt = {"inputs": "0" * 64, "run": file_sha256(folder / "run.json"), "sizes": sizes, "row": {"status": "ok"}}
    (folder / ".receipt.json").write_text(json.dumps(receipt))
    assert [night(case, out).reused for _ in range(2)] == [False, True]
    assert dssrecon.Run(folder).ok


def test_last_nights_result_never_passes_for_tonights(tmp_path, out):
    cases = write_fleet(tmp_path / "cases", ["broken", "broken/inner", "retired"])
    dssrecon.batch(cases, out, jobs=1)
    head = (cases / "broken/head.csv").rename(tmp_path / "head.csv")
    (cases / "retired/case.toml").unlink()
    fleet = dssrecon.batch(cases, out, jobs=1)
    assert dict(zip(fleet.table.feeder, fleet.table.status, strict=True)) == {"broken": "failed", "broken/inner": "ok"}
    assert fleet.warnings == ("These results have no case any more, and are left out of fleet.csv: retired.",)
    with pytest.raises(dssrecon.InputError, match="not a run folder"):
        dssrecon.Run(out / "broken")
    assert dssrecon.Run(out / ".stale/broken").ok

    head.rename(cases / "broken/head.csv")
    assert dssrecon.batch(cases, out, jobs=1).summary["ok"] == 2
    assert not (out / ".stale").exists()
