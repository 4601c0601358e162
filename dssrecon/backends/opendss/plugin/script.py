"""overlay.dss and its load shapes, in commands that EPRI's OpenDSS knows."""

from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np

from dssrecon.backends.base import TOLERANCE_PU
from dssrecon.backends.opendss.engine.elements import INJECTORS, Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.plugin.operating_state import as_script, own_values, read_operating_state
from dssrecon.backends.opendss.plugin.positions import followers, own_controls_off
from dssrecon.backends.opendss.solve.overlay import Overlay
from dssrecon.backends.opendss.solve.stepper import SECOND_TOLERANCE_PU
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.problem import Problem
from dssrecon.core.schedule import OK, Schedule

SHAPES = "shapes"
_LEAST_PU = 0.5
_VAR_CONTROLS = ("invcontrol.", "expcontrol.")


class _Shapes:
    """Writes load shapes into the export's folder."""

    def __init__(self, folder: Path, prefix: str, step_s: float) -> None:
        self._folder, self.prefix, self._step_s = folder, prefix, step_s
        (folder / SHAPES).mkdir()

    def new(self, label: str, *columns: Floats) -> str:
        """The command that defines the shape, from P alone or from P and Q."""
        file = f"{SHAPES}/{label}.csv"
        np.savetxt(self._folder / file, np.column_stack(columns) + 0.0, fmt="%.12g", delimiter=",")  # no "-0"
        source = "CSVFile" if len(columns) == 1 else "PQCSVFile"
        size = f"Npts={len(columns[0])} SInterval={self._step_s!r}"
        return f"New LoadShape.{self.prefix}_{label} {size} {source}={file} UseActual=No"

    def follow(self, label: str) -> str:
        """The properties that make an element follow the shape in every time mode."""
        return " ".join(f"{mode}={self.prefix}_{label}" for mode in ("Yearly", "Daily", "Duty"))


def overlay_text(
    engine: Engine,
    problem: Problem,
    elements: Sequence[Element],
    overlay: Overlay,
    schedule: Schedule,
    folder: Path,
    key: str | None,
) -> str:
    """Writes the shapes into `folder`. The engine holds the model as `run` has it just before augmenting it.

    `key` names a load shape that the master must have.
    """
    timeline = problem.head.timeline
    shapes = _Shapes(folder, overlay.prefix, timeline.step_s)
    solved = (schedule.status == OK).astype(float)
    # The plain solver gets no second try, and round-off can keep a floating network from the usual tolerance.
    tolerance_pu = SECOND_TOLERANCE_PU if any(bus.three_wire for bus in problem.feeder.buses) else TOLERANCE_PU
    sections: dict[str, Iterable[str]] = {
        "The time series. Setting the mode resets the controls and the clock, so it comes first.": [
            "Set Mode=Yearly",
            "Set ControlMode=Off",
            "Set LoadMult=1 GenMult=1 Year=0 LoadModel=PowerFlow Algorithm=Normal",
            f"Set Tolerance={tolerance_pu:g} MaxIterations=500",
            f"Set StepSize={timeline.step_s!r}s Number=1 Hour=0 Sec=0",
            *(own_controls_off(engine) if overlay.controls else ()),
        ],
        "Frequency, taps and switches as the reconstruction had them.": as_script(read_operating_state(engine)),
        "The model's own injections behind the head are replaced by virtual ones, each behind a coupler.": (
            overlay.commands
        ),
        "With kW=1 and kvar=1, each virtual element's shape reads in kW and kvar.": _virtual(overlay, schedule, shapes),
        "A source's shape is its voltage in p.u., and 0 where there is no reconstruction.": _sources(
            engine, elements, overlay, schedule, shapes
        ),
        "What the head does not feed keeps its nominal power.": [
            shapes.new("solved", solved),
            f"Set DefaultYearly={overlay.prefix}_solved DefaultDaily={overlay.prefix}_solved",
            *_outside(engine, elements, overlay, shapes),
        ],
    }
    if schedule.negative_pu is not None and overlay.negative:
        comment = "The source's negative sequence in p.u., as two parts that drive currents at its terminals."
        sections[comment] = _negative_sequence(overlay, schedule.negative_pu, shapes)
    if schedule.steps is not None:
        comment = "The taps and capacitors go to their positions in step with tiny twins, which follow these shapes."
        sections[comment] = followers(
            engine, elements, overlay, schedule.steps, lambda label, pu: (shapes.new(label, pu), shapes.follow(label))
        )
    lines = [
        f"! Written by dssrecon {version('dssrecon')}. Redirect it once, after the master file.",
        f"! Each Solve then advances one snapshot: {len(timeline)} in all, from {timeline.time[0]}.",
        "! times.csv gives each one's time and status. One whose status is not ok solves to 0 V.",
    ]
    if key:
        lines += ["", "! This fails after any master but the one beside this file."]
        lines += [f"New LoadShape.{overlay.prefix}_key Like={key}"]
    for comment, commands in sections.items():
        lines += ["", f"! {comment}", *commands]
    return "\n".join(lines) + "\n"


def _virtual(overlay: Overlay, schedule: Schedule, shapes: _Shapes) -> Iterator[str]:
    # Not UseActual, under which a load with no kvar falls back on its power factor.
    for index, (element, drawn_kva) in enumerate(zip(overlay.virtual, schedule.s_kva.T, strict=True), 1):
        kind = element.name.partition(".")[0]
        own_kva = drawn_kva if kind == "load" else -drawn_kva
        yield shapes.new(label := f"{kind}_{index}", own_kva.real, own_kva.imag)
        yield f"Edit {element.name} kW=1 kvar=1 {shapes.follow(label)}"


def _sources(
    engine: Engine, elements: Sequence[Element], overlay: Overlay, schedule: Schedule, shapes: _Shapes
) -> Iterator[str]:
    own_pu = {}
    for source in (element for element in elements if element.kind == "vsource"):
        engine.Vsources.Name(source.short_name)
        own_pu[source.name] = engine.Vsources.PU()
    head_share = schedule.source_pu / own_pu[overlay.sources[0]]
    for index, (name, pu) in enumerate(own_pu.items(), 1):
        share = head_share if name in overlay.sources else schedule.status == OK
        yield shapes.new(label := f"source_{index}", pu * share)
        # At 1 p.u. it does not matter whether the shape multiplies this or replaces it.
        yield f"Edit {quoted(name)} pu=1 {shapes.follow(label)}"


def _negative_sequence(overlay: Overlay, negative_pu: Complexes, shapes: _Shapes) -> Iterator[str]:
    yield shapes.new("negative_real", negative_pu.real)
    yield shapes.new("negative_imag", negative_pu.imag)
    for source in overlay.negative:
        yield f"Edit {source.name} Amps={source.amp_per_pu!r} {shapes.follow(f'negative_{source.part}')}"


def _outside(engine: Engine, elements: Sequence[Element], overlay: Overlay, shapes: _Shapes) -> Iterator[str]:
    disabled = set(overlay.disabled)
    var_controlled = any(name.lower().startswith(_VAR_CONTROLS) for name in engine.Circuit.AllElementNames())
    for index, element in enumerate(one for one in elements if one.kind in INJECTORS and one.name not in disabled):
        values = ""
        if element.kind == "load":
            engine.Loads.Name(element.short_name)
            values = f"kW={engine.Loads.kW()!r} kvar={engine.Loads.kvar()!r}"
        elif element.kind == "generator":
            engine.Generators.Name(element.short_name)
            values = own_values(engine, element.name, "kW", "kvar", "MaxKvar", "MinKvar")  # kvar resets its limits
        elif element.kind == "storage":  # so large that it never fills or empties
            state = own_values(engine, element.name, "%Charge", "%Discharge", "State")
            values = f"kWhRated=1e12 kWhStored=5e11 %Reserve=0 DispMode=External {state}"
        elif element.kind == "pvsystem":
            engine.PVsystems.Name(element.short_name)
            steady = f"{shapes.prefix}_temperature_{index}"
            yield f"New TShape.{steady} Npts=1 Interval=1 Temp=[{engine.Properties.Value('Temperature')}]"
            values = f"TYearly={steady} TDaily={steady} TDuty={steady}"
            values += f" kvar={engine.PVsystems.kvar()!r}" if var_controlled else ""
        if element.kind in ("storage", "pvsystem", "generator"):  # or it would hold up the voltage in a gap
            engine.Circuit.SetActiveElement(element.name)
            values += f" VMinPU={_LEAST_PU}" if float(engine.Properties.Value("VMinPU")) < _LEAST_PU else ""
        yield f"Edit {quoted(element.name)} {shapes.follow('solved')} {values}".rstrip()
