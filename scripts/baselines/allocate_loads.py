"""OpenDSS's own AllocateLoads, given the per-phase readings and every help that it can use.

Loads are sized by annual energy. In each snapshot they get their phase's measured power factor and a start
with the right sign, without which an exporting phase would collapse to zero. Then come ten passes, with the
source trimmed to the measured head voltage. It has no notion of PV, so it shares out the net power.
"""

from dataclasses import replace

import numpy as np

from dssrecon.backends.opendss.engine.elements import INJECTORS, Element, as_complex, node_order
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.solve.overlay import SETTINGS
from dssrecon.backends.opendss.text.syntax import quoted
from dssrecon.core.arrays import Floats
from dssrecon.methods.refined.habits import load_shares
from dssrecon.pipeline import Pipeline

_PASSES_PER_TRIM = 5
_TRIMS = 2
_LINK = "R1=1e-6 X1=1e-6 R0=1e-6 X0=1e-6 C1=0 C0=0 Length=1"


def allocate_loads(pipeline: Pipeline) -> Floats:
    """Volts as snapshots x points. The head must be a transformer's LV terminal, read phase by phase."""
    problem = pipeline.problem
    head, feeder = problem.head, problem.feeder
    if head.phase_p_kw is None or head.phase_q_kvar is None or head.phase_vm_volt is None:
        raise SystemExit("AllocateLoads needs P, Q and voltage for each phase.")
    model = pipeline.network.for_opendss(balanced=False)
    shares = load_shares(problem) @ problem.loads.to_ports
    loads = [(port, share) for port, share in zip(problem.circuit.ports, shares, strict=True) if share > 0]
    phase_share = np.bincount([port.connection.phase - 1 for port, _ in loads], [share for _, share in loads], 3)
    vm_volt = np.full((len(head.timeline), len(problem.points)), np.nan)
    # The model's own meters must go: a disabled one crashes the command.
    commands = tuple(command for command in model.native.commands if "energymeter." not in command.text.lower())
    with open_engine(replace(model.native, commands=commands)) as engine:
        for element in model.native.elements:
            if element.kind in INJECTORS:
                engine.Text.Command(f"Edit {quoted(element.name)} Enabled=No")
        for index, (port, share) in enumerate(loads):
            bus = feeder.bus[port.bus]
            engine.Text.Command(
                f"New Load.allocated{index} Phases=1 Bus1={bus.name}.{port.connection.phase}.{bus.neutral} "
                f"kV={bus.base_volt / 1e3} XfkVA={share} Vminpu=0.5 Vmaxpu=1.5"
            )
        _add_meter(
            engine, next(e for e in model.native.elements if e.name == model.branches[feeder.head.branches[0]][0])
        )
        for command in (*SETTINGS, "Set Tolerance=1e-6", f"Set NumAllocIterations={_PASSES_PER_TRIM}", "Solve"):
            engine.Text.Command(command)
        place = {node: index for index, node in enumerate(node_order(engine))}
        ends = [[place.get((model.buses[b], n), -1) for n in (p, feeder.bus[b].neutral)] for b, p in problem.points]
        live, back = np.array(ends).T

        def volts() -> Floats:
            node_volt = np.append(as_complex(engine.Circuit.YNodeVArray()), 0)
            return np.asarray(np.abs(node_volt[live] - node_volt[back]))

        at_head = problem.places(feeder.head.bus, 0)
        for row in problem.metered:
            s_kva, head_volt = head.phase_p_kw[row] + 1j * head.phase_q_kvar[row], head.phase_vm_volt[row]
            for index, (port, _) in enumerate(loads):
                own_kva, share = s_kva[port.connection.phase - 1], phase_share[port.connection.phase - 1]
                engine.Loads.Name(f"allocated{index}")
                engine.Loads.PF(np.copysign(max(abs(own_kva.real / own_kva), 1e-3), own_kva.real * own_kva.imag))
                engine.Loads.AllocationFactor(np.copysign(abs(own_kva) / share, own_kva.real))
            engine.Meters.PeakCurrent(abs(s_kva) * 1e3 / head_volt)
            for _ in range(_TRIMS):
                engine.Text.Command("AllocateLoads")
                engine.Vsources.PU(engine.Vsources.PU() * head_volt.mean() / volts()[at_head].mean())
            engine.Solution.Solve()
            if engine.Solution.Converged():
                vm_volt[row] = volts()
    return vm_volt


def _add_meter(engine: Engine, transformer: Element) -> None:
    """A meter's zone lies beyond its element, so the LV terminal gets a short line to carry it."""
    bus, numbers = transformer.buses[1], [number for _, number in transformer.terminal(1)]
    engine.Text.Command(f"Edit {quoted(transformer.name)} Wdg=2 Bus=metered.{'.'.join(map(str, numbers))}")
    engine.Text.Command(f"New Line.metered Phases=3 Bus1=metered Bus2={bus} {_LINK}")
    if star := numbers[-1]:
        engine.Text.Command(f"New Reactor.metered Phases=1 Bus1=metered.{star} Bus2={bus}.{star} R=1e-6 X=1e-6")
    engine.Text.Command("New EnergyMeter.metered Element=Line.metered Terminal=1")
