"""dssrecon demo"""

from pathlib import Path

import click

import dssrecon
from dssrecon.cli.common import PATH, force_option, json_option
from dssrecon.cli.run import show_run


@click.command("demo")
@click.option("--out", type=PATH, default="dssrecon-demo", show_default=True, help="The run folder to write.")
@force_option
@json_option
def command(out: Path, force: bool, as_json: bool) -> None:
    """Reconstruct a week of a synthetic 459-bus feeder."""
    click.echo("The demo's feeder and meter readings are synthetic.", err=True)
    show_run(dssrecon.demo(out, force=force, progress=True), as_json=as_json)
