"""dssrecon headroom"""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssrecon.cli.common import PATH, CaseCommand, Command, case_options, finish, force_option, given, json_option
from dssrecon.core.case import as_case
from dssrecon.core.words import counted

if TYPE_CHECKING:
    from dssrecon.results.headroom import Headroom


def study_options(command: Command) -> Command:
    """Those that `batch --headroom` takes too."""
    options: list[Callable[[Command], Command]] = [
        click.option("--ignore-ratings", is_flag=True, default=None, help="Go by the voltage limits alone."),
        click.option("--pv-shaped", is_flag=True, default=None, help="Each customer's export follows a clear day."),
        click.option("--pv-kw", type=float, help="The size of the PV systems that are counted.  [default: 5]"),
        click.option("--charger-kw", type=float, help="The size of the chargers that are counted.  [default: 7.4]"),
        click.option("--remedies/--no-remedies", default=None, help="Try remedies.  [default: remedies]"),
    ]
    for add in reversed(options):
        command = add(command)
    return command


def _pairs(_ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[tuple[str, int]]:
    pairs = [re.fullmatch(r"(.+)=\s*([-+]?\d+)\s*", text) for text in texts]
    if not all(pairs):
        raise click.BadParameter(f"give it as {option.metavar}, with a whole number.")
    return [(pair[1], int(pair[2])) for pair in pairs if pair]


@click.command("headroom", cls=CaseCommand)
@click.argument("case", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for headroom.csv, remedies.csv and the report.")
@study_options
@click.option(
    "--tap",
    metavar="TRANSFORMER=STEPS",
    multiple=True,
    callback=_pairs,
    help='First move a tap: -1 lowers the voltage. "source" stands for one upstream of the model.',
)
@click.option("--move", metavar="ID=PHASE", multiple=True, callback=_pairs, help="First move a customer to a phase.")
@click.option("--set-inverters", metavar="CURVE", help="First set the PV to this curve, which it did not follow yet.")
@force_option
@json_option
@case_options(without=("format", "keep"))
def command(case: Path, out: Path, force: bool, as_json: bool, **options: Any) -> None:
    """Find how much more fits, and what would mend the feeder.

    CASE is a case.toml, or an OpenDSS master or pandapower .json followed by --head.
    """
    from dssrecon.results.headroom import SETTINGS
    from dssrecon.studies.headroom.change import Change
    from dssrecon.studies.headroom.run import headroom

    taps: dict[str, int] = {}
    for name, steps in options.pop("tap"):  # a remedy's steps come on top of those given before
        taps[name] = taps.get(name, 0) + steps
    change = Change(taps=taps, phases=dict(options.pop("move")), inverters=options.pop("set_inverters"))
    settings = given({name: options.pop(name) for name in SETTINGS})
    found = headroom(as_case(case, **given(options)), out, change=change, force=force, progress=True, **settings)
    finish({"folder": str(found.folder), **found.summary}, _lines(found), found.warnings, as_json=as_json, ok=found.ok)


def _lines(found: "Headroom") -> Iterator[str]:
    summary, parameters = found.summary, found.info["parameters"]
    yield from (f"After the change  {sentence}" for sentence in found.info["changes"])
    yield summary["headline"]
    yield ""
    for way in ("export", "import"):
        yield f"{way.capitalize()}, one alone  {_alone(summary[way])}"
    for label, fit in (("PV, many at once ", summary["pv"]), ("Chargers at once ", summary["chargers"])):
        if fit:
            safely = "" if fit["safe"] is None else f", and {fit['safe']:,} safely"
            yield f"{label}  {fit['likely']:,} of {fit['customers']:,} can likely add {fit['unit_kw']:g} kW{safely}"
    doubts = filter(None, (summary["records"], summary["to_measure"]))
    yield from (f"{'' if place else 'Doubt':19}{sentence}" for place, sentence in enumerate(doubts))
    if remedy := summary["remedy"]:
        yield f"Best remedy        {remedy['remedy']}"
        yield from (f"                   {sentence}" for sentence in re.split(r"(?<=\.) ", remedy["effect"]))
        yield f"                   For each customer's headroom after it, add: {remedy['options']}"
    elif parameters["remedies"]:
        yield f"Best remedy        None clearly helps, of {counted(len(found.remedies()), 'remedy', 'remedies')} tried."
    yield f"Results            {found.folder}"
    if parameters["report"]:
        yield f"Report             {found.folder / 'report.html'}"


def _alone(figures: Mapping[str, Any]) -> str:
    safe = "" if figures["median_safe_kw"] is None else f" ({figures['median_safe_kw']:.1f} safe)"
    least = f"least {figures['least_kw']:.1f} kW at {figures['least_id']}"
    return f"median {figures['median_kw']:.1f} kW{safe}, {least}; most often stopped by {next(iter(figures['limits']))}"
