"""Measure how far a balanced equivalent is from the model that it stands for."""

from dataclasses import replace

from dssrecon.conversion.grid import Grid
from dssrecon.conversion.opendss.write import write_opendss
from dssrecon.network.opendss.bases import ROOT_3
from dssrecon.network.opendss.elements import Node, as_complex, node_order, read_elements
from dssrecon.network.opendss.engine import Engine, open_engine
from dssrecon.network.opendss.script import Script, script_from_text
from dssrecon.network.opendss.topology import survey

_WORTH_SAYING_PU = 1e-5


def with_deviation(script: Script, grid: Grid) -> Grid:
    """Solve both, and add a warning that gives the largest difference in any phase voltage."""
    with open_engine(script) as engine:
        topology = survey(engine, read_elements(engine))
        own = _solved_volt(engine)
    written = write_opendss(grid)
    with open_engine(script_from_text(written.native, "balanced equivalent")) as engine:
        equivalent = _solved_volt(engine)
    if not own or not equivalent:
        failed = "balanced equivalent" if own else "model"
        sentence = f"The error of the equivalent is unknown, because OpenDSS cannot solve the {failed}."
        return replace(grid, warnings=(*grid.warnings, sentence))

    gaps = []
    for bus, phases in topology.live.items():
        neutral_volt = own.get((bus, topology.neutral.get(bus, 0)), 0j)
        size_volt = abs(equivalent.get((written.buses[bus].lower(), 1), 0j))
        base_volt = grid.buses[bus].kv * 1e3 / ROOT_3
        gaps += [(abs(abs(own[bus, phase] - neutral_volt) - size_volt) / base_volt, bus, phase) for phase in phases]
    gap_pu, bus, phase = max(gaps)
    if gap_pu < _WORTH_SAYING_PU:
        return grid
    sentence = (
        f"Under the model's own loads, the equivalent's voltage is up to {gap_pu:.2g} p.u. from that of a phase "
        f'(bus "{grid.buses[bus].name}", phase {phase}).'
    )
    return replace(grid, warnings=(*grid.warnings, sentence))


def _solved_volt(engine: Engine) -> dict[Node, complex]:
    """Empty if it does not converge."""
    engine.Text.Command("set mode=snapshot controlmode=off tolerance=1e-7 maxiterations=500")
    engine.Solution.SolveNoControl()
    if not engine.Solution.Converged():
        return {}
    return dict(zip(node_order(engine), as_complex(engine.Circuit.YNodeVArray()).tolist(), strict=True))
