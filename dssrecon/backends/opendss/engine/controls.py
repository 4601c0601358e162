"""Keep a model's switches and protection as its author set them."""

from collections.abc import Callable, Iterator
from typing import Any

from dssrecon.backends.opendss.text.policy import SWITCHES, is_control

CONTROLS_OFF = -1
_HELD = "@dssrecon_held"
_PROTECTION = SWITCHES - {"swtcontrol"}


def hold_switches(engine: Any) -> None:
    """Disable their controls, since any `Set Mode` would make those put them back to normal."""
    if engine.SwtControls.Count() and engine.Solution.ControlMode() != CONTROLS_OFF:
        _carry_out_orders(engine)
    if _has_protection(engine) or engine.SwtControls.Count() or engine.CapControls.Count():
        names = enabled_elements(engine, (*SWITCHES, "capcontrol").__contains__)
        _enable(engine, names, enabled=False)
        # The engine itself remembers which were on, since a later borrower gets it as it is.
        places = [str(k) for k, name in enumerate(engine.CapControls.AllNames()) if f"CapControl.{name}" in names]
        engine.Text.Command(f"Var {_HELD}=[none {' '.join(places)}]")


def acting_controls(engine: Any) -> list[str]:
    """The regulator and capacitor controls that the script leaves on, in lower case."""
    if engine.Solution.ControlMode() == CONTROLS_OFF:
        return []
    names = enabled_elements(engine, "regcontrol".__eq__) if engine.RegControls.Count() else []
    if engine.CapControls.Count():
        engine.Text.Command(f"Var {_HELD}")
        places = engine.Text.Result().split()[1:]
        names += [f"capcontrol.{engine.CapControls.AllNames()[int(place)]}" for place in places]
    return [name.lower() for name in names]


def solve_without_trips(engine: Any, solve: Callable[[], None]) -> Iterator[tuple[str, bool]]:
    """Gives each fuse, relay or recloser that trips, and whether it was closed again.

    The model's loads are not the metered ones, so only a trip that clears one of its faults stands.
    """
    devices = enabled_elements(engine, _PROTECTION.__contains__) if _has_protection(engine) else []
    before = {device: _open_conductors(engine, device) for device in devices}
    solve()
    tripped = {device: opened for device in devices if (opened := _open_conductors(engine, device) - before[device])}
    stands = bool(tripped and enabled_elements(engine, "fault".__eq__))
    yield from ((device, not stands) for device in tripped)
    if tripped and not stands:
        _enable(engine, devices, enabled=False)
        engine.CtrlQueue.ClearQueue()
        for switched, terminal, conductor in set().union(*tripped.values()):
            engine.Circuit.SetActiveElement(switched)
            engine.CktElement.Close(terminal, conductor)
        solve()


def _has_protection(engine: Any) -> bool:
    return bool(engine.Basic.NumCircuits() and engine.Fuses.Count() + engine.Relays.Count() + engine.Reclosers.Count())


def _open_conductors(engine: Any, device: str) -> set[tuple[str, int, int]]:
    engine.Circuit.SetActiveElement(device)
    switched, terminal = engine.Properties.Value("SwitchedObj"), int(engine.Properties.Value("SwitchedTerm"))
    if engine.Circuit.SetActiveElement(switched) < 0:
        return set()
    element = engine.CktElement
    return {(switched, terminal, k) for k in range(1, element.NumConductors() + 1) if element.IsOpen(terminal, k)}


def enabled_elements(engine: Any, is_wanted: Callable[[str], bool]) -> list[str]:
    names = []
    for name in engine.Circuit.AllElementNames():
        if is_wanted(name.lower().partition(".")[0]):
            engine.Circuit.SetActiveElement(name)
            names += [name] if engine.CktElement.Enabled() else []
    return names


def _carry_out_orders(engine: Any) -> None:
    """A SwtControl's Action or Normal waits for the next Solve, which a master need not have."""
    others = enabled_elements(engine, lambda kind: kind != "swtcontrol" and is_control(kind))
    _enable(engine, others, enabled=False)
    engine.CtrlQueue.ClearQueue()
    engine.Solution.SampleControlDevices()
    engine.CtrlQueue.DoAllQueue()
    _enable(engine, others, enabled=True)


def _enable(engine: Any, names: list[str], *, enabled: bool) -> None:
    # Not by Edit, after which a CapControl closes its capacitor.
    for name in names:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(enabled)
