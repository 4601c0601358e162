import pandas as pd
import pytest

from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Contract
from dssrecon.errors import InputError
from dssrecon.inputs.contracts import read_contracts


def read(table, **options):
    return read_contracts(table, TableOptions(**options))


def loads(**columns):
    return read(pd.DataFrame({"bus": "a", "kind": "load", "capacity_kw": 1} | columns))


def test_every_column(saved):
    text = (
        "ID;Bus;Kind;Capacity (kVA);Phases;Class;Power factor;Annual (MWh)\n"
        "x;007;Load;6,9;L2;Heat Pump;0,9;4,5\n;1e3;PV;3;;;;\nTotal;1007;;9,9;;;;\n"
    )
    assert read(saved(text)).rows == (
        Contract("table.csv, row 2", "007", "load", 6.9, "x", (2,), "heat_pump", 0.9, 4500),
        Contract("table.csv, row 3", "1e3", "pv", 3),
    )


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (["NA", "Max", "Total", " a b "], ["NA", "Max", "Total", "a b"]),
        (["Se\u0301"], ["Sé"]),
        ([7.0, 12.0], ["7", "12"]),
        ([7, "7.10"], ["7", "7.10"]),
    ],
)
def test_bus_names_stay_names(cells, names):
    assert [row.bus for row in loads(bus=cells).rows] == names


@pytest.mark.parametrize(
    ("cells", "phases"),
    [
        (["1", "a", "L1", "AN", "R", 1.0], (1,)),
        (["123", "ABC", "1.2.3", "L1+L2+L3", "c, b, a", "RST", "3ph", "3P+N", "ABCN"], (1, 2, 3)),
        (["B", "2"], (2,)),
        (["", None, "n/a"], None),
    ],
)
def test_phases(cells, phases):
    found = loads(phases=cells)
    assert found.faults == ()
    assert {row.phases for row in found.rows} == {phases}


def test_blue_is_the_third_phase():
    assert [row.phases for row in loads(phases=["R", "Y", "B"]).rows] == [(1,), (2,), (3,)]


def test_blue_beside_red_alone():
    assert [row.phases for row in loads(phases=["R", "B"]).rows] == [(1,), (3,)]


@pytest.mark.parametrize("cell", ["3+N", "3N", "L1-L3", "1..3", "A-C"])
def test_what_may_mean_three_phases_is_refused(cell):
    (fault,) = loads(phases=[cell, "L3-N"]).faults
    assert "may or may not mean all three" in fault


def test_3n_beside_2n_is_a_phase():
    assert [row.phases for row in loads(phases=["2N", "3N"]).rows] == [(2,), (3,)]


def test_a_range_beside_pairs_is_a_pair():
    assert [row.phases for row in loads(phases=["L1-L3", "L2-L3"]).rows] == [(1, 3), (2, 3)]


def test_phases_that_may_be_a_count_are_called_out():
    assert "If they count" in loads(phases=[1] * 7 + [3]).warnings[0]
    assert "If they count" in loads(phases=[1] * 8).warnings[0]
    assert loads(phases=["A"] * 7 + ["C"]).warnings == ()


def test_an_unfinished_last_row_is_no_note(saved):
    assert "row 3" in read(saved("bus,kind,capacity_kw\na,load,3\nb,,\n")).faults[0]


def test_own_words_for_kinds(saved):
    path = saved("bus,kind,capacity_kw\na,Verbraucher,3\nb,UPAC,2\n")
    assert "--contracts-kinds" in read(path).faults[0]
    assert [row.kind for row in read(path, contracts_kinds=("verbraucher=load", "UPAC=PV")).rows] == ["load", "pv"]
    with pytest.raises(InputError, match="should be WORD=load"):
        read(path, contracts_kinds=("UPAC=kettle",))


def test_faulty_rows_are_listed_beside_the_sound_ones(saved):
    rows = ["a,load,1,,", ",load,1,,", "a,lod,1,,", "a,pv,-1,,", "a,pv,,,", "a,pv,x,,", "a,pv,1,4,", "a,pv,1,0,"]
    found = read(saved("\n".join(["bus,kind,capacity_kw,phases,power_factor", *rows, "a,load,1,,95", "b,pv,2,,"])))
    assert [row.where for row in found.rows] == ["table.csv, row 2", "table.csv, row 11"]
    assert sorted(int(fault.split(":")[0].split()[-1]) for fault in found.faults) == list(range(3, 11))
    assert any('Did you mean "load"' in fault for fault in found.faults)


def test_only_rows_with_the_same_id_are_copies():
    assert len(loads(bus=["a", "a"]).rows) == 2
    found = loads(id=["x", "x", "x"], capacity_kw=[1, 1, 2])
    assert [row.capacity_kw for row in found.rows] == [1, 2]
    assert ["row 2: repeated" in found.warnings[0], "row 3: has an earlier" in found.warnings[1]] == [True, True]


def test_foreign_columns(saved):
    path = saved("Nó,Tipo,Potência\na,load,6900\n")
    with pytest.raises(InputError, match="--contracts-columns bus=HEADER") as caught:
        read(path)
    assert len(caught.value.faults) == 2
    found = read(path, contracts_columns=("bus=nó", "kind=Tipo", "capacity_kw=Potência"), contracts_units=("VA",))
    assert found.rows[0].capacity_kw == pytest.approx(6.9)
