"""The augmented circuit in power-grid-model, from the pandapower net that our backend solves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import power_grid_model as pgm

from dssrecon.backends.pandapower.solve.overlay import add_overlay
from dssrecon.backends.pandapower.solve.prepare import prepare
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.pipeline import Pipeline

_IDEAL_SOURCE_VA = 1e18


@dataclass(frozen=True)
class Peer:
    """All that power-grid-model takes, made before the clock starts."""

    model: dict[str, Any]
    series: dict[str, Any]
    frequency_hz: float
    balanced: bool
    columns: Ints  # of `Problem.points` in its results

    def solve(self, method: str, tolerance_pu: float, threads: int) -> Floats:
        """The voltage magnitudes in p.u., as snapshots x all its nodes and phases."""
        results = pgm.PowerGridModel(self.model, self.frequency_hz).calculate_power_flow(
            symmetric=self.balanced,
            error_tolerance=tolerance_pu,
            max_iterations=100,
            calculation_method=method,
            update_data=self.series,
            threading=threads,
            output_component_types={"node": ["u_pu"]},
        )
        vm_pu = results["node"]["u_pu"]
        return np.asarray(vm_pu.reshape(len(vm_pu), -1))


def augmented_net(pipeline: Pipeline) -> tuple[Any, Any, dict[str, int]]:
    """The pandapower net, its overlay, and the index of each of the feeder's buses."""
    problem = pipeline.problem
    feeder, balanced = problem.feeder, problem.circuit.balanced
    model = pipeline.network.for_pandapower(balanced=balanced)
    buses = {name: int(index) for name, index in model.buses.items()}
    net = prepare(model.native, {buses[bus.name] for bus in feeder.buses if bus.fed}, balanced=balanced)
    return net, add_overlay(net, problem.circuit, buses, buses[feeder.source_bus]), buses


def build_peer(pipeline: Pipeline, s_kva: Complexes) -> Peer:
    """For feeders of lines and Dyn transformers at their neutral tap, with customers from phase to neutral."""
    problem = pipeline.problem
    net, overlay, buses = augmented_net(pipeline)
    balanced = problem.circuit.balanced
    model: dict[str, Any] = {}

    def add(kind: str, count: int, **columns: Any) -> None:
        table = pgm.initialize_array("input", kind, count)
        table["id"] = sum(map(len, model.values())) + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        model[kind] = table

    def nodes(indices: Any) -> Ints:
        return np.asarray(net.bus.index.get_indexer(indices))

    def ends(near: Any, far: Any) -> dict[str, Any]:
        return {"from_node": nodes(near), "to_node": nodes(far), "from_status": 1, "to_status": 1}

    add("node", len(net.bus), u_rated=net.bus.vn_kv * 1e3)
    line, trafo, grid = net.line, net.trafo, net.ext_grid
    sequences: dict[str, Any] = {}
    for number, mark in {"1": ""}.items() if balanced else {"1": "", "0": "0"}.items():
        sequences |= {f"{part}{number}": line[f"{part}{mark}_ohm_per_km"] * line.length_km for part in "rx"}
        sequences |= {f"c{number}": line[f"c{mark}_nf_per_km"] * line.length_km * 1e-9, f"tan{number}": 0}
    add("line", len(line), **ends(line.from_bus, line.to_bus), **sequences)
    if len(trafo):
        rating = {"u1": trafo.vn_hv_kv * 1e3, "u2": trafo.vn_lv_kv * 1e3, "sn": trafo.sn_mva * 1e6}
        impedance = {"uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent * trafo.sn_mva * 1e4, "i0": 0, "p0": 0}
        group = {"winding_from": pgm.WindingType.delta, "winding_to": pgm.WindingType.wye_n}
        taps = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)
        clock = (trafo.shift_degree / 30).round() % 12
        own = rating | impedance | group | taps
        add("transformer", len(trafo), **ends(trafo.hv_bus, trafo.lv_bus), **own, clock=clock)
    add("source", 1, node=nodes(grid.bus), status=1, u_ref=problem.source_pu, sk=_IDEAL_SOURCE_VA)

    kind = "sym_load" if balanced else "asym_load"
    power = {"status": 1, "type": pgm.LoadGenType.const_power, "p_specified": 0, "q_specified": 0}
    add(kind, s_kva.shape[1], node=nodes(overlay.port_buses), **power)
    s_va = s_kva * 1e3
    if not balanced:
        s_va = s_va[:, :, None] * np.eye(3)[[port.connection.phase - 1 for port in problem.circuit.ports]]
    series = {kind: {"p_specified": s_va.real.copy(), "q_specified": s_va.imag.copy()}}
    columns = nodes([buses[bus] for bus, _ in problem.points])
    if not balanced:
        columns = 3 * columns + np.array([phase - 1 for _, phase in problem.points], np.int64)
    return Peer(model, series, float(net.f_hz), balanced, columns)
