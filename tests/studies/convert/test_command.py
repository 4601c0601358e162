"""dssrecon convert as a user meets it: files, names and refusals."""

import csv
import json
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

from dssrecon import InputError, convert
from scripts.compare_converters import error_pu, solve_opendss, solve_pandapower
from tests.support import cli


def names(folder):
    with (folder / "names.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = map(tuple, csv.reader(file))
    assert header == ("kind", "source", "target")
    return rows


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_to_pandapower_names_everything_by_index(master, tmp_path):
    path = master("New Line.007 bus1=b bus2=0978 linecode=cable length=0.1\nNew Line.x bus1=b bus2=+1e3 length=0.1")
    result = cli("convert", path, tmp_path / "out" / "net.json", "--json")
    summary, net = json.loads(result.stdout), pp.from_json(tmp_path / "out" / "net.json")
    assert (result.exit_code, summary["warnings"]) == (0, [])
    assert 0 < summary["max_vm_difference_pu"] < 1e-6
    found = {(kind, source): net[kind].name[int(index)] for kind, source, index in names(tmp_path / "out")}
    assert found["bus", "0978"] == "0978"
    assert found["bus", "'+1e3"] == "+1e3"  # or a spreadsheet would take it for a formula
    assert found["line", "Line.007"] == "007"
    assert found["trafo", "Transformer.t"] == "t"
    assert len(found) == len(net.bus) + len(net.line) + len(net.load) + 2


def test_to_opendss_keeps_awkward_names_apart(net, tmp_path):
    net.name = "my net\nNew Load.x bus1=007 kW=900"
    net.bus["name"] = ["Praça 1.2", "praca 1.2", "007", None]
    net.line["name"] = ["a b!c//d", "A_B_c_d", "东"]
    pp.to_json(net, tmp_path / "net.json")
    result = cli("convert", tmp_path / "net.json", tmp_path / "Master.dss")
    assert (result.exit_code, result.stderr) == (0, "")
    buses = {source: target for kind, source, target in names(tmp_path) if kind == "bus"}
    assert buses == {"0": "Praca_1_2", "1": "praca_1_2_2", "2": "007", "3": "3"}
    assert len({target.lower() for kind, _, target in names(tmp_path) if kind == "line"}) == 3
    found, _ = solve_opendss(tmp_path / "Master.dss")
    assert error_pu(solve_pandapower(net), found, {key: name.lower() for key, name in buses.items()}) < 1e-6


def test_the_text_is_as_a_person_would_write_it(net, tmp_path):
    net.line["std_type"] = "NAYY 4x95"
    net.bus["geo"] = json.dumps({"coordinates": [3.5, -2.0], "type": "Point"})
    lines = convert(net, tmp_path / "Master.dss", balanced=True).target.read_text().splitlines()
    assert [line for line in lines if line.startswith("New LineCode")] == [
        "New LineCode.NAYY_4x95 NPhases=3 Units=km R1=0.32 X1=0.075 R0=0.32 X0=0.075 C1=800 C0=800 "
        "NormAmps=240 EmergAmps=240"
    ]
    assert "New Line.1 Bus1=a Bus2=b LineCode=NAYY_4x95 Length=0.2 Units=km" in lines
    assert {"Set DefaultBaseFrequency=50", "SetBusXY Bus=a X=3.5 Y=-2.0"} <= set(lines)


@pytest.mark.parametrize(
    ("more", "target", "message"),
    [
        ("New Line.Spur bus1=b.2 bus2=c.2 phases=1", "new/net.json", "laterals: Line.Spur"),
        ("New Isource.Odd bus1=b amps=5", "new/net.json", "Isource.Odd"),
        ("", "new/net.csv", "must end in .dss or .json"),
        ("", "new/other.dss", "in this format already"),
        ("", "small.dss/net.json", "cannot be written"),
    ],
)
def test_a_refusal_writes_nothing(master, tmp_path, more, target, message):
    path = master(more)
    before = contents(tmp_path)
    result = cli("convert", path, tmp_path / target)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert contents(tmp_path) == before


def test_a_net_is_refused_by_name_with_nothing_written(net, tmp_path):
    pp.create_xward(net, 3, 0.01, 0, 0, 0, 0.1, 0.1, 1.0, name="Town")
    pp.to_json(net, tmp_path / "net.json")
    result = cli("convert", tmp_path / "net.json", tmp_path / "out" / "Master.dss")
    assert result.exit_code == 2
    assert 'xward 0 ("Town")' in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("existing", ["net.json", "names.csv"])
def test_an_existing_file_is_replaced_only_with_force_and_only_by_a_result(master, tmp_path, existing):
    (tmp_path / existing).write_text("mine")
    assert "--force" in cli("convert", master(), tmp_path / "net.json").stderr
    assert cli("convert", master("New Isource.i bus1=b amps=5"), tmp_path / "net.json", "--force").exit_code == 2
    assert (tmp_path / existing).read_text() == "mine"
    assert cli("convert", master(), tmp_path / "net.json", "--force").exit_code == 0
    assert (tmp_path / existing).read_text() != "mine"
    assert {path.name for path in tmp_path.iterdir()} == {"small.dss", "net.json", "names.csv"}


@pytest.mark.parametrize("target", ["small.dss", "extra.dss"])
def test_force_never_replaces_a_file_of_the_source(master, tmp_path, target):
    (tmp_path / "extra.dss").write_text("Edit Load.b kW=20")
    path = master("Redirect extra.dss")
    before = contents(tmp_path)
    assert "source's own files" in cli("convert", path, tmp_path / target, "--balanced", "--force").stderr
    assert contents(tmp_path) == before


def test_what_is_not_a_network_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a DataFrame"):
        convert(pd.DataFrame(), tmp_path / "Master.dss")


def test_the_public_functions_outlive_the_import_of_their_modules():
    code = (
        "import dssrecon, dssrecon.studies.convert, dssrecon.studies.verify.run, dssrecon.cli.convert, typing;"
        "print(*(typing.get_type_hints(getattr(dssrecon, f))['return'] is getattr(dssrecon, t)"
        " for f, t in (('convert', 'Conversion'), ('verify', 'Verification'))))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "True"]
