"""dssrecon demo"""

from pathlib import Path

import click
from click.core import ParameterSource

import dssrecon
from dssrecon.cli.calibrate import lines
from dssrecon.cli.common import PATH, finish, force_option, json_option
from dssrecon.cli.run import show_run


@click.command("demo")
@click.option("--out", type=PATH, default="dssrecon-demo", show_default=True, help="The folder to write.")
@click.option("--calibrate", is_flag=True, help="Find the faults that were planted in a village's records instead.")
@force_option
@json_option
def command(out: Path, calibrate: bool, force: bool, as_json: bool) -> None:
    """Reconstruct a week of a synthetic 459-bus feeder."""
    click.echo("The demo's feeder and meter readings are synthetic.", err=True)
    if not calibrate:
        show_run(dssrecon.demo(out, force=force, progress=True), as_json=as_json)
        return
    if click.get_current_context().get_parameter_source("out") is ParameterSource.DEFAULT:
        out = Path("dssrecon-demo-village")
    result, planted = dssrecon.demo_calibration(out, force=force, progress=True)
    counts = {"planted": len(planted), "found": int(planted.found.sum())}
    said = [
        f"Beside random errors in every impedance and gain, {counts['planted']} faults were planted, and the work "
        f"list names {counts['found']} of them: see {out / 'planted.csv'}.",
        *lines(result),
    ]
    finish({"folder": str(result.folder), **counts, **result.summary}, said, result.warnings, as_json=as_json)
