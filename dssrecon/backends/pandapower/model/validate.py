"""Find the faults in a pandapower network that would stop a power flow, or spoil one silently."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from dssrecon.backends.pandapower.model.tables import INJECTIONS, TERMINALS, in_service, labels
from dssrecon.core.model import Net
from dssrecon.errors import InputError, listing

# pandapower makes arrays as long as the largest index.
LARGEST_INDEX = 100_000_000
_BUSES = TERMINALS | dict.fromkeys((*INJECTIONS, "ext_grid", "shunt", "ward", "xward", "switch"), ("bus",))
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_POSITIVE = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "line": ("parallel",),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
}
_FINITE = {
    "ext_grid": ("va_degree",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "shunt": ("p_mw", "q_mvar", "step"),
}
_OTHERS = {"line": ("max_i_ka", "df"), "trafo": ("df",), "switch": ("et", "element", "closed", "z_ohm")}


def validate(net: Net, where: str) -> None:
    """Raise `InputError` with every fault, each beginning with `where`."""
    faults = list(_shape_faults(net)) or [*_reference_faults(net), *_number_faults(net)]
    if faults:
        raise InputError(f"{where}: {fault}" for fault in faults)


def _shape_faults(net: Net) -> Iterator[str]:
    if not isinstance(net.get("user_pf_options"), dict):
        yield "user_pf_options must be a dictionary."
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net.get(name), Real) and 0 < net[name] < np.inf):
            yield f"{name} must be a number above zero."
    for table in ("bus", *_BUSES):
        rows = net[table]
        needed = [column for group in (_BUSES, _POSITIVE, _FINITE, _OTHERS) for column in group.get(table, ())]
        needed += [] if table == "switch" else ["in_service"]
        if missing := [column for column in needed if column not in rows]:
            yield f"the {table} table lacks {listing(missing)}."
        index = rows.index
        if len(index) and not (pd.api.types.is_integer_dtype(index) and index.is_unique and index.min() >= 0):
            yield f"the index of the {table} table must be distinct whole numbers, none negative."
        elif len(index) and table in ("bus", "ext_grid", "gen") and index.max() > LARGEST_INDEX:
            yield (
                f"{table} index {index.max()} is too large for pandapower to solve. "
                "Renumber with pandapower.toolbox.create_continuous_elements_index."
            )


def _reference_faults(net: Net) -> Iterator[str]:
    for table, columns in _BUSES.items():
        for column in columns:
            lost = net[table][~net[table][column].isin(net.bus.index)]
            if len(lost):
                yield f"{column} is not in the bus table for {listing(labels(net, table, lost))}."
    for code, table in _SWITCHED.items():
        lost = net.switch[(net.switch.et == code) & ~net.switch.element.isin(net[table].index)]
        if len(lost):
            yield f"element is not in the {table} table for {listing(labels(net, 'switch', lost))}."


def _number_faults(net: Net) -> Iterator[str]:
    for columns_by_table, floor, what in ((_POSITIVE, 0.0, "above zero"), (_FINITE, -np.inf, "a number")):
        for table, columns in columns_by_table.items():
            rows = in_service(net, table)
            for column in columns:
                values = pd.to_numeric(rows[column], errors="coerce").to_numpy(float, na_value=np.nan)
                wrong = rows[~(np.isfinite(values) & (values > floor))]
                if len(wrong):
                    yield f"{column} must be {what} for {listing(labels(net, table, wrong))}."
