"""A net's discrete tap and shunt controllers, as rules that a run can follow. Their code is never run."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dssrecon.backends.pandapower.model.tables import branch_names, in_service, labels, names
from dssrecon.core.controls import Control, Regulator, Sensor, Target
from dssrecon.core.feeder import Feeder
from dssrecon.core.model import Net

CLASSES = ("DiscreteTapControl", "DiscreteShuntController")
_MOST_POSITIONS = 10_000
_KEPT = (
    *("element", "element_index", "trafotable", "tid", "side", "vm_lower_pu", "vm_upper_pu"),
    *("shunt_index", "controlled_bus", "vm_set_pu", "tol", "increment"),
)


def plain(kind: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """A controller's settings, from the attributes of its object."""
    return {"kind": kind} | {key: stored[key] for key in _KEPT if key in stored}


def read_controls(net: Net, feeder: Feeder) -> tuple[list[Control], list[str]]:
    """Those that can be followed, and the labels of the other controllers."""
    rows, found, held = in_service(net, "controller"), {}, []
    name = names(net.controller) if len(rows) else {}
    for index, label in zip(rows.index, labels(net, "controller", rows), strict=True):
        own = rows.object[index]
        own = own if isinstance(own, dict) else plain(type(own).__name__, getattr(own, "__dict__", {}))
        try:
            read = dict(zip(CLASSES, (_taps, _shunts), strict=True))[own["kind"]]
            level = float(np.min(rows.level[index])) if "level" in rows else 0.0
            found[label] = list(read(net, feeder, own, f"{own['kind']}.{name[index]}", level))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):  # another kind, or no sound rule
            held.append(label)
    counts = Counter(one.key for own in found.values() for one in own)
    held += [label for label, own in found.items() if any(counts[one.key] > 1 for one in own)]
    return [one for label, own in found.items() if label not in held for one in own], held


def set_positions(net: Net, steps: Mapping[Control, int]) -> None:
    for control, own in steps.items():
        table, index = control.key.split(".")
        net[table].loc[int(index), "tap_pos" if control.kind == "tap" else "step"] = control.position(own)


def _taps(net: Net, feeder: Feeder, own: Mapping[str, Any], name: str, level: float) -> Iterator[Control]:
    if own.get("element", own.get("trafotable")) != "trafo":
        raise ValueError
    indices = np.atleast_1d(own.get("element_index", own.get("tid")))
    lows, highs = (np.broadcast_to(np.array(own[f"vm_{end}_pu"], float), len(indices)) for end in ("lower", "upper"))
    bus_name, branch_name = names(net.bus), branch_names(net)
    for index, low_pu, high_pu in zip(indices.tolist(), lows.tolist(), highs.tolist(), strict=True):
        row, element = net.trafo.loc[index], branch_name[f"trafo.{index}"]
        ends = {side: bus_name[row[f"{side}_bus"]] for side in ("hv", "lv")}
        if not any(one.name == element for one in feeder.branches) or not feeder.bus.keys() >= set(ends.values()):
            continue
        if (
            str(row.tap_changer_type) != "Ratio"
            or str(row.get("tap_dependency_table")) == "True"
            or abs(row.tap_step_degree) > 0
            or not (abs(row.tap_step_percent) > 0 and low_pu < high_pu and math.isfinite(row.tap_neutral))
            or any(bus in ends.values() and bus != feeder.source_bus for _, bus in feeder.sources)
        ):
            raise ValueError
        positions, start = _positions(row.tap_min, row.tap_max, row.tap_pos)
        sign = (1 if row.tap_side == own["side"] else -1) * (1 if row.tap_step_percent > 0 else -1)
        sensor, rule = _holding(feeder, ends[own["side"]], low_pu, high_pu, sign)
        yield Control(
            name=name if len(indices) == 1 else f"{name}.{index}",
            element=element,
            kind="tap",
            lowest=positions.start,
            start=start,
            first=start,
            settings=tuple(float(1 + (one - row.tap_neutral) * row.tap_step_percent / 100) for one in positions),
            bus=ends[row.tap_side],
            sensor=sensor,
            rule=rule,
            delays_s=(level, level),
            winding=1 if row.tap_side == "hv" else 2,
            key=f"trafo.{index}",
        )


def _shunts(net: Net, feeder: Feeder, own: Mapping[str, Any], name: str, level: float) -> Iterator[Control]:
    index, bus_name = int(own["shunt_index"]), names(net.bus)
    row, watched = net.shunt.loc[index], bus_name[own["controlled_bus"]]
    if not row.in_service or (bus := bus_name[row.bus]) not in feeder.bus:
        return
    if str(row.get("step_dependency_table")) == "True" or own["increment"] != 1 or not abs(row.q_mvar) > 0:
        raise ValueError
    positions, start = _positions(0, row.max_step, row.step)
    set_pu, tolerance_pu = float(own["vm_set_pu"]), float(own["tol"])
    sensor, rule = _holding(feeder, watched, set_pu - tolerance_pu, set_pu + tolerance_pu, 1 if row.q_mvar < 0 else -1)
    rated_kv = row.vn_kv if row.vn_kv > 0 else net.bus.vn_kv[row.bus]
    siemens = complex(row.p_mw, -row.q_mvar) / rated_kv**2
    yield Control(
        name=name,
        element=f"Shunt.{names(net.shunt)[index]}",
        kind="capacitor",
        lowest=positions.start,
        start=start,
        first=start,
        settings=tuple(float(-1e3 * row.q_mvar * one) + 0.0 for one in positions),
        bus=bus,
        sensor=sensor,
        rule=rule,
        delays_s=(level, level),
        key=f"shunt.{index}",
        nodes=tuple((bus, phase) for phase in (1, 2, 3)),
        y_siemens=np.multiply.outer(siemens * np.array(positions), np.eye(3)),
    )


def _positions(least: float, most: float, start: float) -> tuple[range, int]:
    positions = range(int(least), int(most) + 1)
    if not 2 <= len(positions) <= _MOST_POSITIONS or start not in positions:
        raise ValueError
    return positions, int(start)


def _holding(feeder: Feeder, bus: str, low_pu: float, high_pu: float, sign: int) -> tuple[Sensor, Regulator]:
    base_volt = feeder.bus[bus].base_volt
    target = Target((low_pu + high_pu) / 2 * base_volt, (high_pu - low_pu) * base_volt)
    return Sensor(tuple(((bus, phase), (bus, 0)) for phase in (1, 2, 3))), Regulator(target, sign, pick="avg")
