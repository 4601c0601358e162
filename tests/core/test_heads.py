"""Several sources and transformers: which is metered, and where else the meter could be."""

import pytest

import dssrecon
from dssrecon.backends.networks import open_network
from dssrecon.core.possible_heads import possible_heads
from tests.support import MASTER, cli, head_frame, write_case

ISLAND = """\
New Vsource.Second bus1=Far basekV=11
New Transformer.T2 buses=[Far Bar] conns=[delta wye] kVs=[11 0.4] kVAs=[250 250]
New Transformer.T3 buses=[Far Bar] conns=[delta wye] kVs=[11 0.4] kVAs=[250 250]
New Load.Farm bus1=Bar kV=0.4 kW=30
"""
MODELS = {
    "radial": (MASTER, {"Vsource.source": 4, "Transformer.T1": 4, "Line.Main1": 3, "Line.Spur": 1}),
    "ring": (MASTER + "New Line.Tie bus1=C bus2=D", {"Vsource.source": 4, "Transformer.T1": 4}),
    "island": (
        MASTER + ISLAND,
        {"Vsource.source": 4, "Vsource.Second": 1, "Transformer.T1": 4, "Transformer.T2,Transformer.T3": 1},
    ),
}


@pytest.mark.parametrize(("master", "wanted"), MODELS.values(), ids=MODELS)
def test_each_possible_head_can_be_used_and_has_those_loads(tmp_path, master, wanted):
    (path := tmp_path / "Master.dss").write_text(master)
    assert possible_heads(open_network(path).feeder) == wanted
    for head_at, loads in wanted.items():
        assert sum(one.kind == "load" for one in open_network(path, head_at).feeder.injections) == loads


def test_check_names_the_metered_source_and_what_lies_outside(tmp_path):
    done = cli("check", write_case(tmp_path, MASTER + ISLAND, None), "--method", "paper")
    assert "2 sources" in done.stderr
    assert "fed by Vsource.source" in done.stderr
    assert "1 of the 5 loads, at bus Bar" in done.stderr
    assert '"Vsource.Second" (1)' in done.stdout


def test_the_second_source_can_be_the_metered_one(tmp_path):
    case = dssrecon.Case.from_file(write_case(tmp_path, MASTER + ISLAND, None, head_frame(2)), head_at="vsource.second")
    given = dssrecon.run(case).injections()
    assert set(given.bus) == {"Bar"}
    assert given.p_kw.sum() == pytest.approx(head_frame(2).p_kw.sum(), rel=0.01)
