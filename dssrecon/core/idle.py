"""Settings that have no effect on a case, so that whoever gave them is told."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dssrecon.core.case import OPTIONS
from dssrecon.core.option import declared_options
from dssrecon.core.parameters import DeviceOptions, MeterAccuracy
from dssrecon.core.problem import Problem
from dssrecon.errors import listing


class Rule(NamedTuple):
    options: Iterable[str]
    applies: Callable[[Problem], bool]
    why: str


def _reads_head_voltage(problem: Problem) -> bool:
    return problem.traits.uses_all_readings and any(name.endswith("vm_volt") for name in problem.measured)


def _lacks_sensors(*quantities: str) -> Callable[[Problem], bool]:
    return lambda problem: not any(one.quantity in quantities for one in problem.sensors)


def _without_table(table: str) -> Rule:
    options = [name for name in OPTIONS if name.startswith(f"{table}_")]
    return Rule(options, lambda problem: getattr(problem.case, table) is None, f"without --{table}")


_TRUST = ("wrong_phase_percent", "impedance_percent", "ratio_percent")
# An option is named under the first rule that applies to it.
RULES = (
    Rule(
        ("loss_factor", "pv_envelope", "q_weight", "q_scale_min", "q_scale_max", "load_cap", "tan_phi_min"),
        lambda problem: problem.traits.uses_all_readings,
        "except with --method paper",
    ),
    Rule(
        [*declared_options(MeterAccuracy), *declared_options(DeviceOptions)],
        lambda problem: not problem.traits.uses_all_readings,
        "with --method paper",
    ),
    Rule(_TRUST, lambda problem: not problem.traits.gives_bands, "with --method paper"),
    Rule(
        _TRUST, lambda problem: bool(problem.case.calibration), "with --calibration, which has the doubt that is left"
    ),
    Rule(["source_pu"], _reads_head_voltage, "where the head's voltage is read, since the source follows from that"),
    Rule(["head_voltage_percent"], lambda problem: not _reads_head_voltage(problem), "without a voltage at the head"),
    Rule(["sensor_voltage_percent"], _lacks_sensors("vm_volt"), "on the voltages without a sensor that reads voltage"),
    Rule(["sensor_power_percent"], _lacks_sensors("p_kw", "q_kvar"), "without a sensor that reads power"),
    Rule(("pv_envelope", "pv_floor", "pv_coupler_r"), lambda problem: not problem.pv.customers, "without PV"),
    Rule(["inverters"], lambda problem: not problem.pv.of_kind("pv").any(), "without PV"),
    *map(_without_table, ("contracts", "sensors", "profiles", "irradiance")),
    Rule(["format"], lambda problem: problem.case.keep == "summaries", "with --keep summaries"),
    Rule(["crs"], lambda problem: all(bus.x is None for bus in problem.feeder.buses), "on a model with no coordinates"),
)


def idle_settings(problem: Problem) -> Iterator[str]:
    """Warnings. A setting counts as given if it differs from its default."""
    given = {name for name, declared in OPTIONS.items() if getattr(problem.case, name) != declared.default}
    for rule in RULES:
        if (idle := [name for name in rule.options if name in given]) and rule.applies(problem):
            given -= set(idle)
            flags = listing([OPTIONS[name].flag for name in idle], len(idle))
            yield f"{flags} {'has' if len(idle) == 1 else 'have'} no effect {rule.why}."
