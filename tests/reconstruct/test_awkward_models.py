"""Models with odd letters, odd ratings or too much load."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.methods.refined.measurement_function import MeasurementFunction
from tests.support import CONTRACTS, MASTER, head_frame, write_case

DOTLESS = "K\u0131z"


def volts(case, out):
    return dssrecon.run(case, out=out).voltages().vm_volt


def test_bus_names_that_do_not_come_back_from_capitals(tmp_path):
    master = MASTER.replace("=B ", "=Kiz ").replace("=B.", "=Kiz.")
    for old, new in (("C", DOTLESS), ("D", "\u039f\u0394\u039f\u03a3")):
        master = master.replace(f"={old} ", f"={new} ").replace(f"={old}.", f"={new}.")
    odd, plain = (
        write_case(tmp_path / name, text, None, head_frame(2)) for name, text in (("a", master), ("b", MASTER))
    )
    assert_allclose(volts(odd, tmp_path / "odd"), volts(plain, tmp_path / "plain"), rtol=1e-6)


def test_a_code_page_for_all_files_spares_those_in_utf8(tmp_path):
    case = write_case(tmp_path, contracts=CONTRACTS.replace(",D,", ",Łąka,"), extra='encoding = "cp1250"')
    (tmp_path / "Master.dss").write_text(MASTER.replace("=D ", "=Łąka "), encoding="cp1250")
    assert dssrecon.check(case).summary["loads"]["count"] == 4


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("basekV=11", "basekV=13.8", "rated 11 kV but gets 14.08 kV"),
        ("kVs=[11 0.4]", "kVs=[11 400]", "Load.HomeA is rated 0.23 kV but gets"),
        ("kVs=[11 0.4]", "kVs=[11 3.3]", "customers at 3.3 kV are judged by the low-voltage limits"),
    ],
)
def test_odd_levels_are_named(tmp_path, old, new, words):
    case = write_case(tmp_path, MASTER.replace(old, new), None, head_frame(2))
    assert any(words in warning for warning in dssrecon.check(case).warnings)


def test_collapse_is_given_up_early_and_a_heavy_load_is_not(tmp_path, monkeypatch):
    # Through 1 ohm from 400 V, the load's voltage is 1 - P / 160 kW in p.u., and it collapses at 80 kW.
    master = (
        "New Circuit.c basekV=0.4 bus1=a R1=0 X1=1e-6 R0=0 X0=1e-6\n"
        "New Line.l bus1=a bus2=b R1=1 X1=0 R0=1 X0=0 C1=0 C0=0 length=1\n"
        "New Load.l bus1=b kV=0.4 kW=300 pf=1\nSet VoltageBases=[0.4]\nCalcVoltageBases\n"
    )
    p_kw = np.array([10, 40, 60, 70, 300])
    head = pd.DataFrame({"time": head_frame(5).time, "p_kw": p_kw, "q_kvar": 0.0})
    passes, read = [], MeasurementFunction.read
    monkeypatch.setattr(MeasurementFunction, "read", lambda *given: passes.append(1) or read(*given))
    run = dssrecon.run(write_case(tmp_path, master, None, head), out=tmp_path / "out")
    assert_allclose(run.snapshots().vm_min_pu, [*(1 - p_kw[:-1] / 160), np.nan], atol=2e-3)
    assert len(passes) < 90  # three searches of forty passes, if none gave up
