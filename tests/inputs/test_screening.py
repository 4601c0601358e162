"""Likely unit errors are called out, and the option that each message names settles it."""

import re

import pandas as pd
import pytest

from tests.support import CONTRACTS, cli, head_frame, write_case

HEAD = head_frame()
SENSOR = pd.DataFrame({"time": HEAD.time, "bus": "A", "phase": 1})
SPIKE = HEAD.index == 5
ANNUAL = "bus,kind,capacity_kw,annual_kwh\nD,load,40,{}\n"

# The tables, the exit status, what is said, and what settles it.
CASES = {
    "watts": ({"head": HEAD.assign(p_kw=HEAD.p_kw * 1000)}, 2, "unit error", "--head-units p_kw=W"),
    "vars": ({"head": HEAD.assign(q_kvar=6000)}, 2, "reactive power is usually", "--head-units var"),
    "megawatts": ({"head": HEAD.assign(p_kw=HEAD.p_kw / 1000)}, 0, "never passes", "--head-units p_kw=MW"),
    "own code": ({"head": HEAD.assign(p_kw=HEAD.p_kw.mask(SPIKE, 88888))}, 2, "05:00", "--head-missing 88888"),
    "sign": ({"head": HEAD.assign(p_kw=-HEAD.p_kw)}, 0, "exports through", "--reverse-sign head"),
    "sign of Q": ({"head": HEAD.assign(q_kvar=-HEAD.q_kvar)}, 0, "falls as the load", "--reverse-sign head=q"),
    "zeros": (
        {"head": HEAD.assign(p_kw=HEAD.p_kw * ~SPIKE, q_kvar=HEAD.q_kvar * ~SPIKE, vm_volt=236 - HEAD.p_kw / 9)},
        *(0, "exactly zero", "--head-missing p_kw=0"),
    ),
    "line volts": ({"head": HEAD.assign(vm_volt=402)}, 2, "root three", "--line-to-line head"),
    "kilovolts": ({"head": HEAD.assign(vm_volt=0.232)}, 2, "unit error", "--head-units kV"),
    "stray volts": ({"head": HEAD.assign(vm_volt=232 - 231 * SPIKE)}, 0, "is 1 V", "--head-missing 1"),
    "capacity": ({"contracts": "bus,kind,capacity_kw\nD,load,41400\n"}, 0, "never passes", "--contracts-units W"),
    "annual Wh": ({"contracts": ANNUAL.format(9e7)}, 0, "more than the capacity", "--contracts-units Wh"),
    "annual MWh": ({"contracts": ANNUAL.format(90)}, 0, "hours' use", "--contracts-units MWh"),
    "sensor line volts": ({"sensors": SENSOR.assign(vm_volt=400)}, 2, "root three", "--line-to-line sensors"),
    "sensor watts": ({"sensors": SENSOR.assign(p_kw=400)}, 2, "sensors.csv, row 2", "--sensors-units W"),
    "few sensor watts": ({"sensors": SENSOR.assign(p_kw=60)}, 0, "6.9 kW of capacity there", "--sensors-units W"),
    "sensor code": ({"sensors": SENSOR.assign(p_kw=1 + 887 * SPIKE)}, 0, "reaches 888", "--sensors-missing 888"),
}


@pytest.mark.parametrize("name", CASES)
def test_call_outs(tmp_path, name):
    tables, status, phrase, remedy = CASES[name]
    case = write_case(tmp_path, head=tables.get("head"), contracts=tables.get("contracts", CONTRACTS))
    command = ["check", case, "--method", "paper"]
    if "sensors" in tables:
        tables["sensors"].to_csv(tmp_path / "sensors.csv", index=False)
        command += ["--sensors", tmp_path / "sensors.csv"]
    result = cli(*command)
    assert result.exit_code == status
    assert phrase in result.stderr
    assert remedy.split()[0] in re.findall(r"--[\w-]+", result.stderr)
    settled = cli(*command, *remedy.split())
    assert settled.exit_code == 0
    assert phrase not in settled.stderr


def test_a_sound_case_gets_no_call_out(tmp_path):
    assert cli("check", write_case(tmp_path, head=HEAD.assign(vm_volt=236 - HEAD.p_kw / 9))).stderr == ""


@pytest.mark.parametrize("sign", [1, -1])
def test_one_reversed_current_transformer(tmp_path, sign):
    head = HEAD[["time"]].assign(p_kw_1=HEAD.p_kw / 2, p_kw_2=sign * HEAD.p_kw / 4, p_kw_3=HEAD.p_kw / 4)
    assert ("phase 2 exports" in cli("check", write_case(tmp_path, head=head)).stderr) == (sign < 0)


def test_one_capacity_in_watts(tmp_path):
    result = cli("check", write_case(tmp_path, contracts=CONTRACTS.replace("pv,5,", "pv,5000,")))
    assert 'rating of 250 kVA, at bus "C" (5000 kW)' in result.stderr


@pytest.mark.parametrize(("letters", "status"), [("ABC", 0), ("RYB", 2)])
def test_a_lone_b_beside_contracts_in_colours_is_refused(tmp_path, letters, status):
    contracts = "bus,kind,capacity_kw,phases\n" + "".join(f"D,load,20,{letter}\n" for letter in letters)
    SENSOR.assign(bus="D", phase="B", vm_volt=232).to_csv(tmp_path / "sensors.csv", index=False)
    result = cli("check", write_case(tmp_path, contracts=contracts), "--sensors", tmp_path / "sensors.csv")
    assert (result.exit_code, "by colour" in result.stderr) == (status, bool(status))


def by_phase(**changes):
    columns = {f"{name}_{n}": HEAD[name] / 3 for name in ("p_kw", "q_kvar") for n in (1, 2, 3)}
    return HEAD[["time"]].assign(**columns | changes)


DOUBTS = {
    "one Q reversed": ({"head": by_phase(q_kvar_2=-HEAD.q_kvar / 3)}, "the Q of phase 2 falls"),
    "dead phase": ({"head": by_phase(p_kw_1=0, q_kvar_1=0)}, "phase 1 always reads zero"),
    "frozen phase": ({"head": by_phase(p_kw_3=(HEAD.p_kw / 3).mask(HEAD.index < 14, 5.5))}, "phase 3 seems stuck"),
    "Q of zeros": ({"head": HEAD.assign(q_kvar=0)}, "zero throughout"),
    "no capacity": ({"contracts": CONTRACTS + "e,A,load,0,2\n"}, "row 7: the capacity is zero"),
    "no energy": ({"contracts": ANNUAL.format(9e4) + "A,load,7,0\n"}, "row 3: the annual energy is zero"),
    "bare 3": ({"contracts": "bus,kind,capacity_kw,phases\nA,load,20,L1\nD,load,30,3\n"}, "a bare 3"),
    "phases unmapped": ({"contracts": "bus,kind,capacity_kw,Link\nA,load,20,L1\nD,load,30,L2\n"}, '"Link"'),
}


@pytest.mark.parametrize(("tables", "phrase"), DOUBTS.values(), ids=DOUBTS)
def test_doubts_are_named(tmp_path, tables, phrase):
    result = cli("check", write_case(tmp_path, **tables))
    assert result.exit_code == 0
    assert phrase in result.stderr


def test_capacitive_electronics_are_no_reversed_q(tmp_path):
    assert cli("check", write_case(tmp_path, head=HEAD.assign(q_kvar=0.2 * HEAD.p_kw - 7))).stderr == ""


def test_sensor_phases_from_zero_and_an_idle_profile_are_named(tmp_path):
    pd.concat([SENSOR.assign(phase=n, vm_volt=232) for n in (0, 1, 2)]).to_csv(tmp_path / "s.csv", index=False)
    pd.DataFrame({"hour": range(24), "Solar": 1}).to_csv(tmp_path / "p.csv", index=False)
    said = cli("check", write_case(tmp_path), "--sensors", tmp_path / "s.csv", "--profiles", tmp_path / "p.csv").stderr
    assert "numbered from 0" in said
    assert 'no contract has the class "solar"' in said
