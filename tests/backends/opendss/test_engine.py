"""Pooled engines carry nothing over, and leave the caller's OpenDSS as it was."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import opendssdirect
import pytest

from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import read_script, script_from_text
from dssrecon.backends.opendss.text import policy, syntax
from dssrecon.errors import InputError

EMPTY = script_from_text("new circuit.empty", "empty")


def settings(engine):
    found = {}
    for name in set(syntax.options().names) - {"processtime", "totaltime", "steptime"}:
        engine.dss_lib.Text_Set_Command(f"get {name}".encode())
        found[name] = engine.dss_lib.Error_Get_Number() or engine.Text.Result()
    return found


def test_no_option_outlives_its_model(tmp_path):
    words = {
        "algorithm": "newton",
        "cktmodel": "positive",
        "controlmode": "time",
        "earthmodel": "carson",
        "loadmodel": "admittance",
        "loadshapeclass": "daily",
        "random": "uniform",
        "reduceoption": "laterals",
        "mode": "snap",
        "time": "(5, 0)",
        "seasonsignal": "x",
    }
    switches = "allowduplicates keepload longlinecorrection neglectloady trapezoidal zonelock"
    words |= dict.fromkeys([*switches.split(), "seasonrating", "eventlogdefault", "showreports"], "yes")
    selecting = {"bus", "class", "element", "object", "terminal", "type", "ldcurve", "pricecurve"}
    values = dict.fromkeys(policy.OPTIONS - selecting, "50") | words
    lines = [f"Set {name}={value}" for name, value in sorted(values.items())]
    (tmp_path / "Master.dss").write_text("\n".join(["New Circuit.A", "var @x=1", *lines]))
    script = read_script(tmp_path / "Master.dss")
    with open_engine(EMPTY) as first:
        before = settings(first)
    with open_engine(script) as engine:
        assert sum(value != before[name] for name, value in settings(engine).items()) > 30
    with open_engine(EMPTY) as again:
        assert first is engine is again
        assert settings(again) == before


def test_an_engine_is_cleared_and_reused_after_a_fault():
    with open_engine(EMPTY) as first:
        pass
    assert first.Basic.NumCircuits() == 0
    with pytest.raises(InputError, match="ours, line 2: OpenDSS says"):
        open_engine(script_from_text("new circuit.a\nnew line.l linecode=none", "ours")).__enter__()
    with pytest.raises(InputError, match="no circuit is defined"):
        open_engine(script_from_text("clear", "ours")).__enter__()
    with open_engine(EMPTY) as again:
        assert again is first


def test_threads_each_have_their_own_engine():
    def source_volt(kv):
        with open_engine(script_from_text(f"new circuit.c basekv={kv}\nsolve", "ours")) as engine:
            assert not engine.Basic.AllowChangeDir()
            return engine.Circuit.AllBusVMag()[0]

    with ThreadPoolExecutor(4) as threads:
        volts = list(threads.map(source_volt, range(1, 60)))
    assert volts == pytest.approx([kv * 1000 / 3**0.5 for kv in range(1, 60)])


def test_a_new_thread_survives_a_change_of_environment():
    program = """
import os, threading
os.environ["BEFORE"] = "1"
from dssrecon.backends.opendss.engine.pool import warm_up
warm_up()
os.environ.update({f"AFTER_{k}": "1" for k in range(300)})
litter = [b"\\xff" * size for size in range(500, 4000)]
thread = threading.Thread(target=warm_up)
thread.start()
thread.join()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_kept_circuit_goes_only_to_the_same_script():
    first, second = (script_from_text(f"new circuit.{name}", "ours") for name in ("first", "second"))
    for after in (first, second):
        with open_engine(first, keep=True):
            pass
        with open_engine(after) as engine:
            assert engine.Circuit.Name() in after.commands[0].text
            engine.Text.Command("new line.added bus1=a bus2=b")
        with open_engine(after) as engine:
            assert engine.Lines.Count() == 0


def test_the_callers_opendss_is_left_as_it_was(tmp_path):
    program = """
import os, sys
import opendssdirect as dss
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import script_from_text

def state():
    basic = dss.Basic
    return basic.AllowChangeDir(), basic.AllowEditor(), basic.AllowDOScmd(), basic.AllowForms()

dss.Text.Command("new circuit.theirs")
dss.Basic.AllowDOScmd(True)
os.chdir(sys.argv[1])  # a new context would move back to where the library was loaded
before, ours = state(), script_from_text("new circuit.ours", "ours")
with open_engine(ours) as outer:
    with open_engine(ours) as inner:
        assert inner is not outer
    assert not any(state())
assert state() == before and all(before[:3])
assert dss.Circuit.Name() == "theirs" and os.path.samefile(os.getcwd(), sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


def test_errors_are_seen_with_the_callers_exceptions_off():
    opendssdirect.Error.UseExceptions(False)
    try:
        with pytest.raises(InputError, match="line 2"):
            open_engine(script_from_text("new circuit.a\nnonsense", "ours")).__enter__()
    finally:
        opendssdirect.Error.UseExceptions(True)


def test_a_model_is_read_in_a_daemonic_worker_and_travels(tmp_path):
    master = tmp_path / "Master.dss"
    master.write_text("New Circuit.Far")
    with multiprocessing.get_context("spawn").Pool(1) as workers:
        script = workers.apply(read_script, (master,))
    with open_engine(script) as engine:
        assert engine.Circuit.Name() == "far"
