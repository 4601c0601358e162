"""A switch stays as the model leaves it, though `Set Mode` would make its control put it back."""

import pytest
from numpy.testing import assert_allclose

import dssrecon
from tests.studies.plugin import bare
from tests.studies.plugin.models import difference_pu
from tests.support import MASTER, head_frame, write_case

TIE = "New Line.Tie bus1=C bus2=D linecode=cable length=0.05 units=km\n"
OPEN = "Open Line.Tie 1\n"
SWITCH = TIE + "New SwtControl.S SwitchedObj=Line.Tie SwitchedTerm=1 "
BANK = "New Capacitor.K Bus1=C kV=0.4 kvar=30\n"
CONTROL = "New CapControl.K Capacitor=K Element=Line.Main3 Type=Voltage PTRatio=1 "
REGULATOR = "New RegControl.R Transformer=T1 Winding=2 Vreg=118 Band=40 PTRatio=2\n"

# Each model, and the same circuit with no control.
MODELS = {
    "fuse": (f"{TIE}New Fuse.F MonitoredObj=Line.Tie RatedCurrent=200\n{OPEN}Solve\n", ""),
    "relay": (f"{TIE}New Relay.F MonitoredObj=Line.Tie PhaseTrip=900\n{OPEN}", ""),
    "recloser": (f"{TIE}New Recloser.F MonitoredObj=Line.Tie PhaseTrip=900\n{OPEN}", ""),
    "open, normally closed": (SWITCH + "Normal=Closed State=Open\n", ""),
    "closed, normally open": (SWITCH + "Normal=Open State=Closed\nSolve\n", TIE),
    "normally open, and never solved": (f"{SWITCH}Normal=Open\n{REGULATOR}", ""),
    "told to open": (SWITCH + "Action=Open\n", ""),
    "capacitor opened": (f"{BANK}{CONTROL}ON=200 OFF=260\nOpen Capacitor.K 1\n", ""),
    "capacitor switched off by its control": (f"{BANK}{CONTROL}ON=100 OFF=150\nSolve\n", ""),
}


def case_of(folder, extra, **options):
    return dssrecon.Case.from_file(write_case(folder, MASTER + extra, head=head_frame(3)), method="paper", **options)


@pytest.mark.parametrize(("controlled", "plain"), MODELS.values(), ids=MODELS)
def test_every_route_solves_the_circuit_that_the_model_leaves(tmp_path, controlled, plain):
    wanted = dssrecon.run(case_of(tmp_path / "plain", plain))
    for backend in ("batch", "opendss", "pandapower"):
        found = dssrecon.run(case_of(tmp_path, controlled, backend=backend))
        assert_allclose(found.voltages().vm_pu, wanted.voltages().vm_pu, atol=1e-6)
        assert_allclose(found.branches().i_amp, wanted.branches().i_amp, atol=1e-2)

    case = case_of(tmp_path, controlled)
    overlay = dssrecon.export(case, tmp_path / "out").overlay
    assert difference_pu(wanted, *bare.solves(bare.compiled(case.network, f'Redirect "{overlay}"'), 3)) < 1e-6
    engine = bare.compiled(case.network)
    with dssrecon.attach(case, engine) as attached:
        attached.step(2)
        volt = bare.node_volts(engine)
    assert abs(volt["c.3"]) == pytest.approx(wanted.voltages().query("bus == 'C' and phase == 3").vm_volt.iloc[2])


@pytest.mark.parametrize(
    "element", ["Load.K Bus1=Busbar kV=0.4 kW=200", "Generator.K Bus1=D kV=0.4 kW=90", "Vsource.K Bus1=C BasekV=0.4"]
)
def test_what_is_open_outside_the_zone_is_off(tmp_path, element):
    options = {"head_at": "Line.Main1", "contracts": None}
    wanted = dssrecon.run(case_of(tmp_path / "plain", "", **options)).voltages().vm_pu
    extra = f"New {element}\nOpen {element.split()[0]} 1\n"
    for backend in ("batch", "opendss"):
        assert_allclose(
            dssrecon.run(case_of(tmp_path, extra, backend=backend, **options)).voltages().vm_pu, wanted, atol=1e-6
        )


def test_a_load_with_an_open_conductor_keeps_the_other_two(tmp_path):
    given = dssrecon.run(case_of(tmp_path, "Open Load.Shop 1 1\n", contracts=None)).injections()
    assert set(given.phase[given.bus == "D"]) == {2, 3}


def test_a_shunt_reactor_does_not_make_a_dead_phase_the_neutral(tmp_path):
    extra = "Open Line.Spur 1 1\nNew Reactor.K Bus1=D kV=0.4 kvar=5\n"
    found = dssrecon.run(case_of(tmp_path, extra, contracts=None))
    engine = bare.compiled(tmp_path / "Master.dss", "Solve")
    assert found.voltages().query("bus == 'D' and phase == 3").vm_volt.iloc[0] == pytest.approx(
        abs(bare.node_volts(engine)["d.3"]), abs=5
    )
    assert any("Dead nodes" in warning and "D.1" in warning for warning in found.warnings)
