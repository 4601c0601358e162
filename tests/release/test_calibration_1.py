"""A calibration in format 1 opens, reports and applies for good."""

import shutil

import pytest

import dssrecon
from tests.release.released import HERE
from tests.support import cli


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(HERE / "calibration-1", tmp_path / "copy")


def test_it_opens_and_reports(folder):
    found = dssrecon.Calibrated(folder / "calibration")
    changes = found.changes().set_index(["kind", "name"]).found
    assert (found.info["format_version"], changes["phase", "H11"], changes["tap", "Transformer.T"]) == (1, "3", "0.975")
    assert found.contracts().set_index("id").phases["H11"] == "3"
    assert cli("report", found.folder).exit_code == 0
    assert "On 24 hours that the fit did not see" in (found.folder / "report.html").read_text(encoding="utf-8")


def test_it_applies(folder):
    paper = dssrecon.run(dssrecon.Case.from_file(folder / "case.toml", method="paper"))
    assert set(paper.voltages(["home11"]).phase) == {3}
    assert paper.customers().vm_volt.mean() == pytest.approx(239.927, abs=0.01)
    # The customers' true mean, from the synthetic case that it was made of.
    assert dssrecon.run(folder / "case.toml").customers().vm_volt.mean() == pytest.approx(241.61, abs=0.3)
