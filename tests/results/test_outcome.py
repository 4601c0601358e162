"""The three outcomes, from tables whose probabilities are given."""

import numpy as np
import pandas as pd
import pytest

from dssrecon.core.standards import STANDARDS
from dssrecon.results.outcome import Evidence, by_premises, outcome

EN = STANDARDS["en50160"].limits
BY_PHASE = ("p_kw", "phase_p_kw", "phase_vm_volt")


def weeks_of(chances):
    names = [f"c{k}" for k in range(len(chances))]
    figures = {"nominal_volt": 230.0, "vm_min_volt": 220.0, "vm_max_volt": 250.0, "within_percent": 100.0}
    return pd.DataFrame(
        {"customer": names, "premises": names, "kind": "load", "bus": [f"b{name}" for name in names], "phases": "2"}
        | figures
        | {"verdict": np.where(np.array(chances) > 0.5, "fail", "pass"), "fail_probability": chances}
    )


def said(weeks, status=("ok",) * 168, measured=BY_PHASE, meters=(), limits=EN, gives_bands=True, chance=None):
    sensors = [{"bus": bus, "phase": 2, "quantity": "vm_volt"} for bus in meters]
    evidence = Evidence(measured, sensors, False, gives_bands)
    return outcome(weeks, pd.DataFrame({"status": status}), 3600, limits, evidence, chance)


@pytest.mark.parametrize(
    ("chances", "headline"),
    [
        ([0.0, 0.049], "Pass: all 2 customers meet EN 50160 at 230 V."),
        ([0.0], "Pass: the one customer meets EN 50160 at 230 V."),
        ([0.0, 0.05], "Cannot tell: 1 of 2 customers may fail EN 50160 at 230 V."),
        ([0.55] * 200, "Cannot tell: all 200 customers may fail EN 50160 at 230 V."),
        ([0.0, 0.95, 0.96], "Fail: 1 of 3 customers fails EN 50160 at 230 V, and 1 more may."),
        ([1.0, 1.0], "Fail: all 2 customers fail EN 50160 at 230 V."),
    ],
)
def test_the_headline(chances, headline):
    found = said(weeks_of(chances))
    assert (found["headline"], found["outcome"]) == (headline, headline.split(":")[0].lower())
    assert (found["settle_by"] is None) == ("may" not in headline)


@pytest.mark.parametrize(
    ("measured", "meters", "advice"),
    [
        (["p_kw"], [], "measure the head's voltage and the head's power by phase"),
        (["p_kw", "phase_p_kw"], [], "measure the head's voltage"),
        (["p_kw", "phase_p_kw", "vm_volt"], [], "measure the head's voltage by phase"),
        (["p_kw"], ["bc0"], "measure the head's power by phase"),
        (BY_PHASE, [], "put a voltage meter at customer c2 (bus bc2)"),
        (BY_PHASE, ["bc2"], "put a voltage meter at customer c1 (bus bc1)"),
        (BY_PHASE, ["bc1", "bc2"], "put a power-quality recorder, beside its meter, at customer c2 (bus bc2)"),
    ],
)
def test_what_would_settle_it_is_not_measured_already(measured, meters, advice):
    assert said(weeks_of([0.0, 0.2, 0.6]), measured=measured, meters=meters)["settle_by"] == f"To settle it, {advice}."


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (["ok"] * 160 + ["no head reading"] * 8, "Pass"),
        (["ok"] * 1000 + ["no head reading"] * 9, "5.4 % of a week has no head reading"),
        (["ok"] * 200 + ["did not converge"], "1 snapshot did not solve"),
        (["ok"] * 144, "the standard judges whole weeks"),
    ],
)
def test_what_is_missing_bars_a_pass_but_not_a_failure(status, words):
    assert words in said(weeks_of([0.0]), status)["headline"]
    assert said(weeks_of([1.0]), status)["outcome"] == "fail"


@pytest.mark.parametrize(
    ("each", "chance", "headline"),
    [
        (0.5, 0.55, "Cannot tell: all 20 customers may fail"),
        (0.5, 0.99, "Fail: at least one customer fails EN 50160 at 230 V, and 20 of 20 may."),
        (0.03, 0.4, "Cannot tell: a customer may fail"),
        (0.03, 0.04, "Pass"),
    ],
)
def test_many_even_chances_go_by_the_chance_of_any(each, chance, headline):
    found = said(weeks_of([each] * 20), chance=chance)
    assert found["headline"].startswith(headline)
    assert ("voltage meter at customer c0" in str(found["settle_by"])) == (headline != "Pass")


def test_limits_for_every_value_need_no_whole_week():
    assert said(weeks_of([0.0]), ["ok"] * 4, limits=STANDARDS["ansi"].limits)["outcome"] == "pass"


@pytest.mark.parametrize(("chance", "word"), [(0.0, "cannot tell"), (1.0, "fail")])
def test_the_papers_method_cannot_weigh_doubt(chance, word):
    found = said(weeks_of([chance]).drop(columns="fail_probability"), gives_bands=False)
    assert (found["outcome"], found["customers_in_doubt"]) == (word, None)
    assert found["headline"].endswith("The paper's method cannot weigh doubt.")


def test_a_customer_is_its_worst_contract_and_clear_cases_go_by_margin():
    weeks = weeks_of([0.01, 0.0, 0.0, 0.5]).assign(premises=["c0", "c1", "c2", "c2"], vm_min_volt=[220, 208, 220, 220])
    rows = by_premises(weeks.assign(kind=["load", "load", "load", "pv"]), EN)
    assert rows[["customer", "outcome", "has_pv"]].to_numpy().tolist() == [
        ["c2", "cannot tell", True],
        ["c1", "pass", False],
        ["c0", "pass", False],
    ]
