"""A benchmark's summary as Markdown."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import getitem
from typing import Any, TypeAlias

from dssrecon.studies.benchmark import paper

Summary: TypeAlias = Mapping[str, Any]
Rows: TypeAlias = Iterator[list[str]]

LABELS = {
    "circuit": "Circuit",
    "direct": "Direct priors",
    "wls_slack_v": "WLS-PQ+Slack V",
    "wls_all_v": "WLS-PQ+All V",
    "wls_matched": "Matched WLS",
    "refined": "Refined",
}
_PAPER = "Paper"
_MATCHED_NOTE = "Matched WLS is given Stage 1's priors. It is a mechanism check, not an independent baseline."
_BUDGET_NOTE = "The last two rows are given part of the truth. They are not estimators."


def tables(summary: Summary, *, with_paper: bool) -> str:
    """`with_paper` keeps the table and the columns that quote the paper."""
    parts = [
        f"{summary['snapshots']} snapshots of a synthetic week, seed {summary['seed']}, {summary['model']}, "
        f"{summary['points']:,} voltages in each, {summary['backend']} backend."
    ]
    notes = {_methods: _MATCHED_NOTE, _budget: _BUDGET_NOTE}
    for title, rows in (
        ("Voltage error in p.u.", _methods),
        *([("The paper's, on its own feeder and profiles", _papers)] if with_paper else []),
        ("Where the error lies, in p.u.", _split),
        ("What knowing more would leave, in p.u.", _budget),
        ("Diagnostics", _diagnostics),
        ("Sensitivity of the circuit method", _sensitivity),
        ("Beyond the paper's conditions, in p.u.", _robustness),
    ):
        columns = [c for c in zip(*rows(summary), strict=True) if with_paper or not c[0].startswith(_PAPER)]
        parts += [f"### {title}", markdown(columns), *([notes[rows]] if rows in notes else [])]
    return "\n\n".join(parts)


def markdown(columns: Sequence[Sequence[str]]) -> str:
    """From columns that start with their heading. The first is set left, and the rest right."""
    padded = []
    for number, (heading, *cells) in enumerate(columns):
        width = max(3, *map(len, (heading, *cells)))
        pad, rule = (str.rjust, ":".rjust(width, "-")) if number else (str.ljust, "-" * width)
        padded.append([pad(heading, width), rule, *(pad(cell, width) for cell in cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))


def _cell(value: float | None, form: str = ".6f") -> str:
    return "" if value is None else format(value, form)


def _methods(summary: Summary) -> Rows:
    yield ["Method", "Converged", "RMSE", "MAE", "Max", "Mean V_min"]
    for name, ours in summary["methods"].items():
        yield [LABELS[name], str(ours["converged"]), *_errors(ours), _cell(ours["mean_vmin_pu"], ".4f")]


def _papers(_: Summary) -> Rows:
    yield ["Method", "RMSE", "MAE", "Max", "Mean V_min"]
    for name, theirs in paper.METHODS.items():
        yield [LABELS[name], *(_cell(theirs.get(key), "") for key in ("rmse_pu", "mae_pu", "max_pu", "mean_vmin_pu"))]


def _errors(errors: Summary) -> list[str]:
    return [_cell(errors["rmse_pu"]), _cell(errors["mae_pu"]), _cell(errors["max_pu"], ".4f")]


def _budget(summary: Summary) -> Rows:
    yield ["Direct power flow of", "RMSE", "MAE", "Max"]
    yield ["Stage 1's priors", *_errors(summary["methods"]["direct"])]
    yield ["True total load and PV, Stage 1's shares", *_errors(summary["error_budget"]["true_totals"])]
    yield ["True totals, true profiles and classes", *_errors(summary["error_budget"]["true_totals_and_shapes"])]


def _split(summary: Summary) -> Rows:
    yield ["Method", "Mean error", "RMSE while PV runs", "RMSE otherwise"]
    for name, ours in summary["methods"].items():
        yield [
            LABELS[name],
            _cell(ours["bias_pu"], "+.6f"),
            *(_cell(ours[key]) for key in ("rmse_with_pv_pu", "rmse_without_pv_pu")),
        ]


def _diagnostics(summary: Summary) -> Rows:
    yield ["Quantity", "Here", _PAPER]
    for label, place, form, theirs in paper.DIAGNOSTICS:
        ours: Any = reduce(getitem, place.split("."), summary)
        yield [label, _cell(ours, form), _cell(theirs, form)]


def _sensitivity(summary: Summary) -> Rows:
    yield ["Setting", "Converged", "RMSE, p.u.", "Mean P residual, kW", "Max from direct, p.u.", f"{_PAPER} RMSE"]
    base = summary["methods"]["circuit"]
    yield [
        *("Unchanged", str(base["converged"]), _cell(base["rmse_pu"])),
        _cell(summary["head_residual"]["circuit"]["mean_p_kw"], "+.3f"),
        *(_cell(summary["circuit_vs_direct"]["max_pu"], ".2e"), _cell(paper.METHODS["circuit"]["rmse_pu"])),
    ]
    for row in summary["sensitivity"]:
        name, value = row["parameter"], row["value"]
        # Other parameters change the priors, which the direct flow was not given.
        from_direct_pu = row["max_from_direct_pu"] if name == "coupler_scale" else None
        yield [
            *(f"`--{name.replace('_', '-')} {value:g}`", str(row["converged"]), _cell(row["rmse_pu"])),
            *(_cell(row["mean_p_residual_kw"], "+.3f"), _cell(from_direct_pu, ".2e")),
            _cell(paper.SENSITIVITY_RMSE_PU.get((name, value))),
        ]


def _robustness(summary: Summary) -> Rows:
    yield ["Week", "Converged", "Circuit RMSE", "Circuit max", "Refined RMSE", "Refined max"]
    for row in summary["robustness"]:
        words = [f"Seed {row['seed']}"]
        words += [f"meter noise {row['noise_percent']:g} %"] if row["noise_percent"] else []
        words += [f"source drift {row['drift_percent']:g} %"] if row["drift_percent"] else []
        words += ["head voltage metered"] if row["voltage_metered"] else []
        both = row["circuit"], row["refined"]
        cells = [cell for one in both for cell in (_cell(one["rmse_pu"]), _cell(one["max_pu"], ".4f"))]
        yield [", ".join(words), ", ".join(str(one["converged"]) for one in both), *cells]
