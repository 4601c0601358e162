"""Corrections to a pandapower net, made in a copy."""

import copy
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from dssrecon.backends.pandapower.model.load import as_json
from dssrecon.backends.pandapower.model.tables import names
from dssrecon.backends.pandapower.network import PandapowerNetwork, open_pandapower
from dssrecon.core.calibration import Corrections, Record, Tap
from dssrecon.core.model import Net
from dssrecon.errors import InputError, did_you_mean

NET = "network.json"
_SCALED = {"line": ("length_km",), "trafo": ("vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent")}


def records(network: PandapowerNetwork) -> dict[str, Record]:
    net, found = network.own.native, {}
    rows = {table: net[table].to_dict("index") for table in _SCALED}
    for name in network.own.branches:
        table, index = _element(network, name)
        if table == "line":
            row = rows[table][index]
            by_value = f"{row['r_ohm_per_km']:.4g} + j{row['x_ohm_per_km']:.4g} ohm/km"
            found[name] = Record(row["std_type"] if isinstance(row.get("std_type"), str) else by_value)
        elif table == "trafo":
            found[name] = Record("", _tap(rows[table][index]))
    return found


def corrected(network: PandapowerNetwork, corrections: Corrections, head_at: str | None) -> PandapowerNetwork:
    return replace(open_pandapower(_net(network, corrections), head_at, network.to_opendss), files=network.files)


def write(network: PandapowerNetwork, corrections: Corrections, folder: Path) -> str:
    """The name of the corrected net."""
    (folder / NET).write_text(as_json(_net(network, corrections)), encoding="utf-8")
    return NET


def _net(network: PandapowerNetwork, corrections: Corrections) -> Net:
    net = copy.deepcopy(network.own.native)
    for name, cable in corrections.types.items():
        _set_cable(net, _element(network, name)[1], cable)
    for name, factor in corrections.impedances.items():
        table, index = _element(network, name)
        for column in net[table].columns.intersection(_SCALED[table]):
            net[table][column] = net[table][column].astype(float)
            net[table].loc[index, column] *= factor
    for name, factor in corrections.ratios.items():
        _set_ratio(net, _element(network, name)[1], factor)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        for index, name in names(net[table]).items():
            if turn := corrections.injections.get(f"{table}.{name}"):
                for columns in ([f"p_{c}_mw" for c in "abc"], [f"q_{c}_mvar" for c in "abc"]):
                    net[table].loc[index, columns[turn:] + columns[:turn]] = net[table].loc[index, columns].to_numpy()
    return net


def _element(network: PandapowerNetwork, name: str) -> tuple[str, int]:
    table, _, index = network.own.branches[name][0].partition(".")
    return table, int(index)


def _set_cable(net: Net, index: int, name: str) -> None:
    known = net.std_types["line"]
    if name not in known:
        raise InputError(f'The net has no line type "{name}".{did_you_mean(name, known)} Add it with create_std_type.')
    line, values = net.line.loc[index], dict(known[name])
    for part in "rx":  # a type with no zero sequence keeps the line's own ratio to the positive one
        zero, positive = f"{part}0_ohm_per_km", f"{part}_ohm_per_km"
        if zero in line and line[positive]:
            values.setdefault(zero, line[zero] * values[positive] / line[positive])
    for column in net.line.columns.intersection(values):
        net.line[column] = net.line[column].where(net.line.index != index, values[column])


def _tap(row: Any) -> Tap:
    """With no step, it stands for the LV side's rated voltage."""
    keys = ("tap_step_percent", "tap_pos", "tap_neutral", "tap_min", "tap_max")
    percent, position, neutral, least, most = (float(row.get(key) or 0.0) for key in keys)
    plain = str(row.get("tap_changer_type")) == "Ratio" and str(row.get("tap_dependency_table")) != "True"
    if not (plain and math.isfinite(percent + position + neutral + least + most) and percent):
        return Tap(row["vn_lv_kv"] / row["vn_hv_kv"], 0.0, 0.0, math.inf, 1)
    value, *ends = (1 + (one - neutral) * percent / 100 for one in (position, least, most))
    return Tap(value, abs(percent) / 100, min(ends), max(ends), 1 if row["tap_side"] == "lv" else -1)


def _set_ratio(net: Net, index: int, factor: float) -> None:
    row = net.trafo.loc[index]
    tap = _tap(row)
    value = tap.value * factor**tap.sign
    steps = (value - tap.value) / (row.tap_step_percent / 100) if tap.step else math.nan
    if tap.step and abs(steps - round(steps)) < 1e-3 and tap.least - 1e-6 <= value <= tap.most + 1e-6:
        net.trafo.loc[index, "tap_pos"] += round(steps)
    else:
        net.trafo.loc[index, "vn_lv_kv"] *= factor
