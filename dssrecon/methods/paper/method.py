"""The paper's method: Stage 1's priors as they are, and a fixed source voltage."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Ints
from dssrecon.core.controls import held_warning
from dssrecon.core.customer import PLANTS
from dssrecon.core.problem import Problem, Traits
from dssrecon.methods.base import Estimate, RecordDoubt
from dssrecon.methods.memory import Memory
from dssrecon.methods.paper.stage_one import stage_one

_NOTABLE_COUPLER_LOSS = 0.03


class PaperMethod:
    traits: ClassVar[Traits] = Traits(uses_all_readings=False, slight_couplers=False, gives_bands=False)

    def __init__(self, problem: Problem, solver: Callable[[], BatchBackend], memory: Memory | None = None) -> None:
        self._problem = problem
        self._pv_kw = problem.pv.hourly * problem.pv.capacity_kw * ~problem.pv.of_kind("storage")

    @property
    def warnings(self) -> tuple[str, ...]:
        problem = self._problem
        head, case = problem.head, problem.case
        warnings = []
        cap_kw = case.load_cap * problem.loads.capacity_kw.sum()
        if capped := int((head.p_kw > (1 + case.loss_factor) * cap_kw).sum()):
            warnings.append(
                f"In {capped} snapshots the head imports more than the contracts allow. The paper's method caps "
                f"the load at {cap_kw:.4g} kW (--load-cap), so their voltages are too high."
            )
        envelope_kw = case.pv_envelope * self._pv_kw.sum(axis=1)[problem.hour]
        if unexplained := int((head.p_kw < -envelope_kw).sum()):
            warnings.append(
                f"In {unexplained} snapshots the head exports more than the registered PV can give under "
                "--pv-envelope. The paper's method leaves the rest out, so their voltages are too low."
            )
        if (share := self._coupler_loss_share()) > _NOTABLE_COUPLER_LOSS:
            warnings.append(
                f"The median line is long, so the paper's couplers lose about {100 * share:.0f} % of the power at the "
                "peak, which the feeder must carry too. Lower --coupler-scale, or use --method refined."
            )
        if problem.sensors or any(x is not None for x in (head.phase_p_kw, head.vm_volt, head.phase_vm_volt)):
            warnings.append(
                "The paper's method uses total P and Q alone. --method refined uses the other readings too."
            )
        warnings += held_warning(problem.feeder.controls, "The paper's method holds controls", "Use --method refined.")
        return (*warnings, *self._broken_assumptions())

    def estimate(self, rows: Ints) -> Estimate:
        problem = self._problem
        loads, pv, hour = problem.loads, problem.pv, problem.hour[rows]
        priors = stage_one(
            problem.head.p_kw[rows],
            problem.q_kvar[rows],
            load_profiled_kw=loads.hourly[hour] * loads.capacity_kw,
            pv_profiled_kw=self._pv_kw[hour],
            load_capacity_kw=loads.capacity_kw.sum(),
            power_factor=loads.power_factor,
            parameters=problem.case,
        )
        s_kva = (priors.load_kw + 1j * priors.load_kvar) @ loads.to_ports - priors.pv_kw @ pv.to_ports
        return Estimate(
            np.ascontiguousarray(s_kva),
            np.full(len(rows), problem.source_pu),
            np.hstack([priors.load_kw, -priors.pv_kw]),
            plant_kva={
                kind: -priors.pv_kw * own @ pv.to_ports + 0j for kind in PLANTS if (own := pv.of_kind(kind)).any()
            },
        )

    def record_doubt(self, problem: Problem) -> RecordDoubt:
        return RecordDoubt()

    def carried_to(
        self, changed: Problem, solver: Callable[[], BatchBackend], port_of: Callable[[int, int], int]
    ) -> "PaperMethod":
        return self

    def findings(self) -> Mapping[str, Any]:
        return {}

    def _broken_assumptions(self) -> Iterator[str]:
        problem = self._problem
        acting = any(one.inverter and not one.inverter.is_unity for one in problem.pv.customers)
        assumptions = {
            "runs inverters at unity power factor, and takes any volt-var or other vars for load": acting,
            "shares generation out by daily profiles, as if generators were PV": problem.pv.of_kind("generator").any(),
            "leaves storage idle, so that its power counts as load or PV": problem.pv.of_kind("storage").any(),
            "takes the sun from the profiles, and not from --irradiance": problem.case.irradiance is not None,
        }
        return (f"The paper's method {what}. Use --method refined." for what, broken in assumptions.items() if broken)

    def _coupler_loss_share(self) -> float:
        problem, circuit = self._problem, self._problem.circuit
        size_va = 1e3 * np.abs(self.estimate(np.array([np.nanargmax(np.abs(problem.head.p_kw))])).s_kva[0])
        volt = np.array([problem.feeder.bus[port.bus].base_volt for port in circuit.ports])
        volt *= [3**0.5 if circuit.balanced or port.connection.other else 1 for port in circuit.ports]
        return float((size_va / volt) ** 2 @ np.real(circuit.coupler_ohm) / max(size_va.sum(), 1.0))
