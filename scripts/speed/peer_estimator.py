"""power-grid-model's state estimator, with every reading that it can take.

It does not converge behind our micro-ohm couplers, so it gets the plain LV network, with its source at the head. Its
voltage sensors read all three phases, so a one-phase meter gives it P and Q alone. The head's voltage gets the angles
that it has with no load. A gap gets the meter's mean, with a wide error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import power_grid_model as pgm

from dssrecon.core.arrays import Floats, Ints
from dssrecon.pipeline import Pipeline
from dssrecon.runtime import thread_count
from speed.peer import build_peer

_GAP_SD_KW, _LEAST_SD_KW = 1.0, 0.005


def build_estimator(pipeline: Pipeline, rows: Ints) -> Callable[[], Floats]:
    """A function that gives snapshots x points, in volts. The inputs are made before the clock starts."""
    problem, ports = pipeline.problem, pipeline.problem.circuit.ports
    peer = build_peer(pipeline, np.zeros((1, len(ports)), complex))
    model, head, case = dict(peer.model), problem.head, problem.case
    if head.phase_p_kw is None or head.phase_q_kvar is None or head.phase_vm_volt is None:
        raise SystemExit("The head must be read by phase.")

    # A meter's net power goes to its load's port, and its PV's port is left with none.
    place = {(port.bus, port.connection.phase): k for k, port in enumerate(ports) if port.kind == "load"}
    power_kw, variance = np.zeros((2, 2, len(rows), len(ports) + 1, 3))
    for one in (channel for channel in problem.sensors if channel.quantity != "vm_volt"):
        at = (int(one.quantity == "q_kvar"), slice(None), place[one.bus, one.phase], one.phase - 1)
        power_kw[at] += np.nan_to_num(one.values[rows], nan=float(np.nanmean(one.values)))
        variance[at] += np.nan_to_num(one.values[rows] * case.sensor_power_percent / 100, nan=_GAP_SD_KW) ** 2
    power_kw[:, :, -1] = head.phase_p_kw[rows], head.phase_q_kvar[rows]
    variance[:, :, -1] = (power_kw[:, :, -1] * case.head_power_percent / 100) ** 2
    (p_watt, q_var), (p_sd, q_sd) = 1e3 * power_kw, 1e3 * np.sqrt(variance + _LEAST_SD_KW**2)

    def add(kind: str, **columns: Any) -> None:
        table = pgm.initialize_array("input", kind, len(columns["measured_object"]))
        table["id"] = 1 + max(own["id"].max() for own in model.values()) + np.arange(len(table))
        for name, values in columns.items():
            table[name] = values
        model[kind] = table

    node = peer.columns[problem.places(problem.feeder.head.bus, 1)[0]] // 3
    lines, loads = model["line"], model["asym_load"]
    physical = dict(zip(lines["to_node"], lines["from_node"], strict=True))
    model["line"] = lines[~np.isin(lines["to_node"], loads["node"])]
    loads["node"], model["source"]["node"] = [physical[virtual] for virtual in loads["node"]], node
    model["transformer"]["to_status"] = 0
    angles = pgm.PowerGridModel(model, peer.frequency_hz).calculate_power_flow(symmetric=False)["node"]["u_angle"][node]
    powers = {"p_measured": p_watt, "q_measured": q_var, "p_sigma": p_sd, "q_sigma": q_sd}
    add(
        "asym_power_sensor",
        measured_object=np.append(model["asym_load"]["id"], model["source"]["id"]),
        measured_terminal_type=[pgm.MeasuredTerminalType.load] * len(ports) + [pgm.MeasuredTerminalType.source],
        **{name: values[0] for name, values in powers.items()},
    )
    volt = head.phase_vm_volt[rows, None]
    sd_volt = case.head_voltage_percent / 100 * volt.mean()
    add("asym_voltage_sensor", measured_object=[node], u_sigma=sd_volt, u_measured=volt[0], u_angle_measured=angles)
    series = {"asym_power_sensor": powers, "asym_voltage_sensor": {"u_measured": volt}}

    def estimate() -> Floats:
        results = pgm.PowerGridModel(model, peer.frequency_hz).calculate_state_estimation(
            symmetric=False,
            error_tolerance=1e-6,
            max_iterations=100,
            calculation_method="iterative_linear",  # its faster one; Newton-Raphson finds this network singular
            update_data=series,
            threading=thread_count(),
            output_component_types={"node": ["u"]},
        )
        return np.asarray(results["node"]["u"].reshape(len(rows), -1)[:, peer.columns])

    return estimate
