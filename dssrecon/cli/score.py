"""dssrecon score"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssrecon.cli.common import PATH, CaseCommand, case_options, finish, given, json_option
from dssrecon.core.case import INPUTS, OPTION_GROUPS
from dssrecon.core.option import declared_options
from dssrecon.core.parameters import TableOptions

if TYPE_CHECKING:
    from dssrecon.studies.score.run import Errors, Score

_NOT_OF_VOLTAGES = ("head_", "contracts_", "profiles_", "resample", "reverse_sign")
_WANTED = {name for name in declared_options(TableOptions) if not name.startswith(_NOT_OF_VOLTAGES)}
_WITHOUT = {*INPUTS, *(name for group in OPTION_GROUPS for name in declared_options(group))} - _WANTED
_MOST_POINTS = 20


@click.command("score", cls=CaseCommand)
@click.argument("run", type=PATH)
@click.argument("measured", type=PATH)
@json_option
@case_options(without=_WITHOUT)
def command(run: Path, measured: Path, as_json: bool, **options: Any) -> None:
    """Compare a run with voltages that you have measured.

    MEASURED is a table in the sensors format, or a folder of them: time, meter or bus, phase and vm_volt.
    """
    from dssrecon.studies.score.run import score

    result = score(run, measured, **given(options))
    finish(result.summary, _lines(result), result.warnings, as_json=as_json)


def _lines(result: "Score") -> Iterator[str]:
    points = result.points
    yield f"{result.overall.readings:,} readings at {len(points):,} points. Errors are reconstructed minus measured."
    yield f"All points  {_errors(result.overall)}"
    if result.held_out and points.was_input.any():
        yield f"Held out    {_errors(result.held_out)}"
    yield f"Naive is {result.baseline}. Debiased is with each point's own bias removed."
    yield ""
    hidden = ["rmse_pu", "band_width_volt", "naive_debiased_rmse_volt", *["meter"] * (not points.meter.any())]
    shown = points.head(_MOST_POINTS).drop(columns=hidden).dropna(axis="columns")
    yield shown.to_string(index=False, float_format="{:.3f}".format)
    if len(points) > _MOST_POINTS:
        yield f"These are the worst {_MOST_POINTS}. --json lists all."


def _errors(errors: "Errors") -> str:
    text = (
        f"RMSE {errors.rmse_volt:.3f} V ({errors.rmse_pu:.5f} p.u.), MAE {errors.mae_volt:.3f} V, "
        f"largest {errors.max_volt:.3f} V, bias {errors.bias_volt:+.3f} V\n"
        f"{'':12}debiased {errors.debiased_rmse_volt:.3f} V; naive {errors.naive_rmse_volt:.3f} V, "
        f"and debiased {errors.naive_debiased_rmse_volt:.3f} V"
    )
    if errors.coverage is None:
        return text
    return f"{text}\n{'':12}{100 * errors.coverage:.1f} % inside the 90 % band, {errors.band_width_volt:.2f} V wide"
