"""Untidy models, from the command line to the voltages."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dssrecon
from tests.support import CONTRACTS, MASTER, cli, head_frame, write_case

# Each with a head power that suits it, and words that its warnings must hold.
PUBLISHED = {
    "csiro/A/Master.dss": (50, ""),
    "csiro/H/Master.dss": (30, "no path to a source"),
    "csiro/Q/Master.dss": (100, ""),
    "csiro/W/Master.dss": (8, "no path to a source are left out (234)"),
    "melbourne-no-bases/LVcircuit-master.txt": (20, "voltage base is missing"),
    "melbourne-pv/Master.txt": (70, "does not fit"),
    "ieee/13Bus/IEEE13Nodeckt.dss": (3000, "rating that OpenDSS assumes"),
    "ieee/37Bus/ieee37.dss": (2000, "rating that OpenDSS assumes"),
    "ieee/123Bus/Run_IEEE123Bus.DSS": (3000, "Plot"),
    "ieee/8500-Node/Run_8500Node.dss": (11000, '"master.dss" to "Master.dss"'),
    "ieee/LVTestCaseNorthAmerican/Master.dss": (30000, ""),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_models_run_on_their_own_loads(shared, tmp_path, name):
    p_kw, words = PUBLISHED[name]
    head_frame(3).assign(p_kw=p_kw * np.array([0.9, 1, 0.95]), q_kvar=0.2 * p_kw).to_csv(
        tmp_path / "h.csv", index=False
    )
    master, out = shared / "models" / name, tmp_path / "out"
    result = cli("run", master, "--head", tmp_path / "h.csv", "--out", out, "--no-report", "--json")
    assert result.exit_code == 0, result.output
    summary = json.loads(result.stdout)
    assert 0.8 < summary["lowest_voltage"]["vm_pu"] < summary["highest_voltage"]["vm_pu"] < 1.15
    assert summary["p_residual_kw"]["max_abs"] < 1e-5 * p_kw
    assert summary["backend"] == "batch"
    assert words in result.stderr


def voltages(folder, master, contracts=CONTRACTS, *options):
    result = cli("run", write_case(folder, master, contracts), "--out", folder / "out", *options)
    assert result.exit_code == 0, result.output
    return dssrecon.Run(folder / "out").voltages(list("ABCD")), result.stderr


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return voltages(tmp_path_factory.mktemp("clean"), MASTER)[0]


UNTIDY = {
    "no bases": (MASTER.partition("Set VoltageBases")[0], "base is missing"),
    "wrong bases": (MASTER.replace("Bases=[11 0.4]", "Bases=[11 0.69]"), "does not fit"),
    "leftover settings": (MASTER + "Set LoadMult=3 GenMult=0.2 Mode=Daily Number=3\nSolve", "LoadMult=3"),
    "dead island": (MASTER + "New Line.i bus1=P bus2=Q c1=0 c0=0\nNew Load.x bus1=Q kW=50", "no path to a source"),
    "storage": (MASTER + "New Storage.s bus1=B kV=0.4 kWrated=9 kWhrated=20 state=discharging", "Storage.s"),
    "PVSystem": (MASTER + "New PVSystem.p bus1=B kV=0.4 kVA=20 pmpp=20", ""),
    "regulator": (
        MASTER + "New RegControl.r transformer=T1 winding=2 vreg=250 ptratio=1\nSet ControlMode=Off",
        "do not act",
    ),
    "a second network": (MASTER + "New Vsource.v bus1=X basekV=0.4\nNew Load.x bus1=X kV=0.4 kW=5", ""),
    "our own names": (MASTER + "New Load.dssrecon_1 bus1=B kV=0.4 kW=5", ""),
    "reports": (MASTER + "Solve\nShow Voltages\nPlot Profile\nExport Powers\nBusCoords absent.csv", "Show"),
}


@pytest.mark.parametrize(("master", "words"), UNTIDY.values(), ids=UNTIDY)
def test_an_untidy_model_gives_the_clean_voltages(tmp_path, clean, master, words):
    found, warnings = voltages(tmp_path / "Região 1", master)
    assert_allclose(found[["vm_volt", "vm_pu"]], clean[["vm_volt", "vm_pu"]], rtol=1e-7)
    assert words in warnings


def test_a_second_source_behind_the_head_is_refused(tmp_path):
    result = cli("check", write_case(tmp_path, MASTER + "New Vsource.v bus1=C basekV=0.4"))
    assert result.exit_code == 2
    assert "a second source" in result.stderr


def test_a_customer_behind_an_autotransformer(tmp_path):
    master = MASTER + "New AutoTrans.up buses=[D E] kvs=[0.4 0.38] kvas=[100 100] xhx=0.01 %loadloss=0.01\n"
    case = write_case(tmp_path, master, "bus,kind,capacity_kw\nE,load,40\n", extra='head_at = "Transformer.T1"')
    run = dssrecon.run(case)
    assert_allclose(run.voltages(["E"]).vm_volt, 0.95 * run.voltages(["D"]).vm_volt, rtol=1e-4)
    spur, up = run.branches(["Line.Spur"]), run.branches(["AutoTrans.up"])
    assert_allclose(up.p_kw, spur.p_kw - spur.loss_kw, atol=1e-4)
    assert_allclose(up.i_amp, spur.i_amp / 0.95, atol=0.05)  # OpenDSS adds a small shunt
