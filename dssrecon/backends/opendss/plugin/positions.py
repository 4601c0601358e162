"""Make plain OpenDSS put the taps and capacitors where the reconstruction has them.

No load shape can move a tap. So each gets a tiny twin on an island of its own, whose source follows a shape, and which
is in its band in only one position. Two like controls watch that island: one moves the twin, and one the real element.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.engine.positions import move, switch
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.model.bases import ROOT_3, windings
from dssrecon.backends.opendss.solve.overlay import Overlay
from dssrecon.backends.opendss.text.policy import is_control
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.controls import Control
from dssrecon.core.model import Model

_VOLT, _OHM = 100.0, 1e4
_RISE_SHARE = 0.2  # of the island's voltage, with all of a twin capacitor's steps on
_POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))


def with_movable_elements(overlay: Overlay, model: Model[Script], elements: Sequence[Element]) -> Overlay:
    """A converted model has other names, and capacitors with no steps."""
    if not model.native.is_converted:
        return overlay
    controls, commands, buses = [], [], {one.name: one.buses for one in elements}
    for number, control in enumerate(overlay.controls, 1):
        bus = model.buses[control.bus]
        if control.kind == "tap":
            key = model.branches[control.element][0]
            controls.append(replace(control, key=key, winding=buses[key].index(bus) + 1))
            continue
        assert control.y_siemens is not None
        siemens = (_POSITIVE.conj() @ control.y_siemens[:, :3, :3] @ _POSITIVE).imag / 3
        name, place = f"{overlay.prefix}_bank_{number}", f"Bus1={quoted(bus)} Phases=3"
        kvar = " ".join(map(repr, (1e3 * np.diff(siemens)).tolist()))
        controls.append(replace(control, key=f"capacitor.{name}"))
        commands += [f"New capacitor.{name} {place} kV=1 NumSteps={len(siemens) - 1} kvar=[{kvar}]"]
        commands += move(controls[-1], 0)
        if control.start:  # it cancels the one that the model has
            commands.append(f"New reactor.{name} {place} R=0 X={float(1 / siemens[control.start])!r}")
    return replace(overlay, controls=tuple(controls), additions=(*commands, *overlay.additions))


def own_controls_off(engine: Engine) -> list[str]:
    kinds = dict.fromkeys(name.partition(".")[0] for name in engine.Circuit.AllElementNames())
    return [f"Disable {kind}.*" for kind in kinds if is_control(kind.lower())]


def followers(
    engine: Engine,
    elements: Sequence[Element],
    overlay: Overlay,
    steps: Ints,
    shaped: Callable[[str, Floats], tuple[str, str]],
) -> Iterator[str]:
    """`shaped` gives the command that defines a shape, and the properties that follow it."""
    by_name, hz, buses = {one.name: one for one in elements}, engine.Solution.Frequency(), []
    for number, (control, own) in enumerate(zip(overlay.controls, steps.T, strict=True), 1):
        name = f"{overlay.prefix}_control_{number}"
        if control.kind == "tap":
            source_pu, commands = _tap(engine, by_name[control.key], control, name, own)
        else:
            source_pu, commands = _capacitor(control, name, own, hz)
        shape, follow = shaped(f"control_{number}", source_pu)
        ohm = f"[0 {1e-3 if control.kind == 'tap' else _OHM}]"
        yield f"! {control.name}"
        yield shape
        yield (  # of three phases, since a CapControl adds a node for each that its capacitor has
            f"New Vsource.{name} Bus1={name} BasekV={_VOLT * ROOT_3 / 1e3!r} pu=1 BaseFreq={hz} Frequency={hz} "
            f"Z1={ohm} Z0={ohm} {follow}"
        )
        yield from commands
        buses += [name, f"{name}_out"] if control.kind == "tap" else [name]
    yield "MakeBusList"
    yield from (f"SetkVBase Bus={bus} kVLN={_VOLT / 1e3}" for bus in buses)
    yield "Set ControlMode=Static MaxControlIter=200"


def _tap(engine: Engine, element: Element, control: Control, name: str, steps: Ints) -> tuple[Floats, list[str]]:
    rated, tapped, settings = windings(engine, element), control.winding, control.settings
    # The engine reads a remote bus between phases if the watched winding is a delta, so a star is taken if any is.
    watched = next((k for k in (tapped, 1, 2) if not rated[k - 1].delta), tapped) if element.kind != "autotrans" else 2
    coil_volt = 1e3 * rated[watched - 1].kv / (1 if rated[watched - 1].delta or element.phases == 1 else ROOT_3)
    taps = f"MinTap={min(settings)!r} MaxTap={max(settings)!r} NumTaps={len(settings) - 1}"
    band_volt = _VOLT * abs(settings[1] - settings[0]) / max(settings)
    rule = f"Bus={name}_out.1.0 Vreg={_VOLT} Band={band_volt:.6g} Delay=0"
    twin = 2 if watched == tapped else 1
    wanted = np.take(settings, control.place(steps))
    return 1 / wanted if twin == 2 else wanted, [
        f"New Transformer.{name} Phases=1 Buses=[{name}.1 {name}_out.1] kVs=[{_VOLT / 1e3} {_VOLT / 1e3}] "
        f"kVAs=[0.001 0.001] XHL=1 Wdg={twin} {taps} Tap={settings[control.place(0)]!r}",
        f"Edit {quoted(element.name)} Wdg={tapped} {taps} Tap={settings[control.place(0)]!r}",
        f"New RegControl.{name}_twin Transformer={name} Winding=2 TapWinding={twin} {rule} PTRatio=1",
        f"New RegControl.{name} Transformer={quoted(element.short_name)} Winding={watched} TapWinding={tapped} {rule} "
        f"PTRatio={coil_volt / _VOLT!r} RemotePTRatio=1",
    ]


def _capacitor(control: Control, name: str, steps: Ints, hz: float) -> tuple[Floats, list[str]]:
    count = control.positions[-1]
    share = _RISE_SHARE / count
    limits = f"OnSetting={_VOLT * (1 - share / 2):.6g} OffSetting={_VOLT * (1 + share / 2):.6g}"
    rule = f"Element=Vsource.{name} Type=Voltage PTRatio=1 {limits} Delay=0 DelayOff=0 DeadTime=0"
    kvar = " ".join([f"{share / _OHM * _VOLT**2 / 1e3:.6g}"] * count)
    return 1 - share * control.position(steps), [
        f"New Capacitor.{name} Bus1={name}.1 Phases=1 kV={_VOLT / 1e3} BaseFreq={hz} NumSteps={count} kvar=[{kvar}]",
        f"New CapControl.{name}_twin Capacitor={name} {rule}",
        f"New CapControl.{name} Capacitor={quoted(control.key.partition('.')[2])} {rule}",
        *switch(f"capacitor.{name}", control.start, count),
        *move(control, 0),
    ]
