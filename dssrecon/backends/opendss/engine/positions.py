"""Put a tap or a capacitor in a position."""

from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.controls import Control


def move(control: Control, steps: int) -> list[str]:
    """The commands."""
    if control.kind == "tap":
        return [f"Edit {quoted(control.key)} Wdg={control.winding} Tap={control.settings[control.place(steps)]!r}"]
    return switch(control.key, control.position(steps), control.positions[-1])


def switch(capacitor: str, in_service: int, count: int) -> list[str]:
    """As a CapControl leaves it."""
    states = " ".join("1" * in_service + "0" * (count - in_service))
    return [f"Edit {quoted(capacitor)} States=[{states}]", f"{'Close' if in_service else 'Open'} {quoted(capacitor)} 1"]
