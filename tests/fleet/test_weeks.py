"""Only the new and the changed weeks are solved."""

import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dssrecon
from dssrecon.cache import digest
from dssrecon.fleet import store
from dssrecon.fleet.job import Job
from dssrecon.fleet.weeks import History, Outline, Solved, Week, standing
from dssrecon.fleet.work import attend
from dssrecon.pipeline import Pipeline
from dssrecon.results.run import SERIES
from tests.fleet.fleets import night
from tests.support import CONTRACTS, MASTER, head_frame, write_case

WEEK = 168


def readings(days, step="1h", start="2024-05-06"):
    """The first days of one long series, with a gap in its first week."""
    per_day = pd.Timedelta("1D") // pd.Timedelta(step)
    head = head_frame(days * per_day, step, start)
    head[["p_kw", "q_kvar"]] *= np.random.default_rng(0).lognormal(0, 0.2, (len(head), 2))
    return head.drop(range(30, 33)).round(3)


@pytest.fixture
def solved(monkeypatch):
    """The snapshots that have gone through both stages."""
    rows, solve = [], Pipeline.solve
    monkeypatch.setattr(Pipeline, "solve", lambda self, own: rows.extend(own.tolist()) or solve(self, own))
    return rows


def assert_same_tables(ours, theirs, atol=1e-4):
    names = [file.name for file in theirs.folder.iterdir() if file.suffix in (".csv", ".parquet")]
    assert len(names) >= 4
    for name in names:
        read = pd.read_csv if name.endswith(".csv") else pd.read_parquet
        pd.testing.assert_frame_equal(read(ours.folder / name), read(theirs.folder / name), atol=atol, obj=name)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_new_and_corrected_days_give_what_a_full_run_does(tmp_path, out, solved, ending):
    options = f'method = "paper"\nformat = "{ending}"'
    case = write_case(tmp_path / "lane", head=readings(24), extra=options)
    assert not night(case, out).updated

    head = readings(29)
    head.loc[204, ["p_kw", "q_kvar"]] = -5, 0  # the highest voltage of all, in the second week
    solved.clear()
    assert night(write_case(case.parent, head=head, extra=options), out).updated
    assert solved == [*range(WEEK, 2 * WEEK), *range(3 * WEEK, 29 * 24)]
    ours = dssrecon.Run(out / "lane")
    assert ours.info["update"] == {"snapshots_kept": 2 * WEEK, "learned_until": "2024-05-29 23:00:00"}
    assert ours.summary["highest_customer"]["time"] == "2024-05-14 12:00:00"
    assert_same_tables(ours, dssrecon.run(case))

    # The peak is taken back, and so are the last days.
    solved.clear()
    assert night(write_case(case.parent, head=readings(21), extra=options), out).updated
    assert solved == list(range(WEEK, 2 * WEEK))
    assert_same_tables(dssrecon.Run(out / "lane"), dssrecon.run(case))

    solved.clear()
    assert (night(write_case(case.parent, head=readings(21)[::-1], extra=options), out).updated, solved) == (True, [])
    assert_same_tables(dssrecon.Run(out / "lane"), dssrecon.run(case))
    assert dssrecon.report(out / "lane").is_file()


def test_a_mean_across_the_end_of_a_week_and_a_clock_change(tmp_path, out):
    options = 'method = "paper"\nkeep = "summaries"\ntimezone = "Europe/Lisbon"'
    for days in (8, 15):
        head = readings(days, "5min", pd.Timestamp("2024-03-26 00:05", tz="Europe/Lisbon"))
        case = write_case(tmp_path / "lane", head=head, extra=options)
        assert night(case, out).updated == (days == 15)
    assert_same_tables(dssrecon.Run(out / "lane"), dssrecon.run(case))


def test_what_was_learned_is_kept_with_the_notes_on_old_weeks(tmp_path, out):
    head = readings(15)
    truth = dssrecon.run(write_case(tmp_path / "truth", head=head)).customers().query("id != 'd'").dropna()
    meters = truth[["time", "id", "vm_volt"]].rename(columns={"id": "meter"}).reset_index(drop=True)
    meters.vm_volt += np.random.default_rng(1).normal(0, 0.2, len(meters)) + 0.8 * (meters.meter == "b")
    meters.loc[150, "vm_volt"] += 25  # a spike
    runs = []
    for days in (14, 15):
        case = write_case(tmp_path / "lane", head=head[head.index < 24 * days], extra='sensors = "meters.csv"')
        meters[meters.time < head.time.iloc[0] + pd.Timedelta(days=days)].to_csv(
            case.parent / "meters.csv", index=False
        )
        assert night(case, out).updated == (days == 15)
        runs.append(dssrecon.Run(shutil.copytree(out / "lane", tmp_path / str(days))))
    first, second, full = *runs, dssrecon.run(case)
    assert second.info["findings"]["learned"] == first.info["findings"]["learned"] != full.info["findings"]["learned"]
    assert [one["snapshots"] for one in second.info["findings"]["set_aside"] if "jumps" in one["reason"]] == [1]
    pd.testing.assert_frame_equal(second.voltages()[: len(first.voltages())], first.voltages())
    columns = ["vm_volt", "vm_low_volt", "vm_high_volt"]
    ours, theirs = second.customers().dropna(), full.customers().dropna()
    assert (
        (ours[columns] - theirs[columns]).abs().max(axis=1) < 0.2 * (theirs.vm_high_volt - theirs.vm_low_volt)
    ).all()

    # A week that is solved again with what was learned comes out as it did, but for the one changed snapshot.
    head.loc[200, "p_kw"] += 1
    assert night(write_case(case.parent, head=head, extra='sensors = "meters.csv"'), out).updated
    moved = (dssrecon.Run(out / "lane").customers()[columns] - second.customers()[columns]).abs().max(axis=1) > 0.01
    assert list(second.customers().time[moved].unique()) == [head.time[200]]

    # A meter that goes wrong in the new days is not trusted as it was.
    meters.loc[(meters.meter == "c") & (meters.time > head.time[7 * 24]), "vm_volt"] += 8
    meters.to_csv(case.parent / "meters.csv", index=False)
    assert not night(case, out).updated


def test_inverters_go_on_as_they_were_learned(tmp_path, out):
    options = 'inverters = "as4777-a"\nsource_pu = 1.08'
    head = readings(9).assign(q_kvar=lambda one: 0.35 * one.p_kw + 1.5 * one.time.dt.hour.between(7, 18))
    night(case := write_case(tmp_path / "lane", head=head[head.index < 8 * 24], extra=options), out)
    first = dssrecon.Run(out / "lane").injections()
    assert night(write_case(case.parent, head=head, extra=options), out).updated
    ours, full = dssrecon.Run(out / "lane"), dssrecon.run(case)
    assert first.q_kvar[first.kind == "pv"].abs().max() > 0.5
    pd.testing.assert_frame_equal(ours.injections()[: len(first)], first, atol=0.05)
    np.testing.assert_allclose(ours.customers().vm_volt, full.customers().vm_volt, atol=0.3)
    assert ours.generation().energy_kwh[0] == pytest.approx(ours.snapshots().pv_kw.sum())


def test_a_feeder_whose_tap_is_followed_is_redone_whole(tmp_path, out):
    master = f"{MASTER}New RegControl.R Transformer=T1 Winding=2 Vreg=117 Band=1 PTRatio=2\n"
    for days in (8, 9):
        case = write_case(tmp_path / "lane", master, head=head_frame(4 * days, "6h"), extra='keep = "summaries"')
        assert not night(case, out).updated
    ours = dssrecon.Run(out / "lane")
    assert len(ours.controls()) == ours.summary["solved"]
    assert_same_tables(ours, dssrecon.run(case))


def test_all_is_learned_again_within_a_season_though_not_for_all_feeders_at_once():
    def history(count, setting):
        weeks = [Week(k, k + 1, "", 1) for k in range(count)]
        return History(
            Outline(setting, np.ones(1), weeks), [Solved({}, [], taught=k < 52) for k in range(count)], {}, ""
        )

    settings = [digest(number) for number in range(20)]
    lasts = [sum(bool(standing(history(n, one), history(n, one).outline)) for n in range(53, 80)) for one in settings]
    assert (min(lasts), max(lasts)) == (10, 16)


def with_hidden_pv(head):
    return head.assign(p_kw=head.p_kw - 40 * ((head.index >= 8 * 24) & head.time.dt.hour.between(10, 14)))


@pytest.mark.parametrize(
    "change",
    [
        {"head": readings(29)},  # four times what it learned from
        {"head": readings(9)[24:]},
        {"head": readings(9).assign(vm_volt=235.0)},
        {"head": with_hidden_pv(readings(10))},
        {"contracts": CONTRACTS.replace("10.35", "10.4")},
        {"master": MASTER.replace("0.12", "0.13")},
        {"extra": 'keep = "summaries"\npower_factor = 0.9'},
    ],
    ids=["grown", "later start", "new quantity", "new PV", "contract", "model", "option"],
)
def test_any_other_change_has_all_learned_again(tmp_path, out, change):
    case = write_case(tmp_path / "lane", head=readings(8), extra='keep = "summaries"')
    night(case, out)
    write_case(case.parent, **{"head": readings(9), "extra": 'keep = "summaries"'} | change)
    assert not night(case, out).updated


@pytest.mark.parametrize("name", [store.HISTORY, *(f"{name}.parquet" for name in SERIES[:2])])
def test_a_damaged_file_is_made_again(tmp_path, out, name):
    case = write_case(tmp_path / "lane", head=readings(8), extra='method = "paper"')
    night(case, out)
    file = out / "lane" / name
    file.write_bytes(file.read_bytes()[:-400] + bytes(392) + file.read_bytes()[-8:])
    assert not night(write_case(case.parent, head=readings(9), extra='method = "paper"'), out).updated
    assert_same_tables(dssrecon.Run(out / "lane"), dssrecon.run(case))


def test_a_night_with_a_bad_file_loses_no_week(tmp_path, out):
    case = write_case(tmp_path / "lane", head=readings(8), extra='method = "paper"')
    night(case, out)
    (case.parent / "head.csv").write_text("lost")
    assert not attend(Job("lane", case, out, {}, False, 60)).has_result
    store.set_aside(out, "lane")
    assert night(write_case(case.parent, head=readings(9), extra='method = "paper"'), out).updated


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_of_publishing_leaves_a_whole_result(tmp_path, monkeypatch):
    def result(folder, text):
        folder.mkdir(parents=True)
        for name in ("run.json", "limits.csv", store.HISTORY, store.RECEIPT):
            (folder / name).write_text(text)
        return folder

    def dying(real, steps):
        def step(*given, **named):
            if next(steps) <= 0:
                raise Killed
            return real(*given, **named)

        return step

    outcomes = []
    for allowed in count():
        out, steps = tmp_path / str(allowed), count(allowed, -1)
        folder, stage = result(out / "lane", "old"), result(out / "stage", "new")
        with monkeypatch.context() as patch:
            for owner, name in ((Path, "rename"), (Path, "unlink"), (store, "link_or_copy")):
                patch.setattr(owner, name, dying(getattr(owner, name), steps))
            try:
                store.publish(stage, out, "lane")
                break
            except Killed:
                pass
        assert not (folder / "run.json").exists() or len({file.read_text() for file in folder.iterdir()}) == 1
        store.finish_publishing(out, "lane")
        (text,) = {file.read_text() for file in folder.iterdir()}
        assert len(list(folder.iterdir())) == 4
        outcomes.append(text)
    assert outcomes == ["old"] * 2 + ["new"] * (allowed - 2)
