"""The calibration's folder: its edits in plain OpenDSS, its page, and every command that takes it."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dssrecon
from dssrecon.backends.networks import open_network, write_corrected
from dssrecon.core.calibration import Corrections
from tests.studies.plugin.bare import compiled, solves
from tests.support import cli, head_frame, write_case

FOUR_WIRE = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.Lane bus1=grid basekV=11
New Transformer.T buses=[grid bar.1.2.3.4] conns=[delta wye] kVs=[11 0.4] kVAs=[100 100] XHL=4 {tap}
New Reactor.earth phases=1 bus1=bar.4 R=1 X=0
New WireData.wire Rac=0.5 Runits=km GMRac=4 GMRunits=mm radius=5 radunits=mm normamps=150
New LineGeometry.four nconds=4 nphases=4 units=m cond=1 wire=wire x=0 h=8 cond=2 wire=wire x=0.3 h=8
~ cond=3 wire=wire x=0.6 h=8 cond=4 wire=wire x=0.9 h=8
New LineGeometry.two nconds=2 nphases=2 units=m cond=1 wire=wire x=0 h=6 cond=2 wire=wire x=0.1 h=6
New Line.main bus1=bar.1.2.3.4 bus2=pole.1.2.3.4 geometry=four length={length} units=m
New Line.service bus1=pole.{phase}.4 bus2=home.{phase}.4 geometry=two length=30 units=m
New Load.home bus1=home.{phase}.4 phases=1 kV=0.23 kW=9
New Load.other bus1=pole.1.4 phases=1 kV=0.23 kW=5
Set VoltageBases=[11 0.4]
CalcVoltageBases
Solve
Edit Line.main length=900
"""


def volts(master, *commands):
    """Of the live nodes, by name."""
    names, (volt,) = solves(compiled(master, *commands), 1)
    return {name: abs(one) for name, one in zip(names, volt, strict=True) if abs(one) > 100}


def test_the_edits_run_in_plain_opendss(village, found, tmp_path):
    """Against a master in which the same changes were written by hand."""
    text, changes = village.case.network.read_text(), found.changes()
    for move in changes.query("kind == 'phase'").itertuples():
        old, new = f".{move.recorded} ", f".{move.found} "
        lines = [line.replace(old, new) if f"{move.bus}{old}" in line else line for line in text.splitlines()]
        text = "\n".join(lines)
    lengths = dict(line.split()[1:7:5] for line in text.splitlines() if line.startswith("New Line."))
    factors = found.info["calibration"]["network"]["impedances"]
    assert factors
    edits = [f"Edit {name} length={float(lengths[name][7:]) * factor}" for name, factor in factors.items()]
    (tmp_path / "by_hand.dss").write_text("\n".join([text, *edits]))
    expected = pytest.approx(volts(tmp_path / "by_hand.dss"), abs=1e-3)
    assert volts(found.network) == expected
    assert volts(village.case.network, *[f'Redirect "{found.folder / "edits.dss"}"'] * 2) == expected
    assert volts(village.case.network) != expected


def test_edits_of_a_four_wire_model(tmp_path):
    """The master's last length has no effect in OpenDSS, since the line's geometry is not named again."""
    (tmp_path / "record.dss").write_text(FOUR_WIRE.format(phase=1, length=200, tap=""))
    (tmp_path / "truth.dss").write_text(FOUR_WIRE.format(phase=3, length=300, tap="Wdg=1 Tap=1.025"))
    corrections = Corrections({"home": 2}, ratios={"Transformer.T": 1 / 1.025}, impedances={"Line.main": 1.5})
    name = write_corrected(open_network(tmp_path / "record.dss"), corrections, tmp_path)
    assert volts(tmp_path / name) == pytest.approx(volts(tmp_path / "truth.dss"), abs=0.01)


def test_the_users_rows_come_back(village, found):
    contracts = found.contracts()
    same = ["id", "meter", "bus", "kind", "capacity_kw", "annual_kwh"]
    pd.testing.assert_frame_equal(contracts[same], village.contracts[same], check_dtype=False)
    assert contracts.phase_probability.between(0, 1).all()
    again = dssrecon.Case(found.network, head=village.head[:4], contracts=found.folder / "contracts.csv")
    assert dssrecon.check(again).warnings == ()
    assert list(found.changes())[:5] == ["kind", "name", "recorded", "found", "probability"]


@pytest.fixture
def later(village, found, tmp_path):
    """A short case file that names the calibration by a relative path, after its folder was moved."""
    shutil.copytree(found.folder, tmp_path / "moved")
    master, contracts = (path.read_text() for path in (village.case.network, village.case.contracts))
    return write_case(tmp_path, master, contracts, village.head[44:50], 'calibration = "moved"')


def test_every_command_applies_it(village, found, later, tmp_path):
    move = found.changes().query("kind == 'phase'").iloc[0]
    for command, *more in (["check"], ["verify", "--snapshots", 2], ["run"], ["export"], ["headroom", "--no-remedies"]):
        out = ["--out", tmp_path / command] * (command not in ("check", "verify"))
        result = cli(command, later, *more, *out)
        assert result.exit_code == 0, result.output
    run = dssrecon.Run(tmp_path / "run")
    assert set(run.customers([move["name"]]).phase) == {int(move.found)}
    assert str(pd.read_csv(tmp_path / "headroom" / "headroom.csv").set_index("id").phases[move["name"]]) == move.found

    names, volt = solves(compiled(tmp_path / "Master.dss", f'Redirect "{tmp_path / "export" / "overlay.dss"}"'), 6)
    plain_volt = np.abs(volt[:, names.index(f"{move.bus}.{move.found}")])
    np.testing.assert_allclose(plain_volt, run.voltages([move.bus]).vm_volt, atol=0.02)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("Master.dss", "R1=0.21", "R1=0.25", "was made for another network"),
        ("moved/calibration.json", '"format_version": 1', '"format_version": 2', "Upgrade"),
        ("moved/calibration.json", '"contracts"', '"contacts"', "is damaged"),
        ("case.toml", '"moved"', '"."', "has no calibration.json"),
    ],
)
def test_a_folder_that_does_not_fit_is_refused(later, tmp_path, file, old, new, message):
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    result = cli("run", later, "--out", tmp_path / "out")
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert message in result.stderr


def test_meters_of_another_period_are_refused(village, tmp_path):
    case = [village.folder / "case.toml", "--sensors", village.folder / "meters_test.parquet"]
    result = cli("calibrate", *case, "--out", tmp_path / "out")
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert "period" in result.stderr


def test_meters_on_another_clock_are_refused_with_advice_that_works(village):
    late = village.meters.assign(time=pd.to_datetime(village.meters.time) + pd.Timedelta("15min"))
    with pytest.raises(dssrecon.errors.InputError, match=r"15 minutes later.*--stamps sensors=end"):
        village.calibrate(sensors=late)
    village.assert_phases(village.calibrate(sensors=late, stamps=["sensors=end"]))


def test_the_demo_and_its_page(tmp_path, open_page):
    result = cli("demo", "--calibrate", "--out", tmp_path, "--json")
    summary = json.loads(result.stdout)
    assert summary["found"] >= summary["planted"] - 1 >= 10
    changes = dssrecon.Calibrated(summary["folder"]).changes()

    page = open_page(tmp_path / "calibration" / "report.html")
    assert "synthetic" in page.js("return document.querySelector('.subtitle').textContent")
    marked = page.js("return byId('map').data.flatMap((trace) => trace.customdata ?? [])")
    assert sorted(marked) == list(changes.dropna(subset="bus").query("bus != ''").index)
    page.js("document.querySelectorAll('#changes td button')[2].click()")
    assert changes.evidence[2] in page.js("return byId('answer').textContent")
    assert page.js("return byId('checks').data[0].x.at(0)") == summary["error_before_volt"]


def test_a_fleet_calibrates_each_feeder_and_keeps_that(village, found, tmp_path):
    """The second feeder's period is too short."""
    master, contracts = (path.read_text() for path in (village.case.network, village.case.contracts))
    cases, out, sensors = tmp_path / "cases", tmp_path / "out", f'sensors = "{village.case.sensors.as_posix()}"'
    write_case(cases / "village", master, contracts, village.head[:96], sensors)
    write_case(cases / "short", head=head_frame(4))
    move = found.changes().query("kind == 'phase'").iloc[0]

    table = dssrecon.batch(cases, out, jobs=1, calibrate=True).table.set_index("feeder")
    assert (table.status["village"], table.phases_changed["village"] >= 4) == ("ok", True)
    assert (table.status["short"], table.reason["short"][:22]) == ("partial", "It was not calibrated.")
    assert set(dssrecon.Run(out / "village").customers([move["name"]]).phase) == {int(move.found)}

    again = dssrecon.batch(cases, out, jobs=1, calibration=out, method="paper")
    assert again.ok
    assert "has no calibration of short" in again.warnings[0]
    assert set(dssrecon.Run(out / "village").customers([move["name"]]).phase) == {int(move.found)}


def test_contracts_that_the_user_has_corrected_meanwhile(village, found):
    """All of the work list, or half of it. No meter is moved a second time."""
    meters = village.meters[village.meters.time < village.meters.time.sort_values().unique()[6]]
    done = found.contracts().drop(columns="phase_probability")
    half = done.assign(phases=done.phases.mask(done.bus.isin(found.changes().bus[::2]), village.contracts.phases))
    case = replace(village.case, head=village.head[:6], sensors=meters, calibration=found, backend="batch")
    before, *after = (dssrecon.run(replace(case, contracts=one)).customers() for one in (village.contracts, done, half))
    for one in after:
        pd.testing.assert_frame_equal(one, before, atol=1e-3)


def test_a_roof_with_no_contract_moves_with_its_home(village, tmp_path):
    metered = village.contracts[village.contracts.bus.isin(village.metered_buses)].drop_duplicates("bus", keep=False)
    home = metered[metered.phases != metered.bus.map(village.metered_buses)].iloc[0]
    one_phase = r"(pole\d+)\.\d bus2=(home\d+)\.\d phases=1 linecode=service "
    text = re.sub(one_phase, r"\1 bus2=\2 phases=3 linecode=service3 ", village.case.network.read_text())
    (tmp_path / "Master.dss").write_text(
        f"{text}\nNew PVSystem.roof bus1={home.bus}.{home.phases} phases=1 kV=0.23 kVA=1"
    )
    found = village.calibrate(network=tmp_path / "Master.dss", head=village.head[:96])
    assert f".roof Bus1={home.bus}.{village.metered_buses[home.bus]}" in (found.folder / "edits.dss").read_text()
