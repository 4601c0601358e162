"""Small pandapower networks, and circuits on them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from dssrecon.core.circuit import Circuit, Port
from dssrecon.core.feeder import Connection

ZERO_SEQUENCE_GRID = {"s_sc_max_mva": 200.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}


def cable(net, from_bus, to_bus, km, **more):
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100.0}
    return pp.create_line_from_parameters(net, from_bus, to_bus, km, 0.2, 0.08, 260.0, 0.27, **zero | more)


def street(mv_kv=20.0):
    """A transformer and two feeders: lv - a - b, and lv - c."""
    return copy.deepcopy(_street(mv_kv))


@cache
def _street(mv_kv):
    net = pp.create_empty_network()
    mv = pp.create_bus(net, mv_kv, name="mv", index=7)
    lv, a, b, c = (
        pp.create_bus(net, 0.4, name=name, index=index, geodata=(index, 2.0))
        for name, index in (("lv", 3), ("a", 10), ("b", 11), ("c", 20))
    )
    pp.create_ext_grid(net, mv, vm_pu=1.02, va_degree=10.0, **ZERO_SEQUENCE_GRID)
    pp.create_transformer_from_parameters(
        net, mv, lv, 0.4, mv_kv, 0.41, 1.2, 4.0, 0.9, 0.3, shift_degree=150, name="T1",
        vector_group="Dyn", vk0_percent=4.0, vkr0_percent=1.2, mag0_percent=1e9, mag0_rx=0.0, si0_hv_partial=0.5,
        tap_side="hv", tap_neutral=0, tap_min=-2, tap_max=2, tap_step_percent=2.5, tap_pos=1,
        tap_changer_type="Ratio",
    )  # fmt: skip
    cable(net, lv, a, 0.2, name="first", index=5)
    cable(net, a, b, 0.3, name="second", index=2)
    cable(net, lv, c, 0.25, name="side", index=9)
    pp.create_load(net, a, 0.01, 0.003, name="home")
    pp.create_load(net, b, 0.02, 0.006, name="shop")
    pp.create_load(net, c, 0.03, 0.01, name="farm")
    pp.create_sgen(net, b, 0.005, name="roof", type="PV")
    return net


def circuit(*ports, coupler_ohm=0.02 + 0.001j, boundary_ohm=1e-4 + 1e-5j):
    """From (bus, kind, phase[, other phase]). Phase 0 makes it balanced."""
    made = tuple(Port(bus, kind, Connection(*phases)) for bus, kind, *phases in ports)
    return Circuit(made, (coupler_ohm,) * len(made), boundary_ohm, made[0].connection.phase == 0)


def solve(backend, *s_kva, source_pu=1.02):
    return backend.solve(np.array(s_kva, dtype=complex), np.broadcast_to(source_pu, len(s_kva)))
