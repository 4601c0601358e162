"""dssrecon batch"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssrecon.cli.common import PATH, CaseCommand, case_options, finish, given, json_option
from dssrecon.cli.headroom import study_options
from dssrecon.core.words import volts

if TYPE_CHECKING:
    from dssrecon.fleet.batch import Fleet

_SHOWN = 5


@click.command("batch", cls=CaseCommand)
@click.argument("folder", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for fleet.csv and each feeder's run.")
@click.option("--jobs", type=int, help="Worker processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead, which must share our files.")
@click.option("--timeout", type=float, metavar="SECONDS", help="The most that one feeder may take.  [default: 3600]")
@click.option("--report/--no-report", help="Write each feeder's report.html.  [default: no-report]")
@click.option("--calibrate", is_flag=True, help="Calibrate each feeder by its readings, and run it so corrected.")
@click.option("--headroom", is_flag=True, help="Find each feeder's headroom and remedies too, with the options below.")
@study_options
@click.option("--force", is_flag=True, help="Redo the feeders whose result is current, too.")
@json_option
@case_options(without=("report",))
def command(folder: Path, out: Path, as_json: bool, **options: Any) -> None:
    """Run a folder of models or of cases, and rank the feeders.

    The same command again does only what is left or has changed. An option overrides every case file.

    --head, --contracts and --sensors are tables of all the feeders, with a column "feeder". With --head, every model
    below the folder is run, and needs no case.toml. With no case.toml at all, tables of those names in the folder
    are taken unasked.
    """
    from dssrecon.fleet.batch import batch

    fleet = batch(folder, out, progress=True, **given(options))
    summary = {"folder": str(fleet.folder), **fleet.verdict, **fleet.summary}
    finish(summary, _lines(fleet), fleet.warnings, as_json=as_json, ok=fleet.ok)


def _lines(fleet: "Fleet") -> Iterator[str]:
    from dssrecon.fleet.index import INDEX
    from dssrecon.fleet.table import FAILED, MAP, STATUSES, TABLE

    summary, table = fleet.summary, fleet.table
    counts = ", ".join(f"{summary[status]:,} {status}" for status in STATUSES if summary[status])
    yield fleet.verdict["headline"]
    yield ""
    updated = f", and {fleet.updated:,} needed only their new or changed weeks" if fleet.updated else ""
    yield f"Feeders    {summary['feeders']:,}: {counts}. {summary['reused']:,} were up to date{updated}."
    for row in table[table.status == FAILED].head(_SHOWN).to_dict("records"):
        yield f"Failed     {row['feeder']}: {row['reason'][:300]}"
    for row in table[table.stress_percent.notna()].head(_SHOWN).to_dict("records"):
        span = f"customers at {volts(row['customer_min_volt'])} to {volts(row['customer_max_volt'])}"
        yield f"Rank {row['rank']:<5} {row['feeder']}: {span}, stress {row['stress_percent']:.0f} %. {row['headline']}"
        if isinstance(row["settle_by"], str):
            yield f"           {row['settle_by']}"
        if isinstance(row["remedy"], str):
            yield f"           {row['remedy']}"
    yield f"Table      {fleet.folder / TABLE}"
    yield f"Page       {fleet.folder / INDEX}"
    if (fleet.folder / MAP).exists():
        yield f"GIS layer  {fleet.folder / MAP}"
