"""The examples of docs/plugin.md, run as a reader would."""

import shutil

import opendssdirect
import pytest

from tests.pages import ROOT, examples, run_examples


def test_the_examples_run(tmp_path):
    feeder = shutil.copytree(ROOT / "feeders/synthetic-459", tmp_path / "feeders/synthetic-459")
    two_days = (feeder / "head.csv").read_text().splitlines()[: 1 + 192]
    (feeder / "head.csv").write_text("\n".join(two_days))
    printed = run_examples("plugin.md", tmp_path)

    [script] = examples("plugin.md", "dss")
    (tmp_path / "study.dss").write_text(script)
    engine = opendssdirect.dss.NewContext()
    engine.Text.Command(f'Redirect "{tmp_path / "study.dss"}"')
    engine.Monitors.Name("feeder")
    assert (engine.Monitors.SampleCount(), engine.Solution.DblHour()) == (96, 24)

    engine.Text.Command("Set Hour=19 Sec=0")  # the end of the snapshot before 76
    engine.Text.Command("Solve Number=1")
    engine.Circuit.SetActiveBus("east24_meter")
    assert float(printed[-1]) == pytest.approx(engine.Bus.VMagAngle()[0], abs=1e-4)
