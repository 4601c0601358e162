"""The source's negative sequence, against three single-phase sources in plain OpenDSS."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon import pipeline
from dssrecon.backends.opendss import OpenDssBackend
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import script_from_text
from dssrecon.backends.registry import open_backend
from dssrecon.core.case import Case
from dssrecon.methods.paper.method import PaperMethod
from tests.backends.circuits import BACKENDS, opened, some_powers
from tests.support import MASTER, head_frame, write_case

SOURCE = "New Circuit.Lane bus1=Grid basekV=11 pu=1.02 MVAsc3=200 MVAsc1=200"
WEAK = MASTER.replace(SOURCE, "New Circuit.Lane bus1=Grid basekV=11 pu=1.02 angle=20 R1=2 X1=5 R0=2 X0=5")
NEGATIVE_PU = np.array([0.01, -0.006 + 0.008j, 0, 0.04j])
DIRECT = {"coupler_scale": 1e-4, "boundary_r": 0}


def three_sources(emf_pu):
    lines = [
        f"New {name} phases=1 bus1=Grid.{k} basekV={11 / 3**0.5} pu={abs(pu)} angle={20 + np.angle(pu, deg=True)} "
        "R1=2 X1=5 R0=2 X0=5"
        for k, name, pu in zip((1, 2, 3), ("Circuit.Lane", "Vsource.b", "Vsource.c"), emf_pu, strict=True)
    ]
    return MASTER.replace(SOURCE, "\n".join(lines))


def true_volt(problem, s_kva, source_pu, negative_pu):
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    master = three_sources(source_pu / turns + negative_pu * turns)
    lines = [line for line in master.splitlines() if not line.startswith(("New Load", "New Generator"))]
    lines += [
        f"New Load.x{k} bus1={port.bus}.{port.connection.phase} phases=1 kV=0.23 kW={s.real} kvar={s.imag} "
        "vminpu=0.5 vmaxpu=2"
        for k, (port, s) in enumerate(zip(problem.circuit.ports, s_kva, strict=True))
    ]
    with open_engine(script_from_text("\n".join([*lines, "Set Tolerance=1e-10", "Solve"]), "")) as engine:
        volt = dict(
            zip(engine.Circuit.AllNodeNames(), np.array(engine.Circuit.AllBusVolts()).view(complex), strict=True)
        )
    return np.array([volt.get(f"{bus.lower()}.{phase}", np.nan) for bus, phase in problem.points])


def assert_true(problem, backend):
    s_kva, source_pu = some_powers(problem)
    solution = backend.solve(s_kva, source_pu, NEGATIVE_PU)
    truth = [true_volt(problem, *given) for given in zip(s_kva, source_pu, NEGATIVE_PU, strict=True)]
    assert_allclose(solution.v_volt / problem.base_volt, truth / problem.base_volt, atol=1e-6, rtol=0)
    assert getattr(backend, "handed_over", 0) == 0


@pytest.mark.parametrize(("name", "sources"), [*((name, 1) for name in BACKENDS), ("opendss", 3), ("batch", 3)])
def test_an_opendss_model(tmp_path, name, sources):
    master = WEAK if sources == 1 else three_sources(np.exp(-2j * np.pi / 3 * np.arange(3)))
    with opened(tmp_path, name, master, **DIRECT) as (problem, backend):
        assert_true(problem, backend)


@pytest.mark.parametrize("weak_grid", [False, True])
def test_a_pandapower_model(tmp_path, weak_grid):
    path = write_case(tmp_path, WEAK)
    dssrecon.convert(tmp_path / "Master.dss", tmp_path / "net.json")
    net = pp.from_json(tmp_path / "net.json")
    if weak_grid:  # pandapower gives a grid an impedance in the negative sequence alone, so there is no other truth
        net.ext_grid.s_sc_max_mva = 2.0
    pp.to_json(net, tmp_path / "net.json")
    case = Case.from_file(path, network=tmp_path / "net.json", method="paper", **DIRECT)
    with pipeline.open_case(case) as opened_case:
        problem = opened_case.problem
        s_kva, source_pu = some_powers(problem)
        lv = [bus in ("Busbar", *"ABCD") for bus, _ in problem.points]
        truth = np.array([true_volt(problem, *given) for given in zip(s_kva, source_pu, NEGATIVE_PU, strict=True)])
        for name in BACKENDS:
            with closing(open_backend(name, opened_case.network, problem.circuit)) as backend:
                found = backend.solve(s_kva, source_pu, NEGATIVE_PU).v_volt
                assert getattr(backend, "handed_over", 0) == 0
            truth = found if weak_grid and name == "opendss" else truth
            assert_allclose(found[:, lv], truth[:, lv], atol=1e-6 * 230, rtol=0)


@pytest.mark.parametrize("name", BACKENDS)
def test_a_balanced_run_has_none(tmp_path, name):
    with opened(tmp_path, name, balanced=True) as (problem, backend):
        given = some_powers(problem)
        assert_allclose(backend.solve(*given, NEGATIVE_PU).v_volt, backend.solve(*given).v_volt, rtol=1e-7)
        assert not getattr(backend, "has_negative_sequence", False)


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Whose method finds `NEGATIVE_PU`."""
    own = PaperMethod.estimate
    monkeypatch.setattr(
        PaperMethod, "estimate", lambda self, rows: replace(own(self, rows), negative_pu=NEGATIVE_PU[rows])
    )
    return Case.from_file(write_case(tmp_path, WEAK, head=head_frame(4)), method="paper", **DIRECT)


def last_true_volt(case):
    with pipeline.open_case(case) as opened_case:
        estimate, solution, _ = opened_case.solve(np.array([3]))
        problem = opened_case.problem
        truth = true_volt(problem, estimate.s_kva[0], estimate.source_pu[0], NEGATIVE_PU[3])
        assert opened_case.choice.name == "batch"
    assert_allclose(solution.v_volt[0], truth, rtol=1e-6)
    return abs(truth[problem.points.index(("C", 3))])


def volt_at_c(engine):
    engine.Circuit.SetActiveBus("c")
    return engine.Bus.VMagAngle()[4]


def test_the_overlay_carries_it(case, tmp_path):
    exported = dssrecon.export(case, tmp_path / "out")
    assert exported.ok
    with open_engine(script_from_text(f'{WEAK}Redirect "{exported.overlay}"\n' + "Solve\n" * 4, "")) as engine:
        assert volt_at_c(engine) == pytest.approx(last_true_volt(case), rel=1e-6)


def test_attach_carries_it_and_takes_it_away_again(case):
    with open_engine(script_from_text(WEAK + "Set Tolerance=1e-9\nSolve", "")) as engine:
        before = volt_at_c(engine)
        for _ in range(2):
            with dssrecon.attach(case, engine) as attached:
                attached.step(3)
                assert volt_at_c(engine) == pytest.approx(last_true_volt(case), rel=1e-6)
        engine.Solution.Solve()
        assert volt_at_c(engine) == pytest.approx(before, rel=1e-7)


def test_verify_notices_a_backend_that_loses_it(case, monkeypatch):
    assert dssrecon.verify(case).ok
    own = OpenDssBackend.solve
    monkeypatch.setattr(OpenDssBackend, "solve", lambda self, s_kva, source_pu, _=None: own(self, s_kva, source_pu))
    assert dssrecon.verify(case).summary["max_vm_difference_pu"] > 0.01


def test_a_backend_with_two_arguments_gets_a_balanced_source_and_a_warning(case, monkeypatch):
    own = OpenDssBackend.solve
    monkeypatch.setattr(OpenDssBackend, "solve", lambda self, s_kva, source_pu: own(self, s_kva, source_pu))
    with pipeline.open_case(replace(case, backend="opendss")) as opened_case:
        opened_case.solve(np.array([2]))
        assert not any("negative sequence" in warning for warning in opened_case.warnings)
        estimate, solution, _ = opened_case.solve(np.array([3]))
        truth = true_volt(opened_case.problem, estimate.s_kva[0], estimate.source_pu[0], 0)
        assert any("takes no negative sequence" in warning for warning in opened_case.warnings)
    assert_allclose(solution.v_volt[0], truth, rtol=1e-6)
