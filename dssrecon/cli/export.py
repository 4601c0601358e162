"""dssrecon export"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssrecon.cli.common import (
    OUTPUT_OPTIONS,
    PATH,
    CaseCommand,
    case_options,
    finish,
    force_option,
    given,
    json_option,
)
from dssrecon.core.case import as_case

if TYPE_CHECKING:
    from dssrecon.studies.export import Export


@click.command("export", cls=CaseCommand)
@click.argument("case", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for overlay.dss and its load shapes.")
@force_option
@json_option
@case_options(without=OUTPUT_OPTIONS)
def command(case: Path, out: Path, force: bool, as_json: bool, **options: Any) -> None:
    """Write the reconstruction as an overlay for plain OpenDSS.

    Redirect to overlay.dss after your own master file. Each Solve then advances one snapshot.
    CASE is a case.toml, or an OpenDSS master or pandapower .json followed by --head.
    """
    from dssrecon.studies.export import export

    result = export(as_case(case, **given(options)), out, force=force, progress=True)
    summary = {"master": str(result.master), "overlay": str(result.overlay), **result.summary}
    finish(summary, _lines(result), result.warnings, as_json=as_json, ok=result.ok)


def _lines(result: "Export") -> Iterator[str]:
    summary = result.summary
    yield f"Exported {summary['solved']:,} of {summary['snapshots']:,} snapshots from {summary['start']}. In OpenDSS:"
    yield f'  Compile "{result.master}"'
    yield f'  Redirect "{result.overlay}"'
    yield f"  Solve                ! one snapshot; Solve Number={summary['snapshots']} runs them all"
