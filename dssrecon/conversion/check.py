"""Solve a model and its conversion, each in its own engine, and measure how far apart they are."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from dssrecon.conversion.grid import Grid
from dssrecon.errors import InputError, UnsupportedError, listing
from dssrecon.network.model import Net
from dssrecon.network.opendss.bases import ROOT_3
from dssrecon.network.opendss.elements import as_complex, node_order, read_elements
from dssrecon.network.opendss.engine import open_engine
from dssrecon.network.opendss.script import Script
from dssrecon.network.opendss.topology import survey, three_wire_buses
from dssrecon.network.pandapower.quiet import quiet

# Volts to neutral, by live bus and phase. One phase may stand for all. Empty if there is no solution.
Voltages: TypeAlias = dict[str, dict[int, float]]

_WORTH_SAYING_PU = 1e-5
_TOLERANCE_MVA = 1e-8  # that of plain runpp
_MOST_ITERATIONS = 30


def opendss_volt(script: Script) -> Voltages:
    with suppress(InputError), open_engine(script) as engine:
        elements = read_elements(engine)
        topology = survey(engine, elements)
        # Rounding can keep a model from the last digits, so there is a second try.
        for tolerance in (1e-9, 1e-6):
            engine.Text.Command(f"set mode=snapshot controlmode=off tolerance={tolerance} maxiterations=500")
            engine.Solution.SolveNoControl()
            volt = dict(zip(node_order(engine), as_complex(engine.Circuit.YNodeVArray()).tolist(), strict=True))
            if engine.Solution.Converged() and np.isfinite(list(volt.values())).all():
                break
        else:
            return {}
        three_wire, found = three_wire_buses(elements, topology), {}
        for bus, phases in topology.live.items():
            neutral_volt = volt.get((bus, topology.neutral.get(bus, 0)), 0j)
            if bus in three_wire and len(phases) == 3:  # where earth lies is a matter of stray capacitance
                neutral_volt = sum(volt[bus, phase] for phase in phases) / 3
            found[bus] = {phase: abs(volt[bus, phase] - neutral_volt) for phase in phases}
        return found
    return {}


def pandapower_volt(net: Net, *, three_phase: bool) -> Voltages:
    solved = _solved(net, three_phase=three_phase)
    if solved is None:
        return {}
    vm_pu = solved.res_bus_3ph[[f"vm_{x}_pu" for x in "abc"]] if three_phase else solved.res_bus[["vm_pu"]]
    volt = vm_pu[(vm_pu > 0).all(axis=1)].mul(net.bus.vn_kv * 1e3 / ROOT_3, axis=0).dropna()
    return {str(index): dict(enumerate(phases, 1)) for index, *phases in volt.itertuples(name=None)}


def source_net_volt(net: Net, *, three_phase: bool) -> Voltages:
    """With the remedies of the pandapower backend, such as for a line of no length."""
    from dssrecon.backends.pandapower.prepare import prepare

    with quiet(), suppress(InputError):
        return pandapower_volt(prepare(net, (), balanced=not three_phase), three_phase=three_phase)
    return {}


def _solved(net: Net, *, three_phase: bool) -> Net | None:
    """A copy with its results."""
    from dssrecon.backends.pandapower.flow import ThreePhaseFlow
    from dssrecon.network.pandapower.start import solve_from_no_load

    net = copy.deepcopy(net)
    # pandapower raises every kind on a net that it cannot solve.
    with quiet(), np.errstate(all="ignore"), suppress(Exception):
        if three_phase:
            ThreePhaseFlow(net, net.ext_grid.index.to_numpy())
        else:
            solve_from_no_load(net, tolerance_mva=_TOLERANCE_MVA, max_iteration=_MOST_ITERATIONS)
        return net
    return None


def keep_start_if_needed(net: Net, *, three_phase: bool) -> tuple[str, ...]:
    """If plain `runpp` misses the solution, save it in the net as the place to start, and give a warning."""
    import pandapower

    solved, plain = _solved(net, three_phase=False), copy.deepcopy(net)
    if solved is None:
        return ()
    with quiet(), np.errstate(all="ignore"), suppress(pandapower.LoadflowNotConverged, FloatingPointError):
        pandapower.runpp(plain, numba=False)
        if (plain.res_bus.vm_pu - solved.res_bus.vm_pu).abs().max() < _WORTH_SAYING_PU:
            return ()
    net.update({table: solved[table] for table in solved if table.startswith("res_")})
    net.user_pf_options = {"init": "results"}
    warning = "pandapower does not solve this net from a flat start, so runpp is set to start from saved results."
    if three_phase and (solved := _solved(net, three_phase=True)) is not None:
        net.res_bus_3ph = solved.res_bus_3ph
        warning += ' runpp_3ph needs the argument init="results".'
    return (warning,)


def deviation(
    grid: Grid, buses: Mapping[str, str], source: Voltages, target: Voltages
) -> tuple[float | None, tuple[str, ...]]:
    """The largest difference in any voltage magnitude, in p.u., and a warning if it matters or is unknown."""
    if not source or not target:
        failed = "converted" if source else "source"
        return None, (f"The conversion is unchecked, because the {failed} model cannot be solved as it stands.",)
    gaps, lost = [], []
    for key, own in source.items():
        bus, other = grid.buses[grid.fused.get(key, key)], target.get(buses[key].lower())
        if other is None:
            lost.append(bus.name)
            continue
        for phase, volt in own.items():
            gap_volt = abs(volt - other.get(phase, other[min(other)]))
            gaps.append((gap_volt * ROOT_3 / 1e3 / bus.kv, bus.name, phase))
    if lost:
        raise UnsupportedError(f"The conversion would leave these live buses without a voltage: {listing(lost)}.")
    gap_pu, name, phase = max(gaps)
    if gap_pu < _WORTH_SAYING_PU:
        return gap_pu, ()
    return gap_pu, (
        f"Under the model's own loads, the converted model's voltage is up to {gap_pu:.2g} p.u. from the source's "
        f'(bus "{name}", phase {phase}).',
    )
