"""The pandapower backend against pandapower's result tables, closed forms and its own matrices."""

import copy
import logging
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.backends.networks import open_network
from dssrecon.backends.pandapower.solve.backend import PandapowerBackend
from dssrecon.errors import InputError, UnsupportedError
from tests.backends.pandapower.nets import ZERO_SEQUENCE_GRID, cable, circuit, solve, street

BALANCED = (("a", "load", 0), ("b", "load", 0), ("b", "pv", 0))
BY_PHASE = (("a", "load", 1), ("b", "load", 2), ("b", "pv", 3))
POWERS = [12 + 4j, 15 + 3j, -6]
IDEAL = {"coupler_ohm": 1e-6 + 1e-6j, "boundary_ohm": 1e-6 + 1e-6j}


def backend(net, ports=BALANCED, head_at=None, **impedances):
    return PandapowerBackend(open_network(net, head_at), circuit(*ports, **impedances))


def phasors(net, table="res_bus", phase=""):
    result = net[table].loc[net.bus.index]
    volt = result[f"vm{phase}_pu"] * net.bus.vn_kv * 1e3 / np.sqrt(3)
    return (volt * np.exp(1j * np.radians(result[f"va{phase}_degree"]))).to_numpy()


@pytest.mark.parametrize("options", [{}, {"trafo_model": "pi"}])
def test_balanced_run_matches_plain_runpp(options):
    net = street()
    pp.set_user_pf_options(net, **options)
    solution = solve(backend(net, **IDEAL), POWERS, source_pu=0.99)
    net.load[["p_mw", "q_mvar"]] = [[0.012, 0.004], [0.015, 0.003], [0, 0]]
    net.sgen["p_mw"], net.ext_grid["vm_pu"] = 0.006, 0.99
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    flows, line, trafo = solution.flows(), net.res_line.loc[net.line.index], net.res_trafo
    assert_allclose(solution.v_volt[0], phasors(net), rtol=1e-8)
    assert_allclose(solution.port_kva[0], POWERS, atol=1e-5)
    assert_allclose(solution.head_kva[0], -1e3 * (trafo.p_lv_mw + 1j * trafo.q_lv_mvar), atol=1e-4)
    assert_allclose(flows.s_kva[0].real, 1e3 * np.r_[line.p_from_mw, trafo.p_hv_mw], atol=1e-4)
    assert_allclose(flows.loss_kw[0], 1e3 * np.r_[line.pl_mw, trafo.pl_mw], atol=1e-6)
    assert_allclose(flows.i_amp[0], 1e3 * np.r_[line.i_ka, trafo.i_lv_ka], atol=1e-4)
    assert_allclose(flows.loading_percent[0], np.r_[line.loading_percent, trafo.loading_percent], atol=1e-4)


def test_three_phase_run_matches_plain_runpp_3ph():
    net = street()
    solution = solve(backend(net, BY_PHASE, **IDEAL), POWERS)
    net.load["in_service"] = net.sgen["in_service"] = False
    pp.create_asymmetric_load(net, 10, p_a_mw=0.012, q_a_mvar=0.004)
    pp.create_asymmetric_load(net, 11, p_b_mw=0.015, q_b_mvar=0.003, p_c_mw=-0.006)
    pp.runpp_3ph(net, numba=False)
    expected = np.column_stack([phasors(net, "res_bus_3ph", f"_{phase}") for phase in "abc"])
    assert_allclose(solution.v_volt[0], expected.ravel(), rtol=1e-6)
    first = net.res_line_3ph.loc[5]
    assert_allclose(solution.flows().i_amp[0, 0], 1e3 * first.filter(regex="^i_[abc]_").max(), rtol=1e-5)
    assert_allclose(solution.head_kva[0].real, [1e3 * first[f"p_{p}_from_mw"] for p in "abc"], atol=1e-3)


@cache
def stiff_pair():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, name=["source", "end"])
    pp.create_ext_grid(net, 0, **ZERO_SEQUENCE_GRID | {"s_sc_max_mva": 1e10})
    return net


def resistive_volt(open_volt, ohm, watt):
    return open_volt / 2 + np.sqrt(open_volt**2 / 4 - ohm * watt)


@pytest.mark.parametrize(
    ("phases", "open_volt", "loop_ohm", "share"),
    [
        ((0,), 400 / 3**0.5, 0.1 + 0.02 + 0.01, 1 / 3),
        ((2,), 400 / 3**0.5, (2 * 0.1 + 0.4) / 3 + 0.02 + 0.01, 1),
        *[(pair, 400, 2 * 0.1 + 0.02 + 2 * 0.01, 1) for pair in ((1, 2), (2, 3), (3, 1), (1, 3), (2, 1))],
    ],
)
def test_one_load_on_a_resistive_line(phases, open_volt, loop_ohm, share):
    net = copy.deepcopy(stiff_pair())
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0, 0, 1, r0_ohm_per_km=0.4, x0_ohm_per_km=0, c0_nf_per_km=0)
    solution = solve(
        backend(net, [("end", "load", *phases)], coupler_ohm=0.02 + 1e-9j, boundary_ohm=0.01 + 1e-9j), [20], source_pu=1
    )
    volt = resistive_volt(open_volt, loop_ohm, 20e3 * share)
    assert_allclose(abs(solution.port_volt), volt, rtol=2e-8)
    assert_allclose(solution.port_kva, 20, rtol=1e-7)
    assert_allclose(solution.head_kva.sum(), 20 * open_volt / volt, rtol=1e-7)


def with_switch(net):
    pp.create_switch(net, 11, pp.create_bus(net, 0.4, name="end"), "b", z_ohm=0.05)


def with_impedance(net):
    zero = {"rft0_pu": 0.2, "xft0_pu": 0.1, "gf0_pu": 0.0, "bf0_pu": 0.0}
    pp.create_impedance(net, 11, pp.create_bus(net, 0.4, name="end"), 0.2, 0.1, 1.0, bf_pu=0.01, **zero)


@pytest.mark.parametrize("extend", [with_switch, with_impedance])
def test_even_phases_give_the_balanced_answer(extend):
    net = street()
    extend(net)
    net.load["type"] = None
    net.sgen["bus"] = 20
    pp.create_storage(net, 20, 0.02, 1.0, q_mvar=0.002, scaling=0.5)
    pp.create_shunt(net, 10, -0.01)
    one = solve(backend(net, [("end", "load", 0)], "Line.first"), [30 + 9j])
    three = solve(backend(net, [("end", "load", p) for p in (1, 2, 3)], "Line.first"), [10 + 3j] * 3)
    assert_allclose(three.v_volt[:, ::3], one.v_volt, rtol=1e-8)
    assert_allclose(three.flows().s_kva, one.flows().s_kva, atol=1e-5)


def test_the_warning_on_an_earthing_resistor_is_true():
    net = street()
    net.trafo["rn_ohm"] = 3 * 0.05
    solvers = [backend(n, [("lv", "load", 1)]) for n in (net, street())]
    earthed, solid = (solve(solver, [20]) for solver in solvers)
    zero_ohm = [s.v_volt[0, 3:6].mean() / (s.port_kva / s.port_volt * 1e3).conj()[0, 0] for s in (earthed, solid)]
    assert_allclose(zero_ohm[1] - zero_ohm[0], 0.05, atol=1e-5)
    assert "Triple rn_ohm" in solvers[0].warnings[0]
    assert not solvers[1].warnings


def untidy():
    """With a second supply, a loop, fused and dead buses, an open line and loads outside the zone."""
    net = street()
    fused, dead, far = pp.create_buses(net, 3, 0.4, name=["fused", "dead", "far"])
    pp.create_switch(net, 11, fused, "b")
    pp.create_switch(net, dead, cable(net, fused, dead, 0.1), "l", closed=False)
    pp.create_line(net, 10, 20, 0.1, "NAYY 4x50 SE", in_service=False)
    cable(net, 10, fused, 0.4)
    cable(net, 20, far, 0.5)
    pp.create_ext_grid(net, far, vm_pu=1.01, va_degree=-140, **ZERO_SEQUENCE_GRID)
    pp.create_asymmetric_load(net, 20, p_a_mw=0.004, q_c_mvar=0.001, type="delta")
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.003, scaling=0.5)
    pp.create_load(net, dead, np.nan)
    net.bus["surveyed"] = net.line["buried"] = net.load["smart"] = True
    return net


@pytest.mark.parametrize("ports", [BALANCED, (*BY_PHASE[:2], ("fused", "pv", 3, 1))])
def test_nodal_model_is_exact(ports):
    net = untidy()
    if ports is BALANCED:
        net.load[["const_z_p_percent", "const_i_q_percent"]] = [30.0, 60.0]
    network, hung = open_network(net, "Line.first"), circuit(*ports)
    batch = BatchBackend(network, hung)
    batch.native = None  # so that it cannot fall back
    ours, theirs = (
        solve(solver, POWERS, [1, 2, -9], source_pu=[1.03, 1.0]) for solver in (PandapowerBackend(network, hung), batch)
    )
    assert ours.converged.all()
    assert_allclose(theirs.v_volt, ours.v_volt, rtol=1e-8)
    assert_allclose(theirs.head_kva, ours.head_kva, atol=1e-5)


@pytest.mark.parametrize("ports", [BALANCED, BY_PHASE])
def test_a_micro_ohm_boundary_at_high_voltage_costs_no_accuracy(ports):
    network, hung = open_network(street(mv_kv=110), None), circuit(*ports, boundary_ohm=1e-6 + 1e-6j)
    powers = np.outer([1, 1.0001, 0.01], POWERS)
    ours, theirs = (solve(solver(network, hung), *powers) for solver in (PandapowerBackend, BatchBackend))
    assert_allclose(ours.v_volt, theirs.v_volt, rtol=3e-8)


def test_loads_that_the_head_does_not_feed_keep_their_values():
    solution = solve(backend(street(), head_at="line.FIRST"), [0, 0, 0])
    assert abs(solution.head_kva[0, 0].real) < 1e-6
    flows = solution.flows()
    assert_allclose(flows.s_kva[0, 2].real - flows.loss_kw[0, 2], 30, atol=1e-5)


def test_a_generator_outside_the_zone_holds_its_voltage():
    net = street()
    pp.create_gen(net, 20, 0.01, vm_pu=1.01, name="engine")
    solver = backend(net, head_at="Line.first")
    assert_allclose(abs(solve(solver, POWERS, source_pu=1.04).v_volt[0, 4]), 1.01 * 400 / 3**0.5)
    assert np.isnan(solver.nodal_model().outside.s_kva).all()  # so batch hands over every snapshot


def test_three_winding_transformer_flows():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10], name=["hv", "mv", "lv"])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    ports = [("mv", "load", 0), ("lv", "load", 0)]
    flows = solve(backend(net, ports, "source", coupler_ohm=1e-4j, boundary_ohm=1e-4j), [2e4, 9e3], source_pu=1).flows()
    pp.create_loads(net, [1, 2], [20, 9])
    pp.runpp(net, numba=False)
    assert_allclose(flows.loss_kw[0], 1e3 * net.res_trafo3w.pl_mw, rtol=1e-5)
    assert_allclose(flows.loading_percent[0], net.res_trafo3w.loading_percent, rtol=1e-5)


@pytest.mark.parametrize("ports", [BALANCED, BY_PHASE])
def test_a_failure_is_silent_and_leaves_no_trace(ports, caplog):
    solver = backend(street(), ports)
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING):
        solution = solve(solver, POWERS, [5000, 5000, 0], [np.nan, 0, 0], POWERS)
    assert solution.converged.tolist() == [True, False, False, True]
    assert np.isnan(solution.v_volt[1:3]).all()
    assert_allclose(solution.v_volt[3], solution.v_volt[0], rtol=1e-8)
    assert not caplog.records


@pytest.mark.parametrize("ports", [BALANCED, BY_PHASE])
def test_a_line_of_no_length_joins_its_buses(ports):
    net = street()
    net.line.loc[2, "length_km"] = 0.0
    by_bus = solve(backend(net, ports), POWERS).v_volt.reshape(5, -1)
    assert_allclose(by_bus[3], by_bus[2], rtol=1e-8)


def test_what_it_cannot_solve_by_phase_is_named():
    net = street()
    net.trafo["vector_group"] = "Dd0"
    net.line.loc[2, "r0_ohm_per_km"] = np.nan
    net.line.loc[9, ["r0_ohm_per_km", "x0_ohm_per_km"]] = 0.0
    net.load["const_z_p_percent"] = 50.0
    pp.create_ward(net, 20, 0, 0, 0.01, 0, name="beyond")
    with pytest.raises(UnsupportedError) as caught:
        backend(net, BY_PHASE, "Line.first")
    names = ['ward "beyond"', 'load "farm"', 'trafo "T1"', 'x0_ohm_per_km) is missing for line "second", line "side"']
    for fault, name in zip(caught.value.faults, [*names, "--balanced"], strict=True):
        assert name in fault


def test_a_clock_number_in_the_vector_group_is_accepted():
    net = street()
    net.trafo["vector_group"] = "Dyn5"
    assert_allclose(*(solve(backend(n, BY_PHASE), POWERS).v_volt for n in (net, street())))


@pytest.mark.parametrize(("p_mw", "message"), [(np.nan, 'missing for load "farm"'), (50.0, "no solution")])
def test_a_bad_load_outside_the_zone_is_bad_input(p_mw, message):
    net = street()
    net.load.loc[2, "p_mw"] = p_mw
    with pytest.raises(InputError, match=message):
        backend(net, head_at="Line.first")


def test_the_network_is_left_as_it_was():
    network = open_network(street(), None)
    solve(PandapowerBackend(network, circuit(*BY_PHASE)), POWERS)
    assert pp.to_json(network.for_pandapower(balanced=False).native) == pp.to_json(street())
