"""dssrecon benchmark"""

from pathlib import Path
from typing import Any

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
from dssrecon.core.option import declared_options
from dssrecon.core.parameters import LimitOptions, TableOptions
from dssrecon.runtime import shipped_feeder

# It makes its own readings, runs every method, and judges no limits.
_WITHOUT = (
    *("head", "sensors", "method", "timezone", "resample", "reverse_sign", "line_to_line", "stamps", "date_order"),
    *("sensor_power_percent", "sensor_voltage_percent", "sensor_gain_percent"),
    *(name for name in declared_options(TableOptions) if name.startswith(("head_", "sensors_"))),
    *OUTPUT_OPTIONS,
    *declared_options(LimitOptions),
)


@click.command("benchmark", cls=CaseCommand)
@click.argument("case", type=PATH, required=False)
@click.option("--out", type=PATH, default="dssrecon-benchmark", show_default=True, help="The folder to write.")
@click.option("--snapshots", type=int, help="Score only this many of the week's 672, spread over days and hours.")
@click.option("--seed", type=int, help="Of the synthetic week.  [default: 2023]")
@click.option("--case-only", is_flag=True, help="Only write the synthetic week as a case, with its true voltages.")
@force_option
@json_option
@case_options(without=_WITHOUT)
def command(
    case: Path | None,
    out: Path,
    snapshots: int | None,
    seed: int | None,
    case_only: bool,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Run the paper's evaluation on a synthetic week.

    CASE is a case.toml, an OpenDSS master or a pandapower .json, and needs no head file. By default it is the
    synthetic 459-bus feeder.
    """
    feeder = as_case(case or shipped_feeder() / "case.toml", **given(options))
    if case_only:
        from dssrecon.studies.synthetic.case import synthesize

        if snapshots is not None:
            raise click.UsageError("--case-only writes the whole week, so it takes no --snapshots.")
        saved = synthesize(feeder, out, force=force, **given({"seed": seed}))
        paths = {"case_file": str(saved.case_file), "true_voltages": str(saved.true_voltages)}
        lines = [f"Synthetic case  {saved.case_file}", f"True voltages   {saved.true_voltages}"]
        finish(paths, lines, saved.warnings, as_json=as_json)
        return
    from dssrecon.studies.benchmark.run import benchmark

    result = benchmark(feeder, out, force=force, progress=True, **given({"snapshots": snapshots, "seed": seed}))
    summary = {"folder": str(result.folder), **result.summary}
    finish(summary, [result.tables, "", f"Results  {result.folder}"], result.warnings, as_json=as_json, ok=result.ok)
