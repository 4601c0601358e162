"""What every backend must do. A new one joins `BACKENDS`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import script_from_text
from dssrecon.backends.solution import statuses
from tests.backends.circuits import BACKENDS, far_end_volt, opened, some_powers
from tests.support import MASTER

pytestmark = pytest.mark.parametrize("name", BACKENDS)
both_models = pytest.mark.parametrize("balanced", [False, True], ids=["three-phase", "balanced"])

BASE_VOLT = 400 / 3**0.5
TWO_BUS = """\
Set DefaultBaseFrequency=50
New Circuit.Two bus1=S basekV=0.4 pu=1 R1=0.01 X1=0.03 R0=0.01 X0=0.03
New Line.L bus1=S bus2=E R1=0.1 X1=0.04 R0=0.1 X0=0.04 C1=0 C0=0 length=1 normamps=100
New Load.Replaced bus1=E kV=0.4 kW=99
Set VoltageBases=[0.4]
CalcVoltageBases
"""
# With no mutual impedance, each phase's current follows from its own voltages.
UNCOUPLED = MASTER.replace("R0=1.28 X0=0.32", "R0=0.32 X0=0.08")
UNCOUPLED += "New Line.Loop bus1=C bus2=D linecode=cable length=0.2 units=km\n"
LENGTHS_KM = {("Busbar", "A"): 0.1, ("A", "B"): 0.12, ("B", "C"): 0.08, ("Busbar", "D"): 0.15, ("C", "D"): 0.2}


@both_models
@pytest.mark.parametrize(
    ("kind", "s_kva", "source_pu"),
    [("load", 30 + 10j, 1.02), ("load", 75 + 20j, 0.95), ("load", 9 - 12j, 1.0), ("pv", -120 + 0j, 1.06)],
    ids=["usual", "under 0.8 p.u.", "capacitive", "over 1.1 p.u."],
)
def test_two_buses_match_the_closed_form(tmp_path, name, balanced, kind, s_kva, source_pu):
    contracts = "bus,kind,capacity_kw\nE,load,50\nE,pv,50\n"
    with opened(tmp_path, name, TWO_BUS, contracts, balanced=balanced) as (problem, backend):
        ours = np.array([port.kind == kind for port in problem.circuit.ports])
        solution = backend.solve(np.array([ours * s_kva / ours.sum()]), np.array([source_pu]))
        flows = solution.flows()
    # The paper's impedances, from the one line.
    coupler_ohm, boundary_ohm = {"load": 0.2, "pv": 0.4}[kind] + 0.02j, 0.0005 + 1e-5j
    source_ohm, line_ohm = 0.01 + 0.03j, 0.1 + 0.04j
    source_volt = source_pu * BASE_VOLT
    virtual_volt = far_end_volt(source_volt, source_ohm + boundary_ohm + line_ohm + coupler_ohm, s_kva * 1e3 / 3)
    amp = np.conj(s_kva * 1e3 / 3 / virtual_volt)
    end_volt = virtual_volt + coupler_ohm * amp
    start_volt = end_volt + line_ohm * amp

    turns = [1] if balanced else np.exp(-2j * np.pi / 3 * np.arange(3))
    assert_allclose(solution.v_volt[0], np.outer([start_volt, end_volt], turns).ravel(), rtol=1e-6)
    assert_allclose(abs(solution.port_volt[0, ours]), abs(virtual_volt), rtol=1e-6)
    assert_allclose(solution.port_kva.sum(), s_kva, rtol=1e-5)
    assert_allclose(solution.head_kva.sum(), 3e-3 * (source_volt - source_ohm * amp) * amp.conj(), rtol=1e-5)
    assert_allclose(flows.s_kva, [[3e-3 * start_volt * amp.conj()]], rtol=1e-5)
    assert_allclose(flows.loss_kw, [[3e-3 * 0.1 * abs(amp) ** 2]], rtol=1e-5)
    assert_allclose([flows.i_amp, flows.loading_percent], abs(amp), rtol=1e-5)


@both_models
def test_currents_add_up_at_physical_and_virtual_buses(tmp_path, name, balanced):
    with opened(tmp_path, name, UNCOUPLED, balanced=balanced) as (problem, backend):
        s_kva, source_pu = some_powers(problem)
        solution = backend.solve(s_kva, source_pu)
    volt = dict(zip(problem.points, solution.v_volt.T, strict=True))
    leaving_amp = dict.fromkeys(volt, 0j)
    for ends, length_km in LENGTHS_KM.items():
        for phase in (0,) if balanced else (1, 2, 3):
            for here, there in (ends, ends[::-1]):
                leaving_amp[here, phase] += (volt[here, phase] - volt[there, phase]) / ((0.32 + 0.08j) * length_km)
    # The median line is 0.12 km long.
    for port, virtual_volt, drawn_kva in zip(problem.circuit.ports, solution.port_volt.T, s_kva.T, strict=True):
        coupler_ohm = 0.12 * ((2 if port.kind == "load" else 4) * 0.32 + 0.5j * 0.08)
        point = port.bus, port.connection.phase
        coupler_amp = (volt[point] - virtual_volt) / coupler_ohm
        assert_allclose(coupler_amp, np.conj(drawn_kva * 1e3 / (3 if balanced else 1) / virtual_volt), atol=1e-4)
        leaving_amp[point] += coupler_amp
    assert_allclose([amp for (bus, _), amp in leaving_amp.items() if bus in "ABCD"], 0, atol=1e-4)


def test_it_nears_direct_injection_as_the_couplers_shrink(tmp_path, name):
    errors_pu = []
    for scale in (1, 0.1, 0.01):
        with opened(tmp_path, name, coupler_scale=scale, boundary_r=0) as (problem, backend):
            s_kva, _ = some_powers(problem, 1, 15)
            vm_volt = abs(backend.solve(s_kva, np.array([1.02])).v_volt[0])
        errors_pu.append(abs((vm_volt - direct_volt(problem, s_kva[0])) / problem.base_volt).max())
    assert errors_pu[0] > 1e-4
    assert_allclose(np.divide(errors_pu[1:], errors_pu[:-1]), 0.1, rtol=0.2)


def direct_volt(problem, s_kva):
    """Plain OpenDSS, with the powers on the physical buses."""
    loads = [
        f"New Load.x{k} bus1={port.bus}.{port.connection.phase} phases=1 kV=0.23 kW={s.real} kvar={s.imag} "
        "vminpu=0.5 vmaxpu=2"
        for k, (port, s) in enumerate(zip(problem.circuit.ports, s_kva, strict=True))
    ]
    network = [line for line in MASTER.splitlines() if not line.startswith(("New Load", "New Generator"))]
    with open_engine(script_from_text("\n".join([*network, *loads, "Set Tolerance=1e-10", "Solve"]), "")) as engine:
        volt = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
    return np.array([volt[f"{bus.lower()}.{phase}"] for bus, phase in problem.points])


@both_models
def test_the_head_carries_the_injections_and_all_losses_behind_it(tmp_path, name, balanced):
    with opened(tmp_path, name, balanced=balanced) as (problem, backend):
        s_kva, source_pu = some_powers(problem)
        solution = backend.solve(s_kva, source_pu)
        lines = [branch.kind == "line" for branch in problem.feeder.branches]
        line_kw = solution.flows().loss_kw[:, lines].sum(axis=1)
    coupler_kw = abs(s_kva / solution.port_volt) ** 2 @ np.real(problem.circuit.coupler_ohm) * 1e3 / (1 + 2 * balanced)
    assert_allclose(solution.head_kva.real.sum(axis=1), s_kva.real.sum(axis=1) + line_kw + coupler_kw, atol=1e-4)


@both_models
@pytest.mark.parametrize("spoilt", [5000, np.nan], ids=["too heavy", "NaN"])
def test_a_failed_snapshot_holds_no_numbers_and_spoils_no_other(tmp_path, name, balanced, spoilt):
    with opened(tmp_path, name, balanced=balanced) as (problem, backend):
        s_kva, source_pu = some_powers(problem)
        clean = backend.solve(s_kva, source_pu)
        s_kva[1, 0] = spoilt
        solution = backend.solve(s_kva, source_pu)
        flows = solution.flows()
    assert [status == "ok" for status in statuses(solution, s_kva)] == [True, False, True, True]
    for values in (solution.v_volt, solution.head_kva, flows.s_kva, flows.i_amp):
        assert np.isnan(values[1]).all()
    assert_allclose(solution.v_volt[[0, 2, 3]], clean.v_volt[[0, 2, 3]], rtol=1e-6)


def test_the_order_of_snapshots_does_not_matter(tmp_path, name):
    with opened(tmp_path, name) as (problem, backend):
        s_kva, source_pu = some_powers(problem)
        forward, backward = backend.solve(s_kva, source_pu), backend.solve(s_kva[::-1], source_pu[::-1])
    assert_allclose(forward.v_volt, backward.v_volt[::-1], rtol=1e-6)


def test_an_empty_block(tmp_path, name):
    with opened(tmp_path, name) as (problem, backend):
        solution = backend.solve(*some_powers(problem, 0))
        assert solution.v_volt.shape == (0, len(problem.points))
        assert solution.flows().i_amp.shape == (0, len(problem.feeder.branches))


@both_models
@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_loads_outside_the_zone_keep_their_values(tmp_path, name, balanced, connection):
    master = MASTER.replace("Shop bus1=D", f"Shop conn={connection} bus1=D")
    contracts = "bus,kind,capacity_kw\nB,load,10\n"
    with opened(tmp_path, name, master, contracts, head_at="Line.Main1", balanced=balanced) as (problem, backend):
        solution = backend.solve(np.array([[4 + 1j]]), np.array([1.02]))
        spur = [branch.name for branch in problem.feeder.branches].index("Line.Spur")
        flows = solution.flows()
    assert flows.s_kva[0, spur].real - flows.loss_kw[0, spur] == pytest.approx(20, abs=1e-4)
    assert solution.head_kva.sum().real == pytest.approx(4, abs=0.1)
