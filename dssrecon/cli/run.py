"""dssrecon run"""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dssrecon
from dssrecon.cli.common import PATH, CaseCommand, case_options, finish, force_option, given, json_option
from dssrecon.core.case import as_case
from dssrecon.core.words import off_nominal, place, volts

if TYPE_CHECKING:
    from dssrecon.results.run import Run


@click.command("run", cls=CaseCommand)
@click.argument("case", type=PATH)
@click.option("--out", type=PATH, required=True, help="The run folder to write.")
@force_option
@json_option
@case_options()
def command(case: Path, out: Path, force: bool, as_json: bool, **options: Any) -> None:
    """Reconstruct every snapshot of a feeder.

    CASE is a case.toml, or an OpenDSS master or pandapower .json followed by --head.
    """
    chosen = as_case(case, **given(options))
    with _importing():
        run = dssrecon.run
    show_run(run(chosen, out, force=force, progress=True), as_json=as_json)


@contextmanager
def _importing() -> Iterator[None]:
    """Imports make many objects and no garbage. Searching them again and again would take a tenth of a run."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def show_run(run: "Run", *, as_json: bool) -> None:
    summary = {"folder": str(run.folder), "backend": run.info["backend"], **run.summary}
    finish(summary, _lines(run), run.warnings, as_json=as_json, ok=run.ok)


def _lines(run: "Run") -> Iterator[str]:
    info, summary = run.info, run.summary
    yield from filter(None, (summary["headline"], summary["settle_by"]))
    yield ""
    if summary["solved"]:
        yield f"Lowest voltage   {_voltage(summary['lowest_customer'])}"
        yield f"Highest voltage  {_voltage(summary['highest_customer'])}"
        yield (
            f"Voltage limits   {summary['customers_failing']} of {summary['customers']} customers fail "
            f"{info['limits']['name']} by the estimate alone"
        )
        if summary["fail_probability"] is not None:
            yield f"With its doubt   {_chance(summary['fail_probability'])} that any customer fails"
        if summary["reason"]:
            yield f"Worst customer   {summary['reason']}"
        if worst := summary["worst_loading"]:
            yield f"Worst loading    {worst['percent']:.1f} % on {worst['element']}, {worst['time']}"
        if worst and "peak_percent" in worst:
            band = f"{worst['peak_low_percent']:.0f} to {worst['peak_high_percent']:.0f} %"
            yield f"Likely peak      {worst['peak_percent']:.0f} % ({band}) on {worst['peak_element']}"
        for label, key, unit in (("P", "p_residual_kw", "kW"), ("Q", "q_residual_kvar", "kvar")):
            if residual := summary[key]:
                mean, largest = residual["mean"], residual["max_abs"]
                yield f"Head residual {label}  mean {mean:+z.3f} {unit}, largest {largest:.3f} {unit}"
    missing = "".join(
        f", {summary[key]:,} {word}" for key, word in (("gaps", "in gaps"), ("failed", "failed")) if summary[key]
    )
    how = f"{info['parameters']['method']} method, {info['backend']} backend, {info['model']}"
    yield f"Solved {summary['solved']:,} of {summary['snapshots']:,} snapshots{missing} ({how})."
    yield f"Results          {run.folder}"
    if (path := run.folder / "feeder.geojson").exists():
        yield f"GIS layer        {path}"
    if info["parameters"]["report"]:
        yield f"Report           {run.folder / 'report.html'}"


def _voltage(extreme: Mapping[str, Any]) -> str:
    return f"{volts(extreme['vm_volt'])}, {off_nominal(extreme)}, at {place(extreme)}, {extreme['time']}"


def _chance(probability: float) -> str:
    words = "under 1" if probability < 0.01 else "over 99" if probability > 0.99 else f"{100 * probability:.0f}"
    return f"a probability of {words} %"
