"""Solve a net under its own loads, to check a conversion by."""

import copy
from contextlib import suppress

import numpy as np

from dssrecon.backends.pandapower.model.tables import quiet
from dssrecon.core.grid import WORTH_SAYING_PU, Voltages
from dssrecon.core.model import Net
from dssrecon.errors import InputError

_TOLERANCE_MVA = 1e-8  # that of plain runpp
_MOST_ITERATIONS = 30


def pandapower_volt(net: Net, *, three_phase: bool) -> Voltages:
    solved = _solved(net, three_phase=three_phase)
    if solved is None:
        return {}
    vm_pu = solved.res_bus_3ph[[f"vm_{x}_pu" for x in "abc"]] if three_phase else solved.res_bus[["vm_pu"]]
    volt = vm_pu[(vm_pu > 0).all(axis=1)].mul(net.bus.vn_kv * 1e3 / 3**0.5, axis=0).dropna()
    return {str(index): dict(enumerate(phases, 1)) for index, *phases in volt.itertuples(name=None)}


def source_net_volt(net: Net, *, three_phase: bool) -> Voltages:
    """With the remedies of the pandapower backend, such as for a line of no length."""
    from dssrecon.backends.pandapower.solve.prepare import prepare

    with quiet(), suppress(InputError):
        return pandapower_volt(prepare(net, (), balanced=not three_phase), three_phase=three_phase)
    return {}


def _solved(net: Net, *, three_phase: bool) -> Net | None:
    """A copy with its results."""
    from dssrecon.backends.pandapower.solve.flow import ThreePhaseFlow, solve_from_no_load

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
        if (plain.res_bus.vm_pu - solved.res_bus.vm_pu).abs().max() < WORTH_SAYING_PU:
            return ()
    net.update({table: solved[table] for table in solved if table.startswith("res_")})
    net.user_pf_options = {"init": "results"}
    warning = "pandapower does not solve this net from a flat start, so runpp is set to start from saved results."
    if three_phase and (solved := _solved(net, three_phase=True)) is not None:
        net.res_bus_3ph = solved.res_bus_3ph
        warning += ' runpp_3ph needs the argument init="results".'
    return (warning,)
