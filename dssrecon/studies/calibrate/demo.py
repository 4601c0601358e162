"""Calibrate a synthetic village whose faults are known."""

import json
from os import PathLike

import pandas as pd

from dssrecon.results.calibrated import Calibrated
from dssrecon.results.folder import PRODUCER, check_target, staged_folder
from dssrecon.results.text import write_csv
from dssrecon.studies.calibrate.run import calibrate
from dssrecon.studies.synthetic.case import MARKER
from dssrecon.studies.synthetic.untidy import FILES, Untidy, write_untidy

_PLAN = Untidy(test_days=7, metered_share=0.7, oddities=True)
_CALIBRATION, _PLANTED = "calibration", "planted.csv"


def demo_calibration(
    out: str | PathLike[str], *, force: bool = False, progress: bool = False
) -> tuple[Calibrated, pd.DataFrame]:
    """Write a synthetic case with planted faults into `out`, and calibrate it into `out`/calibration.

    Also returns those faults, each with whether the work list names it.
    """
    folder = check_target(out, MARKER, force=force)
    with staged_folder(out, MARKER, (*FILES, _PLANTED), force=force) as stage:
        planted = write_untidy(stage, _PLAN)
        (stage / MARKER).write_text(json.dumps({"producer": PRODUCER, "seed": _PLAN.seed}), encoding="utf-8")
    found = calibrate(folder / "case.toml", folder / _CALIBRATION, force=force, progress=progress)
    changes = found.changes()
    named = {(row.kind, word) for row in changes.itertuples() for word in f"{row.name} {row.evidence}".split()}
    planted["found"] = [pair in named for pair in zip(planted.kind, planted.name, strict=True)]
    write_csv(planted, folder / _PLANTED)
    return found, planted
