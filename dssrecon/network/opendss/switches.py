"""Hold switches and capacitors where a model leaves them."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dssrecon.network.opendss.engine import Engine

_SWITCHING = ("SwtControls", "Fuses", "Relays", "Reclosers", "CapControls")
_CONTROLS_OFF = -1


def hold_switches(engine: "Engine") -> None:
    """Disable their controls, since any `Set Mode` would make those put them back to normal."""
    if engine.SwtControls.Count() and engine.Solution.ControlMode() != _CONTROLS_OFF:
        _carry_out_orders(engine)
    for kind in _SWITCHING:
        family = getattr(engine, kind)
        if family.Count():
            _enable(engine, [f"{kind[:-1]}.{name}" for name in family.AllNames()], enabled=False)


def _carry_out_orders(engine: "Engine") -> None:
    """A SwtControl's Action or Normal waits for the next Solve, which a master need not have."""
    others = []
    for name in engine.Circuit.AllElementNames():
        kind = name.lower().partition(".")[0]
        if kind != "swtcontrol" and kind.endswith(("control", "controller", "dispatcher", "fuse", "relay", "recloser")):
            engine.Circuit.SetActiveElement(name)
            others += [name] if engine.CktElement.Enabled() else []
    _enable(engine, others, enabled=False)
    engine.CtrlQueue.ClearQueue()
    engine.Solution.SampleControlDevices()
    engine.CtrlQueue.DoAllQueue()
    _enable(engine, others, enabled=True)


def _enable(engine: "Engine", names: list[str], *, enabled: bool) -> None:
    # Not by Edit, after which a CapControl closes its capacitor.
    for name in names:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(enabled)
