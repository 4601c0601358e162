"""Write overlay.dss, and try it in a plain engine."""

from dataclasses import replace
from pathlib import Path

from dssrecon.backends.opendss.engine.elements import read_elements
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.plugin.check import voltage_difference_pu
from dssrecon.backends.opendss.plugin.original import with_own_frequency
from dssrecon.backends.opendss.plugin.positions import with_movable_elements
from dssrecon.backends.opendss.plugin.script import overlay_text
from dssrecon.backends.opendss.solve.overlay import SETTINGS, Overlay, build_overlay
from dssrecon.backends.opendss.text.syntax import Command, fold, quoted
from dssrecon.core.model import Model
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import Schedule

OVERLAY = "overlay.dss"
CONVERTED = "master.dss"
# OpenDSS ignores the edit of an unknown element, so after another master the overlay would quietly give wrong
# numbers. It refers to this shape instead, which only the converted master has, and whose name is the error message.
_KEY = "compile_the_exported_master_first"


def with_key(model: Model[Script]) -> Model[Script]:
    key = Command(f"New LoadShape.{_KEY} Npts=1 Interval=1 Mult=[1]", CONVERTED)
    return replace(model, native=replace(model.native, commands=(*model.native.commands, key)))


def write_overlay(problem: Problem, model: Model[Script], schedule: Schedule, folder: Path) -> tuple[Overlay, str]:
    with open_engine(model.native) as engine:
        for command in SETTINGS:
            engine.Text.Command(command)
        elements = read_elements(engine)
        taken = [*engine.Circuit.AllElementNames(), *engine.LoadShape.AllNames()]
        overlay = build_overlay(
            problem.feeder,
            problem.circuit,
            model.buses,
            elements,
            taken,
            unbalanced_source=schedule.negative_pu is not None,
        )
        overlay = with_movable_elements(overlay, model, elements)
        text = overlay_text(
            engine, problem, elements, overlay, schedule, folder, _KEY if model.native.is_converted else None
        )
    if edits := [fold(line) for line in model.native.edits if line and not line.startswith("!")]:
        text = "\n".join(["! The calibration's corrections to the master.", *edits, "", text])
    (folder / OVERLAY).write_text(text, encoding="utf-8")
    return overlay, text


def try_overlay(problem: Problem, model: Model[Script], overlay: Overlay, schedule: Schedule, folder: Path) -> float:
    """Run the files as they were written, and compare a few snapshots with Stage 2."""
    with open_engine(with_own_frequency(model.native)) as engine:
        engine.Text.Command(f"Redirect {quoted(str(folder / OVERLAY))}")
        step_h = problem.head.timeline.step_s / 3600
        return voltage_difference_pu(
            engine, problem, model, overlay, schedule, lambda row: _solve(engine, row * step_h)
        )


def _solve(engine: Engine, hour: float) -> bool:
    from dss import DSSException

    engine.Solution.DblHour(hour)
    try:
        engine.Solution.Solve()
    except DSSException:
        return False
    return bool(engine.Solution.Converged())
