"""Make a copy of a net that pandapower solves as it is meant, or say why it cannot."""

import copy
from collections.abc import Collection, Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from dssrecon.backends.pandapower.model.tables import INJECTIONS, in_service, labels
from dssrecon.backends.pandapower.model.topology import survey
from dssrecon.core.grid import USE_BALANCED
from dssrecon.core.model import Net
from dssrecon.errors import InputError, UnsupportedError, listing

# The least impedance of a line at 0.4 kV. It grows with the voltage, so that 400 A drops 2e-8 p.u. at any.
LEAST_OHM = 1e-8
# The saved power-flow options that are kept. The rest choose the algorithm, or act as controls.
_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
)
_SHORT_OHM_PER_KM = 1e-3
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
_ZIP_COLUMNS = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
_ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
}
CONTROLLED = ("xward", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_BALANCED_ONLY = ("gen", *CONTROLLED, "trafo3w", "motor", "ward")


def prepare(original: Net, fed: Collection[int], *, balanced: bool) -> Net:
    """A copy that has no injections at the `fed` buses."""
    net = copy.deepcopy(original)
    net.user_pf_options = {key: value for key, value in net.user_pf_options.items() if key in _MODEL_OPTIONS}
    live = survey(net).live
    for table in INJECTIONS:  # dropped, since pandapower lets the NaN of an idle element through
        rows = in_service(net, table)
        net[table] = rows[rows.bus.isin(live.difference(fed))].copy()
    if len(links := in_service(net, "dcline")):
        found = listing(labels(original, "dcline", links))
        raise InputError(f"DC lines cannot be solved: {found}. Replace each with a load and an sgen.")
    net.dcline = links.copy()  # none: a recycled run trips even over an idle one
    net.ward.loc[net.ward.bus.isin(fed), ["ps_mw", "qs_mvar"]] = 0.0
    if blank := [label for table in INJECTIONS for label in labels(original, table, _blank(net[table]))]:
        raise InputError(f"The power or scaling is missing for {listing(blank)}, which the head does not feed.")
    for table in ("bus", "line", *INJECTIONS):  # rows cannot be added under a user's own column of booleans
        flags = net[table].select_dtypes(bool).columns.difference(["in_service", "slack"])
        net[table] = net[table].astype(dict.fromkeys(flags, object))
    _floor_lines(net, "")
    if not balanced:
        if faults := list(_three_phase_faults(net, original, live)):
            causes = [f"pandapower cannot solve this network phase by phase: {fault}." for fault in faults]
            raise UnsupportedError([*causes, USE_BALANCED])
        _mend_for_three_phases(net, live)
    return net


def three_phase_warnings(net: Net) -> tuple[str, ...]:
    trafos = in_service(net, "trafo")
    earthed = trafos[trafos.filter(items=["rn_ohm", "xn_ohm"]).astype(float).abs().gt(0).any(axis=1)]
    if earthed.empty:
        return ()
    return (
        f"pandapower counts the earthing impedance of {listing(labels(net, 'trafo', earthed))} once in the zero "
        "sequence, not three times, so it understates unbalance. Triple rn_ohm and xn_ohm to make up for it.",
    )


def _blank(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.filter(regex=r"^([pq](_[abc])?_(mw|mvar)|scaling)$").isna().any(axis=1)]


def _floor_lines(net: Net, sequence: str) -> None:
    """pandapower divides by a line's impedance, and by its reactance for the first guess."""
    line, r, x = net.line, f"r{sequence}_ohm_per_km", f"x{sequence}_ohm_per_km"
    if line.empty:
        return
    line["length_km"] = line.length_km.mask(line.length_km == 0, 1e-12)
    least = LEAST_OHM * (line.from_bus.map(net.bus.vn_kv) / 0.4) * line.parallel / line.length_km
    line[r] = line[r].mask(np.hypot(line[r], line[x]) < least, least)
    line[x] = line[x].mask(line[x].abs() < least / 100, least / 100)


def _energised(net: Net, table: str, live: Collection[int]) -> pd.DataFrame:
    rows = in_service(net, table)
    return rows[rows.filter(regex="(^|_)bus$").isin(live).any(axis=1)]


def _vector_groups(trafos: pd.DataFrame) -> "pd.Series[str]":
    """Without the clock number, which pandapower takes from `shift_degree`."""
    groups = trafos.reindex(columns=["vector_group"]).vector_group
    return groups.astype(str).str.rstrip("0123456789").str.lower()


def _three_phase_faults(net: Net, original: Net, live: Collection[int]) -> Iterator[str]:
    def named(table: str, rows: pd.DataFrame) -> str:
        return listing(labels(original, table, rows))

    for table in _BALANCED_ONLY:
        if len(rows := _energised(net, table, live)):
            yield f"it has no three-phase model of {named(table, rows)}"
    if len(rows := net.load[net.load[_ZIP_COLUMNS].any(axis=1)]):
        yield f"it would ignore how {named('load', rows)} depends on voltage"
    trafos = _energised(net, "trafo", live)
    if len(rows := trafos[~_vector_groups(trafos).isin(_VECTOR_GROUPS)]):
        yield f"the vector_group of {named('trafo', rows)} is not Dyn, YNyn or Yzn"
    for table, columns in _ZERO_SEQUENCE.items():
        rows = _energised(net, table, live)
        missing = rows.reindex(columns=columns).isna()
        if table == "line":  # zeros are how many files say that it is unknown
            unknown = rows.reindex(columns=columns[:2]).eq(0).all(axis=1) & (rows.r_ohm_per_km > _SHORT_OHM_PER_KM)
            missing.loc[unknown, list(columns[:2])] = True
        if missing.any(axis=None):
            yield (
                f"zero-sequence data ({', '.join(missing.columns[missing.any()])}) is missing for "
                f"{named(table, rows[missing.any(axis=1)])}"
            )


def _mend_for_three_phases(net: Net, live: Collection[int]) -> None:
    """Work round what `runpp_3ph` would drop, misread or trip over."""
    for table in (*_BALANCED_ONLY, *_ZERO_SEQUENCE):  # it reads even those that are switched off
        net[table]["in_service"] = net[table].index.isin(_energised(net, table, live).index)
    for table, columns in _ZERO_SEQUENCE.items():
        for column in columns:
            net[table][column] = net[table][column].astype(float).fillna(1.0) if column in net[table] else 1.0
    for column in ("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"):
        net.impedance[column] = net.impedance[column].fillna(0.0) if column in net.impedance else 0.0
    net.trafo3w = net.trafo3w.iloc[:0]
    net.switch = net.switch[net.switch.et != "t3"].copy()
    net.trafo["vector_group"] = _vector_groups(net.trafo).where(net.trafo.in_service, "dd")
    for name in ("vk", "vkr"):  # it reads zero as "the positive-sequence value" only if all have zero
        zero = net.trafo[f"{name}0_percent"]
        net.trafo[f"{name}0_percent"] = zero.mask(zero == 0, net.trafo[f"{name}_percent"])
    _floor_lines(net, "0")

    # It skips stores, and any load or generator whose type is not "wye" or "delta".
    if len(stores := net.storage):
        pp.create_loads(net, stores.bus.values, stores.p_mw.values, stores.q_mvar.values, scaling=stores.scaling.values)
        net.storage = stores.iloc[:0]
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[table]["type"] = np.where(net[table]["type"].isin(["delta"]), "delta", "wye").astype(object)

    # Its base impedance is a third of the balanced one, and it converts these with the wrong base.
    net.switch["z_ohm"] *= 3
    # One from a bus to itself stands for a zero-sequence shunt, and is written with that fault in mind.
    is_loop = net.impedance.from_bus == net.impedance.to_bus
    for column in net.impedance.filter(regex=r"^[gb][ft]0?_pu$"):
        net.impedance[column] /= np.where(is_loop & ("0" in column), 1, 9)
