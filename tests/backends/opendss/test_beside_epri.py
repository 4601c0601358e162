"""Our reading of a model, and our overlay, beside EPRI's own OpenDSS."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import pytest

import dssrecon
from dssrecon.methods.paper.method import PaperMethod
from tests.backends.circuits import FOUR_WIRE
from tests.backends.opendss.test_script import read, volts
from tests.support import MASTER, head_frame, write_case

pytestmark = pytest.mark.skipif(not find_spec("py_dss_interface"), reason="needs py-dss-interface")

CURVE = "New PVSystem.P bus1=B kV=0.4 kVA=30 Pmpp=30 irradiance=0.3 EffCurve=E\n"
MODELS = {
    "plain": MASTER,
    "fused neutral": FOUR_WIRE + "New Fuse.F MonitoredObj=Line.L RatedCurrent=200\nSolve\n",
    # As arrays, since this build of EPRI's engine reads the same curve otherwise from Points.
    "curve": f"{MASTER}New XYCurve.E npts=3 xarray=[0.1 0.5 1] yarray=[0.5 0.8 0.97]\n{CURVE}",
    "regulator": MASTER + "New RegControl.R transformer=T1 winding=2 vreg=122 band=1 ptratio=2\n",
    "newer words": MASTER.replace("delta wye", "delta Yg")
    + "Set OpenDSSViewer=False IgnoreGenQLimits=No\nEdit Line.Spur EpsRMedium=1 HeightUnit=m\n"
    + "New Fuse.F MonitoredObj=Line.Spur FuseCurve=tlink CurveMultiplier=200\n"
    + "New Recloser.R MonitoredObj=Line.Main1 PhFastPickup=900 State=[closed closed closed]\n"
    + "Edit Transformer.T1 BHPoints=2 BHCurrent=[0 1] BHFlux=[0 1]\nEdit Load.Shop Daily=none Conn=Yg\nSolve\n",
}
SOLVE = ["Solve", "Set ControlMode=Off Tolerance=1e-10 MaxIterations=200", "Solve"]


def epri_volts(folder, jobs):
    (folder / "jobs.json").write_text(json.dumps(jobs))
    program = [sys.executable, Path(__file__).with_name("epri.py"), folder / "jobs.json", folder / "found.json"]
    subprocess.run(program, check=True, timeout=120, stdin=subprocess.DEVNULL, env=os.environ | {"HOME": str(folder)})
    return json.loads((folder / "found.json").read_text())


def test_models_read_as_they_do_there(tmp_path):
    scripts = {name: read(tmp_path / name, text) for name, text in MODELS.items()}
    theirs = epri_volts(tmp_path, {name: [f'Redirect "{tmp_path / name}/Master.dss"', *SOLVE] for name in MODELS})
    for name, script in scripts.items():
        assert volts(script) == pytest.approx(theirs[name], rel=1e-6, abs=1e-4), name


def test_the_warning_about_normal_comes_where_the_engines_differ(tmp_path):
    switch = MASTER + "New SwtControl.S SwitchedObj=Line.Spur "
    orders = ["Action=Open Normal=Closed", "Normal=Open", "Normal=Open State=Closed", "Normal=Closed State=Open"]
    orders += ["Action=Open", "Action=Open Normal=Closed State=Open", "Normal=Open Action=Close"]
    scripts = [read(tmp_path / str(k), f"{switch}{order}\nSolve\n") for k, order in enumerate(orders)]
    theirs = epri_volts(tmp_path, {order: [f'Redirect "{tmp_path}/{k}/Master.dss"'] for k, order in enumerate(orders)})
    for order, script in zip(orders, scripts, strict=True):
        differs = (volts(script)["d.1"] > 100) != (theirs[order]["d.1"] > 100)
        assert any("Normal decides" in warning for warning in script.warnings) == differs, order


@pytest.mark.parametrize("master", [MASTER, MODELS["regulator"]], ids=["plain", "regulator"])
def test_the_overlay_gives_the_voltages_of_a_run_there(tmp_path, monkeypatch, master):
    own = PaperMethod.estimate
    monkeypatch.setattr(
        PaperMethod, "estimate", lambda self, rows: replace(own(self, rows), negative_pu=rows * (0.004 - 0.003j))
    )
    case = dssrecon.Case.from_file(write_case(tmp_path, master, head=head_frame(3)), method="paper")
    overlay = dssrecon.export(case, tmp_path / "out").overlay
    start = [f'Redirect "{case.network}"', f'Redirect "{overlay}"']
    theirs = epri_volts(tmp_path, {str(row): start + ["Solve"] * (row + 1) for row in range(3)})
    for row, (_, ours) in enumerate(dssrecon.run(case).voltages().groupby("time")):
        wanted = [theirs[str(row)][f"{bus.lower()}.{phase}"] for bus, phase in zip(ours.bus, ours.phase, strict=True)]
        assert list(ours.vm_volt) == pytest.approx(wanted, rel=1e-7)
