"""Which backend a run gets."""

from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.backends.opendss.solve.backend import OpenDssBackend
from tests.support import MASTER, write_case


def run(folder, *parts, **options):
    return dssrecon.run(dssrecon.Case.from_file(write_case(folder, *parts), **options))


def test_auto_takes_batch_and_records_its_check(tmp_path):
    info = run(tmp_path).info
    assert (info["backend"], info["backend_check"]["snapshots"]) == ("batch", 6)
    assert 0 < info["backend_check"]["max_difference_pu"] < 1e-8


def test_auto_gives_all_to_the_native_engine_if_batch_is_off(tmp_path, monkeypatch):
    own = OpenDssBackend.nodal_model
    monkeypatch.setattr(OpenDssBackend, "nodal_model", lambda self: replace(own(self), y=own(self).y * 1.00001))
    found = run(tmp_path, method="paper")
    assert found.info["backend"] == "opendss"
    assert found.info["backend_check"]["max_difference_pu"] == pytest.approx(1e-5, rel=0.1)
    assert any("differs from opendss by 1e-05" in warning for warning in found.warnings)
    assert_allclose(found.voltages().vm_pu, run(tmp_path, method="paper", backend="opendss").voltages().vm_pu)


def test_both_methods_run_beside_a_load_that_only_the_engine_can_model(tmp_path):
    master = MASTER + "New Load.x bus1=D kV=0.4 kW=30 model=8 zipv=[0.2 0.3 0.5 0.2 0.3 0.5 0.5]"
    for method, residual_kw in (("paper", 2), ("refined", 1e-3)):
        found = run(tmp_path, master, None, method=method, head_at="Line.Main1")
        assert (found.ok, found.info["backend"]) == (True, "opendss")
        assert found.summary["p_residual_kw"]["max_abs"] < residual_kw


def test_another_package_can_add_one(tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1\n")
    entry = "[dssrecon.backends]\nmine = dssrecon.backends.opendss:OpenDssBackend\n"
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text(entry)
    monkeypatch.syspath_prepend(tmp_path)
    found = run(tmp_path, backend="mine")
    assert (found.ok, found.info["backend"]) == (True, "mine")
