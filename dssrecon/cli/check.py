"""dssrecon check"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

import dssrecon
from dssrecon.cli.common import PATH, CaseCommand, case_options, finish, given, json_option
from dssrecon.core.case import as_case
from dssrecon.errors import listing

_QUANTITIES = {
    "p_kw": "P",
    "q_kvar": "Q",
    "phase_p_kw": "P by phase",
    "phase_q_kvar": "Q by phase",
    "vm_volt": "voltage",
    "phase_vm_volt": "voltage by phase",
}


@click.command("check", cls=CaseCommand)
@click.argument("case", type=PATH)
@json_option
@case_options()
def command(case: Path, as_json: bool, **options: Any) -> None:
    """Validate a case, and say what was understood of it.

    CASE is a case.toml, or an OpenDSS master or pandapower .json followed by --head.
    """
    result = dssrecon.check(as_case(case, **given(options)))
    finish(result.summary, _lines(result.summary), result.warnings, as_json=as_json)


def _lines(found: Mapping[str, Any]) -> Iterator[str]:
    neutral = f", a neutral at {found['neutral_buses']:,} buses" if found["neutral_buses"] else ""
    yield f"Network   {found['buses']:,} buses and {found['branches']:,} branches, {found['model']}{neutral}"
    yield f"Head      {found['head']}, feeding {found['fed_buses']:,} buses"
    heads = [f'"{name}" ({loads:,})' for name, loads in found["possible_heads"].items()]
    rest = "; --json lists all" if len(heads) > 12 else ""
    yield f"          --head-at may be, with the model's loads behind each: {listing(heads, 12)}{rest}"
    yield f"Voltage   base {found['head_base_volt']:.1f} V phase to neutral at the head"
    yield f"Source    {found['source_pu']:g} p.u."
    for label, key in (("Loads", "loads"), ("PV", "pv"), ("Generator", "generators"), ("Storage", "storage")):
        group = found[key]
        if not group["count"] and key not in ("loads", "pv"):
            continue
        yield (
            f"{label:10}{group['count']:,} matched from the {found['customers_from']}, on {group['buses']:,} buses, "
            f"{group['capacity_kw']:,.2f} kW"
        )
        if group["count"]:
            yield "          phases: " + ", ".join(f"{n} on {phases}" for phases, n in group["phases"].items())
            yield "          classes: " + ", ".join(f"{n} {name}" for name, n in group["classes"].items())
        if group["inverters"]:
            yield "          inverters: " + listing(f"{n} {name}" for name, n in group["inverters"].items())
    measured = ", ".join(_QUANTITIES[name] for name in found["measured"])
    yield f"Meter     {measured}; P from {found['p_min_kw']:,.1f} to {found['p_max_kw']:,.1f} kW"
    yield f"Sensors   {found['sensors']:,} series" + f", of {found['meters']:,} meters" * bool(found["meters"])
    for table, name in found["layouts"].items():
        yield f"Layout    {table}: {name}"
    yield f"Span      {found['start']} to {found['end']}"
    yield f"Snapshots {found['snapshots']:,} at {found['step_s'] / 60:g} minutes, {found['gaps']:,} in gaps"
    yield "The case can be run."
