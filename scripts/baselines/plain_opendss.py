"""A reconstruction in plain OpenDSS, through its exported overlay, with extra power at one customer's bus."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
import pandas as pd

_CONSTANT_POWER = "kV=0.23 kW=0 kvar=0 Vminpu=0 Vlowpu=0 Vmaxpu=10 Status=fixed"


class PlainOpenDss:
    """`customers` has a `bus` and `phases`, as headroom.csv does. Each is between its phases and its neutral."""

    def __init__(self, master: Path, overlay: Path, customers: pd.DataFrame, edits: Iterable[str] = ()) -> None:
        self._engine = engine = opendssdirect.dss.NewContext()
        for command in ("Set DefaultBaseFrequency=50", f'Redirect "{master}"', f'Redirect "{overlay}"', *edits):
            engine.Text.Command(command)
        engine.Text.Command("MakeBusList")
        live = set(engine.Circuit.AllNodeNames())
        ends = dict.fromkeys(
            (bus.lower(), phase) for bus, own in zip(customers.bus, customers.phases, strict=True) for phase in own
        )
        self.place = {end: place for place, end in enumerate(ends)}
        for (bus, phase), place in self.place.items():
            neutral = 4 if f"{bus}.4" in live else 0
            engine.Text.Command(f"New Load.extra{place} Bus1={bus}.{phase}.{neutral} Phases=1 {_CONSTANT_POWER}")
        engine.Text.Command("Solve")
        node = {name: place for place, name in enumerate(engine.Circuit.AllNodeNames())}
        self._nodes = np.array([(node[f"{bus}.{phase}"], node.get(f"{bus}.4", -1)) for bus, phase in ends]).T
        times = pd.read_csv(overlay.with_name("times.csv"), parse_dates=["time"])
        self.times = list(times.time)
        self._start_hour = dict(zip(times.time, times.hour - engine.Solution.StepSize() / 3600, strict=True))

    def volts(self, time: Any, customer: Mapping[Any, Any] | None = None, kw: float = 0.0) -> Any:
        """By `place`, with this customer drawing so much more."""
        own = [self.place[customer["bus"].lower(), phase] for phase in customer["phases"]] if customer else []
        self._set(own, kw)
        self._engine.Solution.DblHour(self._start_hour[time])
        self._engine.Solution.Solve()
        assert self._engine.Solution.Converged()
        volt = np.append(np.array(self._engine.Circuit.AllBusVolts()).view(complex), 0)
        self._set(own, 0.0)
        return np.abs(volt[self._nodes[0]] - volt[self._nodes[1]])

    def reached(self, customer: Mapping[Any, Any], way: str) -> float:
        """The volts or amperes at the limit that a row of headroom.csv names, with its figure added at its time."""
        kw = customer["import_kw"] if way == "import" else -customer["export_kw"] * customer["export_share"]
        if customer[f"{way}_limit"] != "rating":
            place = self.place[customer[f"{way}_bus"].lower(), customer[f"{way}_phase"]]
            return float(self.volts(customer[f"{way}_time"], customer, kw)[place])
        self.volts(customer[f"{way}_time"], customer, kw)
        self._engine.Circuit.SetActiveElement(customer[f"{way}_where"])
        element = self._engine.CktElement
        amp = np.array(element.CurrentsMagAng()[::2]) * (np.array(element.NodeOrder()) > 0)  # but for earth's
        by_terminal = amp.reshape(element.NumTerminals(), -1).max(axis=1)
        return float(by_terminal[np.abs(np.log(by_terminal / customer[f"{way}_bound"])).argmin()])

    def _set(self, places: list[int], kw: float) -> None:
        for place in places:
            self._engine.Loads.Name(f"extra{place}")
            self._engine.Loads.kW(kw / len(places))
            self._engine.Loads.kvar(0.0)
