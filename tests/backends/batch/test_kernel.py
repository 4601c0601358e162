"""The compiled kernel and NumPy, each against OpenDSS. The other tests take whichever is installed."""

from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.backends.batch import backend
from dssrecon.backends.batch.kernel import compiled
from dssrecon.pipeline import open_case
from tests.methods.street import master
from tests.support import head_frame

TIE = "New Line.Tie bus1=P14 bus2=P29 linecode=main length=0.05 units=km"


@pytest.mark.parametrize("kernel", [True, False], ids=["compiled", "NumPy"])
@pytest.mark.parametrize(
    ("tie", "balanced"), [("", False), (TIE, False), (TIE, True)], ids=["radial", "meshed", "balanced"]
)
def test_it_solves_as_opendss_does(tmp_path, monkeypatch, kernel, tie, balanced):
    if not kernel:
        monkeypatch.setattr(backend, "compiled", lambda: None)
    elif not compiled():
        pytest.skip("the kernel is not compiled: run hatch_build.py")
    (tmp_path / "Master.dss").write_text(f"{master()}\n{tie}")
    case = dssrecon.Case(tmp_path / "Master.dss", head=head_frame(4), balanced=balanced)
    with (
        open_case(case) as pipeline,
        closing(backend.BatchBackend(pipeline.network, pipeline.problem.circuit)) as batch,
    ):
        random = np.random.default_rng(0)
        s_kva = random.uniform(-3, 5, (37, 30)) + 1j * random.uniform(-1, 1, (37, 30))  # not a whole number of lanes
        s_kva[5], s_kva[20, 3] = 500, np.nan
        sources = random.normal(1, 0.02, 37), np.full(37, 0 if balanced else 0.01j)
        ours, theirs = batch.solve(s_kva, *sources), batch.native.solve(s_kva, *sources)
    assert batch.handed_over == 2
    sound = np.isin(np.arange(37), [5, 20], invert=True)
    for name in ("v_volt", "head_kva", "port_volt"):
        assert_allclose(getattr(ours, name)[sound], getattr(theirs, name)[sound], rtol=1e-6, atol=1e-4)
    assert_allclose(ours.port_kva[sound], s_kva[sound], rtol=1e-7)
