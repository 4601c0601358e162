"""dssrecon convert"""

from pathlib import Path

import click

from dssrecon.cli.common import PATH, finish, json_option


@click.command("convert")
@click.argument("source", type=PATH)
@click.argument("target", type=PATH)
@click.option("--balanced", is_flag=True, help="Write a positive-sequence equivalent.")
@click.option("--force", is_flag=True, help="Replace TARGET and names.csv if they exist.")
@click.option("--encoding", help="Of OpenDSS files that are not Unicode, such as cp1250.")
@json_option
def command(source: Path, target: Path, balanced: bool, force: bool, encoding: str | None, as_json: bool) -> None:
    """Convert a network between OpenDSS and pandapower.

    TARGET ends in .dss or .json. Beside it, names.csv says what each bus and element became.
    """
    from dssrecon.studies.convert import NAMES_FILE, convert

    result = convert(source, target, balanced=balanced, force=force, encoding=encoding)
    names = result.target.with_name(NAMES_FILE)
    gap_pu = result.max_vm_difference_pu
    summary = {"target": str(result.target), "names": str(names), "balanced": balanced, "max_vm_difference_pu": gap_pu}
    lines = [f"Wrote {result.target} and {names}."]
    if gap_pu is not None:
        lines.append(f"Solved both models. Their voltages differ by up to {gap_pu:.1e} p.u.")
    finish(summary, lines, result.warnings, as_json=as_json)
