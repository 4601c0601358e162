"""Options and output that the commands share."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from dssrecon.core.case import OPTION_GROUPS
from dssrecon.core.option import Declared, declared_options

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path)
# Of a run folder, so that commands which write none leave them out.
OUTPUT_OPTIONS = ("format", "keep", "crs", "report")
_TABLES = {
    "head": "The head meter's readings.",
    "contracts": "Loads, PV, generators and storage by bus. By default the model's own.",
    "sensors": "Customers' meter readings: a file, several, or a folder.",
    "profiles": "Daily shapes by class. By default our own.",
    "irradiance": "Measured irradiance, or a reference plant's power, for the PV to follow.",
}

_COMMON = ("timezone", "head_at", "method", "resample", "skip_unmatched", "layouts", "keep")
_FIRST = ("Options", "Tables", "Common options")

json_option = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
force_option = click.option("--force", is_flag=True, help="Replace an earlier result in --out.")


class _GroupedOption(click.Option):
    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class CaseCommand(click.Command):
    """Shows the case options in their groups, after the common ones."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Once CASE is given, --sensors takes all the files after it, as a shell lists them for *.csv."""
        spelt: list[str] = []
        for arg in args:
            if spelt[-2:-1] == ["--sensors"] and not arg.startswith("-") and not args[0].startswith("-"):
                spelt.append("--sensors")
            spelt.append(arg)
        return super().parse_args(ctx, spelt)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in _FIRST}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def case_options(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Add a flag for each of a case's tables and options. Pass what the command gets through `given`."""
    several: dict[str, Any] = {"multiple": True, "callback": _one_or_several}
    options = [
        click.option(
            f"--{name}",
            cls=_GroupedOption,
            section="Tables",
            type=PATH,
            help=text,
            **(several if name == "sensors" else {}),
        )
        for name, text in _TABLES.items()
        if name not in without
    ]
    options += [
        _flag(declared, section=_FIRST[-1] if declared.name in _COMMON else str(group.__doc__).rstrip("."))
        for group in OPTION_GROUPS
        for declared in declared_options(group).values()
        if declared.name not in without
    ]

    def decorate(command: Command) -> Command:
        for add in reversed(options):
            command = add(command)
        return command

    return decorate


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the user typed, which override a case file's."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


def _one_or_several(_ctx: click.Context, _option: click.Parameter, paths: tuple[Path, ...]) -> object:
    return paths[0] if len(paths) == 1 else paths


def finish(
    summary: Mapping[str, Any],
    lines: Iterable[str],
    warnings: Iterable[str],
    *,
    as_json: bool,
    ok: bool = True,
) -> None:
    """Warnings to standard error, the summary to standard output, and exit status 1 unless `ok`."""
    warnings = list(warnings)
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(json.dumps({**summary, "warnings": warnings}, indent=2) if as_json else "\n".join(lines))
    if not ok:
        raise click.exceptions.Exit(1)


def _flag(declared: Declared, section: str) -> Callable[[Any], Any]:
    text = declared.about.help
    if declared.default not in (None, ()) and declared.kind is not bool:
        text += f"  [default: {declared.default}]"
    name = declared.flag
    settings: dict[str, Any] = {"default": None}
    if declared.kind is bool:
        name += f"/--no-{name[2:]}"
    elif declared.kind is tuple:
        settings = {"multiple": True}
    else:
        settings["type"] = click.Choice(declared.choices) if declared.choices else declared.kind
    return click.option(name, declared.name, cls=_GroupedOption, section=section, help=text, **settings)
