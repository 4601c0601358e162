"""The model's RegControls and CapControls, as rules that a run can follow."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import floor
from typing import cast

import numpy as np

from dssrecon.backends.opendss.engine.elements import Element, as_complex, build_matrix
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.engine.positions import move
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.model.bases import ROOT_3, windings
from dssrecon.backends.opendss.text.flatten import ADDED_SOLVE
from dssrecon.backends.opendss.text.syntax import fold, items
from dssrecon.core.arrays import Complexes
from dssrecon.core.controls import Control, Node, Pick, Regulator, Sensor, Switch, Target
from dssrecon.core.feeder import Feeder
from dssrecon.errors import listing

_CLASSES = {"regcontrol": "RegControl", "capcontrol": "CapControl"}


class _HeldError(Exception):
    """Why a control is not followed."""


class _Properties:
    def __init__(self, engine: Engine, name: str) -> None:
        engine.Circuit.SetActiveElement(name)
        self.text: dict[str, str] = {
            key.lower(): engine.Properties.Value(key).lower() for key in engine.Element.AllPropertyNames()
        }

    def __getitem__(self, key: str) -> float:
        return float(self.text[key])

    def says(self, key: str) -> bool:
        return self.text[key] == "yes"

    def pick(self, key: str, phases: int) -> Pick:
        if not (word := self.text[key]).isdecimal():
            return cast(Pick, word)
        return int(word) - 1 if int(word) <= phases else 0


def with_controls(script: Script, feeder: Feeder, names: Sequence[str]) -> Feeder:
    """`names` are the `acting_controls`."""
    controls: list[Control] = []
    held = []
    with open_engine(script) as engine:
        reader = _Reader(engine, script, feeder)
        for name in names:
            kind, _, short_name = name.partition(".")
            label = f"{_CLASSES[kind]}.{script.spellings.get(name, short_name)}"
            try:
                controls += (reader.regulator if kind == "regcontrol" else reader.capacitor)(name, label)
            except _HeldError as why:
                held.append(f"{label} ({why})")
            except ZeroDivisionError:
                held.append(f"{label} (a ratio or rating of it is zero)")
        counts = Counter(one.key for one in controls)
        held += [f"{one.name} (another control moves {one.element} too)" for one in controls if counts[one.key] > 1]
        controls = _with_admittances(engine, [one for one in controls if counts[one.key] == 1])
    if controls and (added := [k for k, one in enumerate(script.commands) if one.where == ADDED_SOLVE]):
        # In plain OpenDSS, a time series would start from the positions as they are written.
        with open_engine(replace(script, commands=script.commands[: added[0]])) as engine:
            controls = [replace(one, first=_position(engine, one)) for one in controls]
    warnings = [f"These controls are not followed, and stay where the model leaves them: {listing(held, 4)}."]
    return replace(feeder, controls=tuple(controls), warnings=(*feeder.warnings, *warnings[: len(held)]))


class _Reader:
    def __init__(self, engine: Engine, script: Script, feeder: Feeder) -> None:
        self._engine, self._spellings = engine, script.spellings
        self._elements = {one.name: one for one in script.elements}
        self._buses = {fold(bus.name): bus.name for bus in feeder.buses}
        self._branches = {fold(branch.name): branch.name for branch in feeder.branches}

    def regulator(self, name: str, label: str) -> Iterator[Control]:
        own = _Properties(self._engine, name)
        short_name = own.text["transformer"].removeprefix("transformer.").removeprefix("autotrans.")
        key = next(
            (key for kind in ("transformer", "autotrans") if (key := f"{kind}.{short_name}") in self._branches), ""
        )
        if not key or not own["maxtapchange"]:  # dead, or told to stay
            return
        element, watched, tapped = self._elements[key], int(own["winding"]) - 1, int(own["tapwinding"])
        if not self._buses.keys() >= set(element.buses):
            return
        self._engine.Text.Command(f'Edit "{key}" Wdg={tapped}')
        taps = _Properties(self._engine, key)
        if not taps["numtaps"] or taps["maxtap"] <= taps["mintap"]:
            return
        tap, step = float(items(taps.text["taps"])[tapped - 1]), (taps["maxtap"] - taps["mintap"]) / taps["numtaps"]
        if not taps["mintap"] - 1e-9 <= tap <= taps["maxtap"] + 1e-9:
            raise _HeldError("its tap is outside MinTap and MaxTap")
        start = floor((tap - (taps["maxtap"] + taps["mintap"]) / 2) / step + 0.5 + 1e-6)
        below, above = (floor(room / step + 1e-6) for room in (tap - taps["mintap"], taps["maxtap"] - tap))
        if not below + above:
            return
        winding = windings(self._engine, element)[watched]
        coil_volt = 1e3 * winding.kv / (1 if winding.delta or element.phases == 1 else ROOT_3)
        sensor, rule = self._regulation(own, element, step * coil_volt, 1 if tapped == watched + 1 else -1)
        yield Control(
            name=label,
            element=self._branches[key],
            kind="tap",
            lowest=start - below,
            start=start,
            first=start,
            settings=tuple(tap + step * k for k in range(-below, above + 1)),
            bus=self._buses[element.buses[tapped - 1]],
            sensor=sensor,
            rule=rule,
            delays_s=(own["delay"], own["delay"]),
            winding=tapped,
            three_phase=element.phases == 3,
            key=key,
            nodes=self._named(element.nodes),
        )

    def _regulation(self, own: _Properties, element: Element, step_volt: float, sign: int) -> tuple[Sensor, Regulator]:
        watched, ratio, remote = int(own["winding"]) - 1, own["ptratio"], own.text["bus"]
        terminal, rated = self._named(element.terminal(watched)), windings(self._engine, element)
        # As in the engine, the coils of a delta beside a star go round the other way if it leads.
        high = max(rated[:2], key=lambda one: one.kv)
        lags = _Properties(self._engine, element.name).text.get("leadlag", "lag") in ("lag", "ansi")
        turn = -1 if rated[0].delta != rated[1].delta and high.delta == lags else 1
        ends = [
            terminal[(k + turn) % 3] if rated[watched].delta and element.phases == 3 else terminal[-1]
            for k in range(element.phases)
        ]
        if element.kind == "autotrans":
            ends = [(bus, 0) for bus, _ in ends]
        volts = guards = tuple(zip(terminal, ends, strict=False))
        if remote:
            bus, *numbers = remote.split(".")
            if bus not in self._buses:
                raise _HeldError(f'its bus "{bus}" is not live')
            first, second = [*map(int, numbers), 1][0], [*map(int, numbers[1:]), 0][0]
            volts, guards = (self._named([(bus, first), (bus, second * rated[watched].delta)]),), guards[:1]  # type: ignore[assignment]
        sensed_ratio, per_amp = (own["remoteptratio"], 0.0) if remote else (ratio, ratio / own["ctprim"])

        def target(volt: str, band: str, r: str, x: str, z: str) -> Target:
            drop_ohm, size_ohm = (0j, own[z]) if own["ldc_z"] else (complex(own[r], own[x]), 0.0)
            return Target(own[volt] * sensed_ratio, own[band] * sensed_ratio, drop_ohm * per_amp, size_ohm * per_amp)

        reverses = not remote and (own.says("cogen") or own.says("reversible"))
        rule = Regulator(
            forward=target("vreg", "band", "r", "x", "ldc_z"),
            sign=sign,
            step_volt=step_volt * sensed_ratio / ratio,
            most_steps=int(own["maxtapchange"]),
            pick=own.pick("ptphase", len(volts)) if not remote else 0,
            limit_volt=own["vlimit"] * ratio,
            guard_step_volt=step_volt,
            inverse_time=own.says("inversetime"),
        )
        if reverses:
            rule = replace(
                rule,
                reversal="neutral" if own.says("revneutral") else "same side" if own.says("cogen") else "other side",
                backward=target("revvreg", "revband", "revr", "revx", "rev_z"),
                reverse_kw=own["revthreshold"],
                moves_before_reversing=own["delay"] < own["revdelay"],
            )
        conductors = tuple(node for node in terminal if node[1]) if reverses or any(rule.forward[2:]) else ()
        return Sensor(volts, guards if rule.limit_volt else (), self._branches[element.name], conductors), rule

    def capacitor(self, name: str, label: str) -> Iterator[Control]:
        engine, own = self._engine, _Properties(self._engine, name)
        bank = self._elements.get(key := f"capacitor.{own.text['capacitor'].removeprefix('capacitor.')}")
        if not bank or bank.buses[0] not in self._buses:
            return
        if own.text["usermodel"] or own.text["type"] not in ("voltage", "current", "kvar", "powerfactor", "time"):
            raise _HeldError("it follows a signal or a user's model")
        if len(self._buses.keys() & set(bank.buses)) > 1 and any(1 <= n <= 3 for _, n in bank.terminal(1)):
            raise _HeldError("its capacitor is in series")
        engine.Capacitors.Name(bank.short_name)
        states, bank_values = list(engine.Capacitors.States()), _Properties(engine, key)
        if states != sorted(states, reverse=True) or 0 < len(bank.opened) < bank.phases:
            raise _HeldError("its steps or phases are not switched on in order")
        step_kvar = [float(one) for one in items(bank_values.text["kvar"])]
        start = 0 if bank.opened else sum(states)
        sensor, rule = self._switching(own, bank, bank_values.text["conn"] == "delta", step_kvar)
        yield Control(
            name=label,
            element=f"Capacitor.{self._spellings.get(key, bank.short_name)}",
            kind="capacitor",
            lowest=0,
            start=start,
            first=start,
            settings=tuple(np.cumsum([0.0, *step_kvar]).tolist()),
            bus=self._buses[bank.buses[0]],
            sensor=sensor,
            rule=rule,
            delays_s=(own["delay"], own["delayoff"]),
            three_phase=bank.phases == 3,
            key=key,
            nodes=self._named(bank.nodes),
        )

    def _switching(self, own: _Properties, bank: Element, delta: bool, kvar: Sequence[float]) -> tuple[Sensor, Switch]:
        quantity, on, off = own.text["type"], own["onsetting"], own["offsetting"]
        watched = self._elements.get(own.text["element"], bank if quantity == "time" else None)
        if not watched or not self._buses.keys() >= {watched.buses[index := int(own["terminal"]) - 1]}:
            raise _HeldError("what it measures is not live")
        terminal, pick = self._named(watched.terminal(index)), own.pick("ptphase", bank.phases)

        def volts(nodes: Sequence[Node]) -> tuple[tuple[Node, Node], ...]:
            if not isinstance(pick, int):
                return tuple((node, (node[0], 0)) for node in nodes[: watched.phases])
            first, second = (nodes[k % len(nodes)] for k in (pick, (pick + 1) % bank.phases))
            return ((first, second if delta and second != first else (first[0], 0)),)

        of_volts = 0 if isinstance(pick, int) else pick
        if quantity == "voltage":
            return Sensor(volts(terminal)), Switch("voltage", on * own["ptratio"], off * own["ptratio"], of_volts)
        sensor, rule = Sensor(), Switch("time", on, off)
        if quantity != "time":
            if watched.name not in self._branches:
                raise _HeldError("it measures the flow in neither a line nor a transformer")
            sensor = Sensor(branch=self._branches[watched.name], conductors=tuple(one for one in terminal if one[1]))
            rule = Switch("kvar", on, off)
        if quantity == "current":
            phase = own.pick("ctphase", min(bank.phases, watched.phases))
            # Given one phase, the engine reads the first terminal's.
            nodes = self._named(watched.terminal(0)) if isinstance(phase, int) else terminal
            sensor = replace(sensor, conductors=nodes[: bank.phases])
            rule = Switch("current", on * own["ctratio"], off * own["ctratio"], phase)
        elif quantity == "powerfactor":
            on, off = (usual if abs(one) > 1 else one % 2 for one, usual in ((on, 0.95), (off, 1.05)))
            rule = Switch("power factor", on, off, 0, (sum(kvar) * own["pctminkvar"] / 100, sum(kvar) / len(kvar) / 2))
        if own.says("voltoverride"):
            at = self._buses.get(own.text["vbus"])
            sensor = replace(sensor, guards=volts([(at, n) for n in (1, 2, 3)] if at else terminal))
            limits_volt = own["vmin"] * own["ptratio"], own["vmax"] * own["ptratio"]
            rule = replace(rule, guard_volt=limits_volt, guard_pick=of_volts)
        return sensor, rule

    def _named(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        return tuple((self._buses.get(bus, bus), number) for bus, number in nodes)


def _with_admittances(engine: Engine, controls: Sequence[Control]) -> list[Control]:
    """From the engine. A transformer's is a quadratic in one over its tap, so three positions give them all."""
    places = {
        one: sorted({0, len(one.settings) // 2, len(one.settings) - 1}) if one.kind == "tap" else one.positions
        for one in controls
    }
    found: Mapping[Control, list[Complexes]] = {one: [] for one in controls}
    for turn in range(max(map(len, places.values()), default=0)):
        due = [one for one in controls if turn < len(places[one])]
        for one in due:
            for command in move(one, places[one][turn] - one.place(0)):
                engine.Text.Command(command)
        build_matrix(engine)
        for one in due:
            engine.Circuit.SetActiveElement(one.key)
            found[one].append(as_complex(engine.CktElement.YPrim()).reshape(len(one.nodes), -1).T)
    fitted = []
    for one in controls:
        y_siemens = np.array(found[one])
        if one.kind == "tap":
            powers = np.vander(1 / np.array(one.settings) - 1, len(y_siemens))
            y_siemens = np.tensordot(powers @ np.linalg.inv(powers[places[one]]), y_siemens, 1)
        fitted.append(replace(one, y_siemens=y_siemens))
    return fitted


def _position(engine: Engine, control: Control) -> int:
    engine.Circuit.SetActiveElement(control.key)
    if control.kind == "capacitor":
        states = items(engine.Properties.Value("States"))
        return 0 if engine.CktElement.IsOpen(1, 0) else sum(map(int, states))
    tap = float(items(engine.Properties.Value("Taps"))[control.winding - 1])
    return control.positions[int(np.abs(np.array(control.settings) - tap).argmin())]
