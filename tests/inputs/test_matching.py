"""Meters find their customers, buses and phases."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.calibration import Calibration
from dssrecon.core.case import Case
from dssrecon.core.feeder import Bus, Connection, Feeder, HeadPoint, Injection
from dssrecon.core.parameters import TableOptions
from dssrecon.core.problem import Traits
from dssrecon.errors import InputError
from dssrecon.fleet.receipt import fingerprint
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.problem import pose_problem, read_recorded
from dssrecon.pipeline import open_own_network
from dssrecon.results.provenance import source_hashes
from tests.support import cli, write_case

TIME = pd.date_range("2024-05-20", periods=6, freq="10min")
FEEDER = Feeder(
    tuple(Bus(name, 230.0, (1, 2, 3), True) for name in ("head", "x", "y", "z", "7")),
    (),
    (Injection("Load.w", "z", "load", 5, (Connection(2, 3),)),),
    HeadPoint("the head", "head"),
    "head",
    1.0,
)
CONTRACTS = pd.DataFrame(
    [
        ("a", "007", "x", "load", "2"),
        ("b", "M2", "x", "load", "2"),
        ("c", "", "y", "load", "3"),
        ("d", "", "y", "load", "1"),
        ("w", "M5", "z", "load", "23"),
        ("shop", "M6", "7", "load", "123"),
        ("roof c", "", "y", "pv", "3"),
        ("roof x", "", "x", "pv", "2"),
    ],
    columns=["id", "meter", "bus", "kind", "phases"],
).assign(capacity_kw=9)


def read(*meters, sensors=None, **options):
    sensors = sensors or pd.concat([pd.DataFrame({"time": TIME} | meter) for meter in meters], ignore_index=True)
    head = pd.DataFrame({"time": TIME, "p_kw": 9, "q_kvar": 1})
    case = Case("", head=head, contracts=CONTRACTS, sensors=sensors, **options)
    return pose_problem(
        case, FEEDER, read_recorded(case, FEEDER), Calibration(), Traits(False, True, False), lambda _: True
    )


def places(problem):
    return [(one.meter, one.bus, one.phase, one.other) for one in problem.sensors]


def test_meters_share_a_bus_and_take_their_contracts_phase():
    problem = read({"meter": "7", "P L1 (kW)": 1, "P L2 (kW)": 0, "P L3 (kW)": 0}, {"meter": "b", "p_kw": 2})
    assert places(problem) == [("007", "x", 2, 0), ("M2", "x", 2, 0)]
    assert [one.values[0] for one in problem.sensors] == [1, 2]
    assert 'PV of "roof x" may or may not' in problem.warnings[-1]


def test_pv_joins_the_only_home_on_its_phase():
    problem = read({"id": "c", "p_kw": 1})
    assert {c.id: c.meter for c in problem.customers if c.bus == "y"} == {"c": "c", "d": None, "roof c": "c"}
    assert not problem.warnings


@pytest.mark.parametrize("line_to_line", [(), "sensors"])
def test_a_meter_between_two_phases_reads_across_them(line_to_line):
    problem = read({"meter": "M5", "vm_volt": 401}, line_to_line=line_to_line)
    assert places(problem) == [("M5", "z", 2, 3)]
    assert_allclose(problem.sensors[0].values, 401)


@pytest.mark.parametrize(
    ("meter", "found", "warning"),
    [
        ({"bus": "x"}, [(None, "x", 2, 0)], None),
        ({"bus": "7"}, [(None, "7", 0, 0)], None),
        ({"bus": "y"}, [], "it has no phase"),
        ({"bus": "y", "phase": "123"}, [(None, "y", 0, 0)], None),
        ({"bus": "head"}, [(None, "head", 0, 0)], "taken as the mean"),
        ({"bus": "d"}, [("d", "y", 1, 0)], None),
        ({"meter": "d", "phase": 3}, [("d", "y", 1, 0)], "disagree on the phase"),
        ({"meter": "M6", "phase": 3}, [("M6", "7", 3, 0)], None),
        ({"meter": "other", "bus": "y", "phase": 3}, [(None, "y", 3, 0)], "No contract has the meter"),
    ],
)
def test_where_a_voltage_is(meter, found, warning):
    problem = read(meter | {"vm_volt": 231})
    assert places(problem) == found
    assert warning in problem.warnings[-1] if warning else not problem.warnings


def test_an_unknown_meter_is_not_taken_for_a_neighbour():
    meters = {"meter": "M22", "vm_volt": 231}, {"meter": "d", "vm_volt": 231}
    with pytest.raises(InputError, match=r"(?s)meter \"M22\" is no contract's.*--skip-unmatched") as caught:
        read(*meters)
    assert "Did you mean" not in str(caught.value)
    assert places(read(*meters, skip_unmatched=True)) == [("d", "y", 1, 0)]


def test_energy_is_kept_where_the_steps_do_not_divide():
    (channel,) = read(
        {"time": pd.date_range(TIME[0], periods=4, freq="15min"), "meter": "d", "p_kwh": [1, 2, 0, 1]}
    ).sensors
    assert_allclose(channel.values, [4, 6, 8, 0, 2, 4])


def test_a_folder_with_a_file_for_each_meter_and_period(tmp_path):
    for folder, rows in (("early", slice(3)), ("late", slice(3, 6))):
        (tmp_path / folder).mkdir()
        pd.DataFrame({"time": TIME, "p_kw": range(6)})[rows].to_csv(tmp_path / folder / "d.csv", index=False)
    (tmp_path / "~$d.xlsx").write_text("locked")
    (channel,) = read(sensors=tmp_path).sensors
    assert (channel.meter, list(channel.values)) == ("d", list(range(6)))
    with pytest.raises(InputError, match="differs from that of the same meter"):
        read(sensors=[tmp_path, pd.DataFrame({"time": TIME, "meter": "d", "p_kw": 8})])


def test_several_files_are_checked_hashed_and_fingerprinted(tmp_path):
    path = write_case(tmp_path)
    time = pd.read_csv(tmp_path / "head.csv").time
    files = [tmp_path / f"{bus}.csv" for bus in "AB"]
    for file in files:
        pd.DataFrame({"time": time, "bus": file.stem, "phase": 1, "vm_volt": 230 + np.arange(len(time)) % 3}).to_csv(
            file
        )
    assert "2 series" in cli("check", path, "--method", "paper", "--sensors", *files).stdout
    path.write_text('sensors = ["A.csv", "B.csv"]\n' + path.read_text())
    case = Case.from_file(path)
    network = open_own_network(case)
    before = fingerprint(case, network, None), source_hashes(case.sensors)["sha256"]
    assert fingerprint(replace(case, sensors=files), network, None) == before[0]
    files[1].write_text(files[1].read_text().replace("230", "229"))
    assert not {fingerprint(case, network, None), source_hashes(case.sensors)["sha256"]} & {*before, None}


def test_a_refusal_shows_its_earlier_cause(saved):
    contracts = saved("bus,kind,capacity_kw\nŁan,load,5\ny,load,5\n".encode("cp1250"))
    feeder = replace(FEEDER, buses=FEEDER.buses[:2], dead_buses=("y",), warnings=("Fuse.f1 has blown.", "Other news."))
    case = Case("", head=pd.DataFrame({"time": TIME, "p_kw": 9}), contracts=contracts)
    with pytest.raises(
        InputError, match=r"(?s)likely cause: .*--encoding contracts=.*likely cause: Fuse.f1 has blown.$"
    ):
        read_recorded(case, feeder)


def test_a_meters_type_is_not_its_name():
    found = read_contracts(CONTRACTS.assign(meter="smart"), TableOptions())
    assert {row.meter for row in found.rows} == {None}
    assert "on many buses" in found.warnings[0]
