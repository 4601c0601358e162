"""Bands, peaks and the chance of failing, against the truth and against the posterior's closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.methods.refined.sensitivity import Jacobian
from dssrecon.methods.refined.uncertainty import Uncertainty
from dssrecon.pipeline import open_case


@pytest.fixture(scope="module")
def by_phase(street):
    return street.run()


def test_sampled_bands_are_near_the_exact_ones(street):
    case = dssrecon.Case(street.network, head=street.head, contracts=street.contracts, sensors=street.sensors)
    with open_case(case) as pipeline:
        method = pipeline.method
        block = method.fit.estimator.block(np.arange(0, 288, 7))
        model, moments, network = block.model, block.moments, block.model.network
        uncertainty = Uncertainty(replace(method.fit, offsets=None))  # without the meters' lasting errors
        sampled = uncertainty.band_volt(uncertainty.spreads.probes(block))
        g, h = Jacobian(network, network.magnitudes(network.readout.points)).dense(), model.h.jacobian.dense()
    causes = model.meters.causes.toarray()
    d = (causes.T * moments.variance[:, None]) @ causes + moments.common.mT @ moments.common
    s = h @ d @ h.T + block.noise[:, None] * np.eye(len(h))
    exact = 1.645 * np.sqrt(np.einsum("pi,tij,pj->tp", g, d - d @ h.T @ np.linalg.solve(s, h @ d), g))
    homes = [k for k, (bus, _) in enumerate(pipeline.problem.points) if bus.startswith("P")]
    assert 0.97 < np.median(sampled[:, homes] / exact[:, homes]) < 1.03
    assert np.std(sampled[:, homes] / exact[:, homes]) < 0.1


def test_the_band_on_currents_holds_about_nine_in_ten(street, by_phase):
    found = by_phase.branches().pivot(index="time", columns="element")
    low, high = (found[name][street.true_amp.columns] for name in ("i_low_amp", "i_high_amp"))
    assert 0.85 < ((low <= street.true_amp) & (street.true_amp <= high)).mean(axis=None) < 0.96


def test_the_likely_peak_is_near_the_true_one_and_the_estimates_is_not(street, by_phase):
    lines, true_amp = by_phase.branch_summary().set_index("element").loc[street.true_amp.columns], street.true_amp.max()
    assert (lines.i_max_amp / true_amp).median() < 0.85
    assert (lines.i_peak_amp / true_amp).median() == pytest.approx(
        1, abs=0.15
    )  # these loads have no memory, so peak more often
    assert true_amp.between(lines.i_peak_low_amp, lines.i_peak_high_amp).mean() > 0.7


@pytest.mark.parametrize("low_percent", [4, 6, 8, 12])
def test_a_clear_word_is_seldom_wrong(street, low_percent):
    weeks = (
        street.run(limit_low_percent=low_percent, limit_high_percent=30, keep="summaries")
        .limits()
        .query("kind == 'load'")
    )
    fails = weeks.bus.map(street.true_volt.groupby("bus").true_volt.min()) < 230 * (1 - low_percent / 100)
    assert not (fails & (weeks.fail_probability < 0.05)).any()
    assert not (~fails & (weeks.fail_probability > 0.95)).any()
    assert (weeks.fail_probability - fails).abs().mean() < 0.25


def test_a_run_repeats_however_it_is_cut_into_blocks(street, by_phase, monkeypatch):
    monkeypatch.setattr("dssrecon.pipeline._BLOCK_VALUES", 5000)
    again = street.run()
    pd.testing.assert_frame_equal(again.limits(), by_phase.limits(), atol=2e-3)
    assert_allclose(again.branch_summary().i_peak_amp, by_phase.branch_summary().i_peak_amp, rtol=1e-4)
