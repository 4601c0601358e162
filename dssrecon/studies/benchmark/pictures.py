"""The paper's four figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dssrecon.core.feeder import Feeder
from dssrecon.studies.benchmark import paper
from dssrecon.studies.benchmark.summary import LOW_PU, Scorer
from dssrecon.studies.benchmark.tables import LABELS, Summary
from dssrecon.studies.synthetic.demand import WEEK
from dssrecon.studies.synthetic.week import Site

PICTURES = ("topology.png", "head_power.png", "voltages.png", "rmse.png")
# Okabe and Ito's colours. Lines and markers differ too, so that none has to be told by colour alone.
_COLOURS = {"true": "0.72", "circuit": "#0072b2", "refined": "#e69f00"}
_LINES: dict[str, dict[str, Any]] = {
    "true": {"linewidth": 3.5},
    "circuit": {"linewidth": 1.0},
    "refined": {"linewidth": 1.1, "linestyle": "--"},
}
_MARKERS = {"true": "o", "circuit": "+", "refined": "x"}
_FEWEST_JOINED = 100
_CHECKS = ("direct", "wls_matched")
_OWN = ("circuit", "refined")


def draw(scorer: Scorer, summary: Summary, folder: Path, *, with_paper: bool) -> None:
    figures = _topology(scorer.study.site), _head_power(scorer), _voltages(scorer), _rmse(summary, with_paper)
    for name, figure in zip(PICTURES, figures, strict=True):
        figure.savefig(folder / name, dpi=130)


def _figure(title: str, width: float, height: float) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def _topology(site: Site) -> Figure:
    feeder = site.network.feeder
    figure = _figure(f"{len(feeder.buses):,} buses and {len(feeder.branches):,} branches", 10, 6.5)
    axes = figure.subplots()
    place, mapped = _places(feeder)
    pairs = [(branch.buses[0], bus) for branch in feeder.branches for bus in branch.buses[1:]] + list(feeder.links)
    segments = [(place[a], place[b]) for a, b in pairs if a in place and b in place]
    axes.add_collection(LineCollection(segments, colors="0.45", linewidths=1))
    for kind, label, style in (
        ("load", "Consumers", {"s": 14, "color": _COLOURS["circuit"]}),
        ("pv", "PV", {"s": 90, "marker": "^", "facecolor": "none", "edgecolor": _COLOURS["refined"], "lw": 1.5}),
    ):
        if buses := sorted({one.bus for one in site.elements if one.kind == kind}):
            _mark(axes, [place[bus] for bus in buses], label=f"{label} ({len(buses)} buses)", **style)
    _mark(axes, [place[feeder.head.bus]], label="Head meter", s=80, marker="s", color="#d55e00")
    axes.set_aspect("equal" if mapped else "auto")
    axes.set_axis_off()
    axes.set_title("" if mapped else "A schematic: the model lacks coordinates", fontsize="small")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _mark(axes: Axes, places: list[tuple[float, float]], **style: Any) -> None:
    axes.scatter([x for x, _ in places], [y for _, y in places], zorder=3, **style)


def _places(feeder: Feeder) -> tuple[dict[str, tuple[float, float]], bool]:
    """Each bus's position, and whether they are the model's own. If not, they make a tree from left to right."""
    own = {bus.name: (bus.x, bus.y) for bus in feeder.buses if bus.x is not None and bus.y is not None}
    if own.keys() >= {feeder.head.bus, *(bus.name for bus in feeder.buses if bus.fed)} and len(set(own.values())) > 1:
        return own, True
    neighbours: dict[str, list[str]] = {}
    for group in (*(branch.buses for branch in feeder.branches), *feeder.links):
        for bus in group:
            neighbours.setdefault(bus, []).extend(group)
    place: dict[str, tuple[float, float]] = {}
    waiting, row, last_depth = [(feeder.source_bus, 0)], 0, -1
    while waiting:
        bus, depth = waiting.pop()
        if bus not in place:
            row -= depth <= last_depth
            place[bus], last_depth = (depth, row), depth
            waiting += [(other, depth + 1) for other in neighbours.get(bus, ())]
    return place, False


def _series(axes: Axes, scorer: Scorer, name: str, values: Any) -> None:
    """Against days since the week began. A short sample is left unjoined."""
    day = (scorer.snapshots.time - WEEK[0]) / pd.Timedelta(days=1)
    style = dict(_LINES[name])
    if len(day) < _FEWEST_JOINED:
        style |= {"linestyle": "none", "marker": _MARKERS[name], "markersize": 8}
    axes.plot(day, values, label=LABELS.get(name, "Synthetic truth"), color=_COLOURS[name], **style)


def _week_axes(panels: Mapping[Axes, str]) -> None:
    """Stacked panels, each with its label. The first has the legend, and the last the days."""
    for axes, label in panels.items():
        axes.set(xlim=(-0.05, 7.05), ylabel=label)
        axes.set_xticks(range(8), [])
        axes.grid(alpha=0.3)
    first, *_, last = panels
    first.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    last.set_xticks(np.arange(7) + 0.5, [f"{day:%a} {day.day}" for day in WEEK[::96]], minor=True)
    last.tick_params(axis="x", which="minor", length=0)
    last.set_xlabel("October 2023")


def _head_power(scorer: Scorer) -> Figure:
    figure = _figure("Power at the head, and reconstructed minus true", 10, 7)
    frame = scorer.snapshots
    power, p_residual, q_residual = figure.subplots(3, height_ratios=(2, 1, 1))
    _series(power, scorer, "true", frame.true_p_kw)
    for name in _OWN:
        _series(power, scorer, name, frame.true_p_kw + frame[f"{name}_p_residual_kw"])
        _series(p_residual, scorer, name, frame[f"{name}_p_residual_kw"])
        _series(q_residual, scorer, name, frame[f"{name}_q_residual_kvar"])
    _week_axes({power: "Active power (kW)", p_residual: "P residual (kW)", q_residual: "Q residual (kvar)"})
    figure.align_ylabels()
    return figure


def _voltages(scorer: Scorer) -> Figure:
    figure = _figure("True and reconstructed voltage", 10, 10)
    axes = figure.subplot_mosaic([["lowest"] * 2, ["rmse"] * 2, list(_OWN)], height_ratios=(3, 1.6, 4))
    frame = scorer.snapshots
    for name in ("true", *_OWN):
        _series(axes["lowest"], scorer, name, frame[f"{name}_vmin_pu"])
    if frame.true_vmin_pu.min() < LOW_PU + 0.02:
        axes["lowest"].axhline(LOW_PU, color="0.1", linewidth=0.8, linestyle=":", label=f"{LOW_PU:.2f} p.u.")
    true_pu = scorer.true_pu()[:, scorer.fed].ravel()
    size = float(np.clip(300 / true_pu.size**0.5, 1, 6))
    for name in _OWN:
        _series(axes["rmse"], scorer, name, frame[f"{name}_rmse_pu"])
        found_pu = scorer.study.vm_pu[name][:, scorer.fed].ravel()
        axes[name].plot(true_pu, found_pu, ".", color=_COLOURS[name], markersize=size, alpha=0.4)
        axes[name].axline((true_pu[0], true_pu[0]), slope=1, color="0.1", linewidth=0.7)
        axes[name].set(xlabel="True voltage (p.u.)", ylabel="Reconstructed voltage (p.u.)")
        axes[name].set_title(f"{LABELS[name]}: every bus and snapshot", fontsize="medium")
    axes["refined"].sharex(axes["circuit"])
    axes["refined"].sharey(axes["circuit"])
    axes["rmse"].set_ylim(bottom=0)
    _week_axes({axes["lowest"]: "Lowest voltage (p.u.)", axes["rmse"]: "RMSE (p.u.)"})
    figure.align_ylabels()
    return figure


def _rmse(summary: Summary, with_paper: bool) -> Figure:
    """On a log scale, since the methods are up to two orders of magnitude apart."""
    figure = _figure("Voltage error against the synthetic truth", 8, 4.2)
    axes = figure.subplots()
    names = list(summary["methods"])
    ours = np.array([summary["methods"][name]["rmse_pu"] for name in names], float)
    axes.plot(ours, range(len(names)), "o", color=_COLOURS["circuit"], label="This feeder")
    for row, value in enumerate(ours):
        if np.isfinite(value):
            axes.annotate(f"{value:.6f}", (value, row), (0, 7), textcoords="offset points", ha="center")
        else:
            axes.text(0.02, row, "no result", transform=axes.get_yaxis_transform(), va="bottom")
    if with_paper:
        theirs = [paper.METHODS.get(name, {}).get("rmse_pu", np.nan) for name in names]
        label = "The paper, on its own feeder and profiles"
        axes.plot(theirs, range(len(names)), "D", color="#d55e00", fillstyle="none", markersize=8, label=label)
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    axes.set_yticks(range(len(names)), [LABELS[name] + (" (a check)" if name in _CHECKS else "") for name in names])
    axes.set(xlabel="RMSE (p.u., log scale)", ylim=(len(names) - 0.5, -0.8))
    if (ours > 0).any():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.nanmax(ours) < 100 * np.nanmin(ours) else (1,)))
        axes.xaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 12, trim="-"))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.margins(x=0.12)
    axes.grid(alpha=0.3)
    return figure
