"""dssrecon convert"""

from pathlib import Path

import click

from dssrecon.cli.common import PATH, finish, json_option


@click.command("convert")
@click.argument("source", type=PATH)
@click.argument("target", type=PATH)
@click.option("--balanced", is_flag=True, help="Write a positive-sequence equivalent.")
@click.option("--force", is_flag=True, help="Replace TARGET and names.csv if they exist.")
@json_option
def command(source: Path, target: Path, balanced: bool, force: bool, as_json: bool) -> None:
    """Convert a network between OpenDSS and pandapower.

    TARGET ends in .dss or .json. Beside it, names.csv says what each bus and element became.
    """
    from dssrecon.conversion.files import NAMES_FILE, convert

    result = convert(source, target, balanced=balanced, force=force)
    names = result.target.with_name(NAMES_FILE)
    summary = {"target": str(result.target), "names": str(names), "balanced": balanced}
    finish(summary, [f"Wrote {result.target} and {names}."], result.warnings, as_json=as_json)
