"""dssrecon report"""

from pathlib import Path

import click

import dssrecon
from dssrecon.cli.common import PATH, finish, json_option


@click.command("report")
@click.argument("run", type=PATH)
@json_option
def command(run: Path, as_json: bool) -> None:
    """Write a run's report.html again.

    RUN is a run folder. Nothing outside it is needed.
    """
    path = dssrecon.report(run)
    finish({"report": str(path)}, [f"Report  {path}"], (), as_json=as_json)
