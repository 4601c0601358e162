"""What the model's InvControls and power factors make of its PV systems and storage."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from dssrecon.backends.opendss.engine.controls import enabled_elements
from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import Engine
from dssrecon.backends.opendss.text.syntax import items
from dssrecon.core.feeder import Bus, Injection
from dssrecon.core.inverters import Curve, Inverter
from dssrecon.core.nominal import line_factor

_CONTROLLED = ("pvsystem", "storage")
# By mode, whether it follows a volt-var curve, and a volt-watt one.
_MODES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}
_PROPERTIES = (
    *("DERList", "Mode", "CombiMode", "VVC_Curve1", "VoltWatt_Curve", "RefReactivePower", "VoltWattYAxis"),
    *("Voltage_CurveX_Ref", "MonBus", "Hysteresis_Offset", "MonVoltageCalc"),
)
_FAR_PU = (0.0, 2.0)


class InverterReader:
    def __init__(self, engine: Engine, elements: Collection[Element]) -> None:
        self._engine = engine
        self._controls: dict[str, list[dict[str, str]]] = {e.name: [] for e in elements if e.kind in _CONTROLLED}
        self._members: dict[str, set[str]] = {}
        for name in enabled_elements(engine, "invcontrol".__eq__) if self._controls else ():
            engine.Circuit.SetActiveElement(name)
            own = {key: engine.Properties.Value(key).lower() for key in _PROPERTIES} | {"name": name}
            listed = {one if "." in one else f"pvsystem.{one}" for one in items(own["DERList"])}
            self._members[name] = self._controls.keys() & (listed or self._controls)
            for member in self._members[name] if _is_plain(own) else ():
                self._controls[member].append(own)
        self._read: set[tuple[str, str]] = set()

    @property
    def followed(self) -> set[str]:
        """The controls that have been read for all their members."""
        return {name for name, members in self._members.items() if all((name, one) in self._read for one in members)}

    def fitted(self, injection: Injection, element: Element, bus: Bus) -> Injection:
        """With its inverter, if it has any but unity."""
        if element.name not in self._controls or not injection.connections or injection.capacity_kw <= 0:
            return injection
        self._engine.Circuit.SetActiveElement(element.name)
        value = self._engine.Properties.Value
        size = "Pmpp" if element.kind == "pvsystem" else "kWRated"
        own = {key: float(value(key)) for key in ("kV", "kVA", "PF", "kvarMax", "kvarMaxAbs", size)}
        capacity_kw = min(own[size], own["kVA"])
        between = line_factor(bus) if injection.connections[0].other else 1.0
        inverter = Inverter(
            f"{abs(own['PF']):g} {'injecting' if own['PF'] > 0 else 'absorbing'}",
            q_over_p=math.copysign(math.tan(math.acos(abs(own["PF"]))), own["PF"]) if own["PF"] else 0.0,
            base_volt=1e3 * own["kV"] / (between if element.phases == 1 else 3**0.5),
            kva_per_kw=own["kVA"] / capacity_kw,
            var_limits=(-own["kvarMaxAbs"] / own["kVA"], own["kvarMax"] / own["kVA"]),
            watt_priority=value("WattPriority").lower() == "yes",
            at_night=value("VarFollowInverter").lower() != "yes",
        )
        for control in self._controls[element.name]:
            self._read.add((control["name"], element.name))
            inverter = self._under(control, inverter, own[size] / capacity_kw)
        return injection if inverter.is_unity else replace(injection, inverter=inverter)

    def _under(self, control: Mapping[str, str], inverter: Inverter, array_per_kw: float) -> Inverter:
        has_vars, has_watts = _MODES[control["CombiMode"] or control["Mode"]]
        inverter = replace(inverter, name=control["name"])
        if has_vars:
            of_spare = control["RefReactivePower"].startswith("varaval")
            low, high = (-1.0, 1.0) if of_spare else inverter.var_limits
            curve = self._curve(control["VVC_Curve1"], -low, high)
            inverter = replace(inverter, volt_var=curve, q_over_p=0.0, vars_of_spare=of_spare)
        if has_watts:
            axis = control["VoltWattYAxis"]
            scale = {"pavailablepu": 1.0, "kvaratingpu": inverter.kva_per_kw}.get(axis, array_per_kw)
            curve = self._curve(control["VoltWatt_Curve"], 0.0, scale)
            inverter = replace(inverter, volt_watt=curve, watts_of_available=axis == "pavailablepu")
        return inverter

    def _curve(self, name: str, below: float, above: float) -> Curve:
        """With its negative and its positive values scaled. OpenDSS carries the end slopes on."""
        self._engine.XYCurves.Name(name)
        x, y = np.array(self._engine.XYCurves.XArray()), np.array(self._engine.XYCurves.YArray())
        if len(x) > 1 and _FAR_PU[0] < x[0] < x[1]:
            x, y = np.r_[_FAR_PU[0], x], np.r_[y[0] + (y[1] - y[0]) / (x[1] - x[0]) * (_FAR_PU[0] - x[0]), y]
        if len(x) > 1 and x[-2] < x[-1] < _FAR_PU[1]:
            x, y = np.r_[x, _FAR_PU[1]], np.r_[y, y[-1] + (y[-1] - y[-2]) / (x[-1] - x[-2]) * (_FAR_PU[1] - x[-1])]
        (crossing,) = np.nonzero(y[:-1] * y[1:] < 0)
        zeros = x[crossing] - y[crossing] * np.diff(x)[crossing] / np.diff(y)[crossing]
        x, y = np.insert(x, crossing + 1, zeros), np.insert(y, crossing + 1, 0.0)
        return Curve(tuple(x.tolist()), tuple((y * np.where(y < 0, below, above)).tolist()))


def _is_plain(control: Mapping[str, str]) -> bool:
    """Whether it is a curve of the mean voltage at the inverter's own terminals, with no memory."""
    has_vars, has_watts = _MODES.get(control["CombiMode"] or control["Mode"], (False, False))
    curves = [control[key] for key, needed in (("VVC_Curve1", has_vars), ("VoltWatt_Curve", has_watts)) if needed]
    return (
        bool(curves and all(curves))
        and (control["Voltage_CurveX_Ref"], control["MonVoltageCalc"]) == ("rated", "avg")
        and not (items(control["MonBus"]) or float(control["Hysteresis_Offset"]))
    )
