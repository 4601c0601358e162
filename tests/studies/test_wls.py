"""The WLS baselines against the paper's objective, minimised directly."""

import numpy as np
import pandapower as pp
import pandapower.networks as published
import pandas as pd
import pytest
from scipy.optimize import least_squares

from dssrecon import Case
from dssrecon.backends.pandapower.wls import WlsBaselines
from dssrecon.pipeline import open_case
from dssrecon.runtime import shipped_feeder
from dssrecon.studies.benchmark.estimators import fit_wls, reconstruct
from dssrecon.studies.synthetic.demand import WEEK, typical_demand
from dssrecon.studies.synthetic.direct import solve_plain
from dssrecon.studies.synthetic.week import open_site

SPAN_OHM = 0.004 + 0.002j
LOAD_KW, PV_KW = np.array([0, 0, 900, 15, 300]), np.array([0, 0, 0, 200, 50])
# Import above and below the floors of the standard deviations, and export.
HEAD = pd.DataFrame({"time": WEEK[48:51], "p_kw": [700, 120, -90], "q_kvar": [230, 70, 20]})
ROWS = np.arange(3)


def chain(sn_mva=1.0):
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 5, 0.4, name=list("abcde"))
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines_from_parameters(net, range(4), range(1, 5), 1, SPAN_OHM.real, SPAN_OHM.imag, 0, 2)
    rows = [
        {"bus": bus, "kind": kind, "capacity_kw": kw}
        for kind, sizes in (("load", LOAD_KW), ("pv", PV_KW))
        for bus, kw in zip("abcde", sizes, strict=True)
        if kw
    ]
    return Case(net, head=HEAD, contracts=pd.DataFrame(rows), method="paper")


def papers_wls(pseudo_kva, head_kva, all_voltages):
    def residuals(x):
        v = x[:5] * np.exp(1j * np.r_[0, x[5:]])
        onward = -np.diff(v) * 160 / SPAN_OHM
        drawn = v * np.conj(np.r_[0, onward] - np.r_[onward, 0])
        found = [(x[:1] - 1.02) / 1e-4, (x[1:5] - 1.02) / 0.05 * all_voltages]
        for part in (np.real, np.imag):
            z = part(np.r_[-head_kva, pseudo_kva[1:]])
            sd = np.r_[max(0.01 * abs(z[0]), 5), 50, np.maximum(0.5 * np.abs(z[2:]), 10)]
            found.append((part(drawn) - z) / sd)
        return np.concatenate(found)

    return least_squares(residuals, np.r_[np.ones(5), np.zeros(4)], jac="3-point", xtol=1e-14, ftol=1e-14).x[:5]


@pytest.mark.parametrize("sn_mva", [1.0, 5000.0])
def test_each_variant_minimises_the_papers_objective(sn_mva):
    case = chain(sn_mva)
    found, warnings = fit_wls(case, ROWS)
    with open_case(case) as pipeline:
        problem = pipeline.problem
        at_bus = np.array([[port.bus == bus for bus in "abcde"] for port in problem.circuit.ports])
        priors_kva = pipeline.method.estimate(ROWS).s_kva @ at_bus
    for row, (p_kw, q_kvar) in enumerate(zip(HEAD.p_kw, HEAD.q_kvar, strict=True)):
        static_kva = (max(p_kw, 0) + 1j * q_kvar) * LOAD_KW / LOAD_KW.sum() - max(-p_kw, 0) * PV_KW / PV_KW.sum()
        for name, pseudo_kva in (
            ("wls_slack_v", static_kva),
            ("wls_all_v", static_kva),
            ("wls_matched", priors_kva[row]),
        ):
            expected = papers_wls(pseudo_kva, complex(p_kw, q_kvar), name == "wls_all_v")
            np.testing.assert_allclose(found[name][row], expected, rtol=0, atol=1e-6, err_msg=name)
    assert not warnings


@pytest.mark.parametrize("head_at", ["source", "Transformer.Trafo R0-R1", "Line.Line R1-R2"])
def test_true_powers_give_the_true_state(head_at):
    """On the CIGRE feeder, whose three transformers are switched straight to the source."""
    net = published.create_cigre_network_lv()
    site = open_site(Case(net, head_at=head_at))
    s_kva = site.by_port(typical_demand(site.elements))[:2]
    truth = solve_plain(site.network, site.ports, s_kva, np.full(2, site.source_pu))
    head = pd.DataFrame({"time": WEEK[:2], "p_kw": truth.head_kva.real, "q_kvar": truth.head_kva.imag})
    with open_case(Case(net, head=head, head_at=head_at, method="paper")) as pipeline:
        problem = pipeline.problem
        baselines = WlsBaselines(pipeline.network, problem)
        np.testing.assert_allclose(baselines.fit(ROWS[:2], baselines.by_bus(s_kva)), truth.vm_pu, rtol=0, atol=1e-6)


def test_all_voltages_converges_at_the_shipped_feeders_peak():
    case = Case.from_file(shipped_feeder() / "case.toml")
    found, _ = fit_wls(case, np.array([pd.read_csv(case.head).p_kw.idxmax()]))
    assert np.isfinite(found["wls_all_v"]).all()


def test_a_method_that_cannot_model_the_network_gives_no_numbers():
    net = published.create_cigre_network_lv()
    pp.create_xward(net, 30, 0.01, 0, 0.005, 0, 0.1, 0.1, 0.97)
    case = Case(net, head=HEAD.assign(p_kw=100, q_kvar=30), head_at="Transformer.Trafo R0-R1")
    found, warnings = fit_wls(case, ROWS)
    refined = reconstruct(case, ROWS)
    assert np.isnan([*found.values(), refined.vm_pu]).all()
    assert "The WLS baselines were not run" in warnings[0]
    assert "The refined method was not run" in refined.warnings[0]
