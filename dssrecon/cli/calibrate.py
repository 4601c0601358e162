"""dssrecon calibrate"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dssrecon
from dssrecon.cli.common import PATH, CaseCommand, case_options, finish, force_option, given, json_option
from dssrecon.core.case import as_case

if TYPE_CHECKING:
    from dssrecon.results.calibrated import Calibrated


@click.command("calibrate", cls=CaseCommand)
@click.argument("case", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder to write.")
@force_option
@json_option
@case_options(without=("format", "keep", "crs", "method", "backend", "calibration"))
def command(case: Path, out: Path, force: bool, as_json: bool, **options: Any) -> None:
    """Find what is wrong in the records, from a period's readings.

    CASE is as for run. Without --sensors there is little to learn. Apply the result to any period with --calibration.
    """
    result = dssrecon.calibrate(as_case(case, **given(options)), out, force=force, progress=True)
    finish({"folder": str(result.folder), **result.summary}, lines(result), result.warnings, as_json=as_json)


def lines(result: "Calibrated") -> Iterator[str]:
    summary = result.summary
    yield summary["headline"]
    yield summary["check"]
    yield ""
    yield f"Work list        {result.folder / 'changes.csv'}"
    yield f"Cannot be told   {result.folder / 'doubts.csv'} ({summary['doubts']:,})"
    yield f"Corrected model  {result.network}"
    if result.info["parameters"]["report"]:
        yield f"Report           {result.folder / 'report.html'}"
    yield f"To apply it, give any command the same network with --calibration {result.folder}"
