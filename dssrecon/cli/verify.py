"""dssrecon verify"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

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

_LABELS = {
    "vm": "Voltage magnitude",
    "va": "Voltage angle",
    "flow": "Branch power",
    "current": "Branch current",
    "loss": "Branch loss",
    "head": "Head power",
    "injection": "Customer power",
}
_MOST_UNSOLVED = 5


def _count(text: str) -> int | Literal["all"]:
    if text.lower() == "all":
        return "all"
    if not text.isdecimal():
        raise ValueError(f'give a whole number or "all", not "{text}".')
    return int(text)


@click.command("verify", cls=CaseCommand)
@click.argument("case", type=PATH)
@click.option(
    "--snapshots",
    type=_count,
    default="24",
    show_default=True,
    metavar="N|all",
    help="How many to solve: the extremes of the head's power, then evenly in time.",
)
@click.option("--tolerance", default=1e-6, show_default=True, metavar="PU", help="The most that any result may differ.")
@click.option("--out", type=PATH, help="A folder for verify.json and differences.csv.")
@force_option
@json_option
@case_options(without=(*OUTPUT_OPTIONS, "backend"))
def command(
    case: Path,
    snapshots: int | Literal["all"],
    tolerance: float,
    out: Path | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Check that OpenDSS, pandapower and the batch backend agree.

    CASE is a case.toml, or an OpenDSS master or pandapower .json followed by --head.
    """
    from dssrecon.studies.verify.run import verify

    chosen = as_case(case, **given(options))
    result = verify(chosen, snapshots=snapshots, tolerance_pu=tolerance, out=out, force=force, progress=True)
    finish(result.summary, _lines(result.summary), result.warnings, as_json=as_json, ok=result.ok)


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    yield f"Took {summary['snapshots']:,} snapshots, with injections from the {summary['method']} method."
    for found in summary["comparisons"]:
        yield ""
        yield f"Compared {', '.join(found['backends'])} on the {found['model']} model."
        if found["model"] == "balanced":
            yield from (f"Why balanced: {cause}" for cause in summary["reason"].splitlines())
        yield from _findings(found, summary["tolerance_pu"])
    yield ""
    yield _verdict(summary)


def _verdict(summary: Mapping[str, Any]) -> str:
    comparisons, tolerance_pu = summary["comparisons"], summary["tolerance_pu"]
    within = f"within {tolerance_pu:g} p.u. (power base {summary['base_kva']:,.0f} kVA)"
    if summary["agree"]:
        return f"The solvers agree {within}."
    if any(worst["pu"] > tolerance_pu for found in comparisons for worst in found["differences"].values()):
        return f"The solvers do not agree {within}."
    unsolved = {snapshot["time"] for found in comparisons for snapshot in found["unsolved"]}
    return f"Agreement is not shown: {len(unsolved):,} of the snapshots did not solve on every backend."


def _findings(found: Mapping[str, Any], tolerance_pu: float) -> Iterator[str]:
    differences, unsolved = found["differences"], found["unsolved"]
    for quantity, worst in differences.items():
        mark = "ok" if worst["pu"] <= tolerance_pu else "FAIL"
        yield f"  {_LABELS[quantity]:18}{worst['pu']:.1e} p.u.  {mark:4}  {_where(worst)}"
    if found["worst_branch"] and any(differences[quantity]["pu"] > tolerance_pu for quantity in ("vm", "va")):
        yield f"  The voltages part most across {_where(found['worst_branch'])}."
    for snapshot in unsolved[:_MOST_UNSOLVED]:
        yield f"  Not solved at {snapshot['time']} ({snapshot['status']})."
    if len(unsolved) > _MOST_UNSOLVED:
        yield f"  ... and {len(unsolved) - _MOST_UNSOLVED:,} more."


def _where(worst: Mapping[str, Any]) -> str:
    place = worst.get("branch") or f"bus {worst['bus']}" + (f" phase {worst['phase']}" if worst["phase"] else "")
    return f"{place}, {worst['time']} ({' against '.join(worst['between'])})"
