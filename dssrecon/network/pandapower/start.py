"""A first guess for Newton-Raphson.

From a flat start, a tapped regulator of next to no impedance carries an enormous current, and pandapower
diverges or settles on a false solution. The voltages with no load follow every ratio, and need no iteration.
"""

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import VA, VM
from scipy.sparse.linalg import splu

from dssrecon.network.model import Net


def solve_from_no_load(net: Net, *, tolerance_mva: float, max_iteration: int) -> None:
    """As `runpp`, with its own start as a second try."""
    fixed = {"init": "dc", "numba": False, "lightsim2grid": False}
    limits = {"tolerance_mva": tolerance_mva, "max_iteration": max_iteration}
    if len(net.dcline):  # which a recycled run trips over
        pp.runpp(net, **fixed, **limits)
        return
    pp.runpp(net, **fixed, tolerance_mva=np.inf)  # builds the matrices, and takes no step
    internal = net._ppc["internal"]
    try:
        y_pu, v_pu, held = internal["Ybus"].tocsr(), internal["V"].copy(), internal["ref"]
        free = np.setdiff1d(np.arange(len(v_pu)), held)
        v_pu[free] = splu(y_pu[free][:, free].tocsc()).solve(-y_pu[free][:, held] @ v_pu[held])
        net._ppc["bus"][: len(v_pu), [VM, VA]] = np.c_[np.abs(v_pu), np.degrees(np.angle(v_pu))]
        net._options.update(limits)  # where a recycled run takes them from
        pp.runpp(net, recycle={"bus_pq": True, "gen": True, "trafo": False})
    # There is no matrix if every bus is a source, and a singular one at resonance.
    except (pp.LoadflowNotConverged, FloatingPointError, KeyError, RuntimeError):
        pp.runpp(net, **fixed, **limits)
