"""The paper's four figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from dssrecon.evaluate.benchmark.summary import LOW_PU, Scorer
from dssrecon.evaluate.benchmark.tables import LABELS, Summary
from dssrecon.evaluate.synthetic.week import Site
from dssrecon.network.feeder import Feeder

PICTURES = ("topology.png", "head_power.png", "voltages.png", "rmse.png")
_COLOURS = {"true": "0.15", "circuit": "#0072b2", "refined": "#e69f00"}
_OWN = ("circuit", "refined")


def draw(scorer: Scorer, summary: Summary, folder: Path) -> None:
    figures = _topology(scorer.study.site), _head_power(scorer), _voltages(scorer), _rmse(summary)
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
    time = scorer.snapshots.time
    sparse = {"marker": ".", "linestyle": ":"} if len(time) < 100 else {}
    style: dict[str, Any] = {"color": _COLOURS[name], "linewidth": 1.8 if name == "true" else 0.9, **sparse}
    axes.plot(time, values, label=LABELS.get(name, "Synthetic truth"), **style)
    axes.xaxis.set_major_formatter(DateFormatter("%a\n%H:%M"))
    axes.grid(alpha=0.3)


def _head_power(scorer: Scorer) -> Figure:
    figure = _figure("Power at the head, and the reconstruction's residual", 10, 7)
    frame = scorer.snapshots
    power, p_residual, q_residual = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    _series(power, scorer, "true", frame.true_p_kw)
    for name in _OWN:
        _series(power, scorer, name, frame.true_p_kw + frame[f"{name}_p_residual_kw"])
        _series(p_residual, scorer, name, frame[f"{name}_p_residual_kw"])
        _series(q_residual, scorer, name, frame[f"{name}_q_residual_kvar"])
    for axes, label in ((power, "P, kW"), (p_residual, "P residual, kW"), (q_residual, "Q residual, kvar")):
        axes.set_ylabel(label)
    figure.legend(*power.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _voltages(scorer: Scorer) -> Figure:
    figure = _figure("True and reconstructed voltage", 10, 8)
    axes = figure.subplot_mosaic([["lowest", "lowest"], list(_OWN)], height_ratios=(3, 4))
    for name in ("true", *_OWN):
        _series(axes["lowest"], scorer, name, scorer.snapshots[f"{name}_vmin_pu"])
    if scorer.snapshots.true_vmin_pu.min() < LOW_PU + 0.02:
        axes["lowest"].axhline(LOW_PU, color="#d55e00", linewidth=0.8, linestyle="--")
    axes["lowest"].set_ylabel("Lowest voltage, p.u.")
    axes["lowest"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    true_pu = scorer.true_pu()[:, scorer.fed].ravel()
    size = float(np.clip(300 / true_pu.size**0.5, 1, 6))
    for name in _OWN:
        found_pu = scorer.study.vm_pu[name][:, scorer.fed].ravel()
        axes[name].plot(true_pu, found_pu, ".", color=_COLOURS[name], markersize=size, alpha=0.4)
        axes[name].axline((true_pu[0], true_pu[0]), slope=1, color=_COLOURS["true"], linewidth=0.7)
        axes[name].set(xlabel="True, p.u.", ylabel=f"{LABELS[name]}, p.u.", title="Every bus and snapshot")
    return figure


def _rmse(summary: Summary) -> Figure:
    figure = _figure("Voltage RMSE against the synthetic truth", 8, 3.8)
    axes = figure.subplots()
    rmse_pu = {name: one["rmse_pu"] for name, one in summary["methods"].items()}
    labels = [LABELS[name] + (" (a check)" if name in ("direct", "wls_matched") else "") for name in rmse_pu]
    colours = [_COLOURS.get(name, "0.6") for name in rmse_pu]
    bars = axes.barh(labels, [value or 0 for value in rmse_pu.values()], color=colours)
    axes.bar_label(bars, ["no result" if value is None else f"{value:.6f}" for value in rmse_pu.values()], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set_xlabel("p.u.")
    return figure
